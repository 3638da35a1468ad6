"""What a lane of a large stage is likely to cost in HiGHS and in the interior-point kernel, from the family alone.

The unit is the work of multiplying two tiles. Only the ratio of the two estimates counts, and only roughly.
"""

from __future__ import annotations

import numpy as np

from jaxmsp.backends.kernels.systems import Pattern
from jaxmsp.subproblem.family import VECTORS, Family
from jaxmsp_kernels.core.cuts import BLOCK

ITERATIONS = 17
FOR_A_TILE, FOR_A_VARIABLE, FOR_AN_ENTRY_OF_THE_BLOCK = 3, 5, 0.01  # in one iteration; the last for each cut
CUTS_FOR_A_PART = 8
FOR_A_PIVOT, FOR_A_VARIABLE_IN_A_PIVOT = 500, 0.4
PIVOTS_FOR_A_RANDOM_DATUM, PIVOTS_FOR_A_ROW, PIVOTS_FOR_A_MESHED_ROW = 0.6, 0.1, 0.4  # from the lane before
ROWS_FOR_AN_ANGLE = 8


def is_meshed(family: Family) -> bool:
    """Whether many columns have no bound, like the voltage angles of a grid."""
    lower, upper = (family.base[family.sections[side]][: family.outgoing.start] for side in ("lower", "upper"))
    return ROWS_FOR_AN_ANGLE * int((np.isinf(lower) & np.isinf(upper)).sum()) >= family.shape.rows


def interior_point_wins(family: Family) -> bool:
    rows, columns, links, _ = family.shape
    cuts = max(BLOCK, CUTS_FOR_A_PART * (columns - family.outgoing.stop))
    on_vectors = FOR_A_VARIABLE * (rows + columns) + FOR_AN_ENTRY_OF_THE_BLOCK * links**2 * cuts
    allowed = _pivots(family) * (FOR_A_PIVOT + FOR_A_VARIABLE_IN_A_PIVOT * (rows + columns)) / ITERATIONS - on_vectors
    if allowed <= 0:
        return False  # without the seconds that an ordering may take
    pattern = Pattern.of(family)
    return pattern.can_be_factored and pattern.products + FOR_A_TILE * pattern.tiles < allowed


def _pivots(family: Family) -> float:
    cost, lower, upper, row_lower, row_upper = (family.source[family.sections[name]] >= 0 for name in VECTORS)
    varying = int((cost | lower | upper).sum() + (row_lower | row_upper).sum())
    for_a_row = PIVOTS_FOR_A_MESHED_ROW if is_meshed(family) else PIVOTS_FOR_A_ROW
    return PIVOTS_FOR_A_RANDOM_DATUM * min(varying, family.shape.rows) + for_a_row * family.shape.rows
