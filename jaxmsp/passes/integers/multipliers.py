"""The two small LPs that choose a Lagrangian's next slope. No bound rests on them.

Points with these `offsets` from the trial state and these `values` show that L(slope) <= values - offsets @ slope.
No entry of a slope is larger than `limit`.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import unchecked_optimum
from jaxmsp.model.program import Floats


def highest_level(offsets: Floats, values: Floats, most: float, limit: float) -> float:
    """The highest value, up to `most`, that the points leave possible."""
    if len(values) == 0:
        return most
    limits = np.full(offsets.shape[1], limit)
    cost, lower, upper = np.append(np.zeros(len(limits)), -1.0), np.append(-limits, -np.inf), np.append(limits, 0.0)
    matrix = sparse.csr_array(np.column_stack([offsets, np.ones(len(values))]))
    solution = unchecked_optimum(LP(cost, lower, upper, matrix, np.full(len(values), -np.inf), values - most))
    return most if solution is None else most + float(solution[-1])


def nearest_slope(offsets: Floats, values: Floats, level: float, start: Floats, limit: float) -> Floats | None:
    """Of the slopes that may reach `level`, the nearest to `start` in the 1-norm. A steeper one cuts less elsewhere."""
    elsewhere = offsets.any(axis=1)
    offsets, room = offsets[elsewhere], (values - level - offsets @ start)[elsewhere]
    if (room >= 0).all():
        return start
    ones, upper = np.ones(2 * len(start)), np.append(limit - start, limit + start)
    matrix = sparse.csr_array(np.hstack([offsets, -offsets]))
    solution = unchecked_optimum(LP(ones, 0 * ones, upper, matrix, np.full(len(room), -np.inf), room))
    if solution is None:
        return None
    rise, fall = np.split(solution, 2)
    return start + rise - fall
