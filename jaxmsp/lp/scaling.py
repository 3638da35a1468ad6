"""Units in which a stage's typical coefficient, value and cost are all near 1, whatever units the user chose."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp_kernels.core.tolerances import KIND_RATIO, LOOSE_RATIO, NO_LIMIT, ROUNDING, SOLVER_TOLERANCE

PASSES, THOROUGH_PASSES = 12, 20
VALUE_HEADROOM, COST_HEADROOM = 2**6, 2**10  # how far the unit may lie above the smallest kind of data
WIDEST_HEADROOM = 2**18  # and how far above the very smallest datum


class Scaling(NamedTuple):
    """Powers of two, so that scaling rounds nothing."""

    rows: Floats  # a scaled row is the row times this
    columns: Floats  # a variable is its scaled value times this
    cost: float  # and so is a cost


class Units(NamedTuple):
    rows: Floats
    columns: Floats
    grounded: (
        Bools  # (rows + columns,): whether a side or a hint set the unit, and not only a bound, which may be loose
    )


def find_scaling(rows: Ints, columns: Ints, entries: Floats, sides: Floats, bounds: Floats, hints: Floats) -> Units:
    """The scales of rows and columns, from the sizes of the entries, of each row's side and of each column's bounds.

    The matrix is balanced by geometric means. That leaves one free factor in each of its connected parts, which is
    set so that the part's typical right-hand side or bound is 1. A column's hint, unless it is 0, is a size that other
    stages expect of it, and counts as a right-hand side.
    """
    m, n, present = len(sides), len(bounds), entries > 0
    rows, columns = rows[present], columns[present]
    row_logs, column_logs = _balancing_logs(rows, columns, entries[present], (m, n), PASSES)

    _, part = csgraph.connected_components(
        sparse.coo_array((np.ones(len(rows)), (rows, m + columns)), (m + n, m + n)), False
    )
    sizes = np.concatenate([sides * 2**row_logs, hints / 2**column_logs, bounds / 2**column_logs])
    parts = np.append(part, part[m:])
    known = np.flatnonzero((sizes > 0) & (np.concatenate([sides, hints, bounds]) < NO_LIMIT))
    known = known[np.argsort(parts[known], kind="stable")]
    units = np.full(part.max() + 1, _value_unit(sizes[known], known < m + n))
    for own in np.split(known, np.flatnonzero(np.diff(parts[known])) + 1) if len(known) else ():
        units[parts[own[0]]] = _value_unit(sizes[own], own < m + n)
    grounded = np.isin(part, parts[known[known < m + n]])
    return Units(2 ** np.round(row_logs) / units[part[:m]], 2 ** np.round(column_logs) * units[part[m:]], grounded)


def balance(matrix: sparse.csr_array) -> tuple[Floats, Floats]:
    """Powers of two for the rows and columns, which bring the geometric mean of the entries of each near 1."""
    rows, columns, entries = sparse.find(matrix)
    row_logs, column_logs = _balancing_logs(rows, columns, np.abs(entries), matrix.shape, THOROUGH_PASSES)
    return np.exp2(row_logs.round()), np.exp2(column_logs.round())


def _balancing_logs(rows: Ints, columns: Ints, sizes: Floats, shape: tuple, passes: int) -> tuple[Floats, Floats]:
    (m, n), logs = shape, np.log2(sizes)
    in_row, in_column = np.maximum(np.bincount(rows, minlength=m), 1), np.maximum(np.bincount(columns, minlength=n), 1)
    row_logs, column_logs = np.zeros(m), np.zeros(n)
    for _ in range(passes):
        row_logs = -np.bincount(rows, logs + column_logs[columns], m) / in_row
        column_logs = -np.bincount(columns, logs + row_logs[rows], n) / in_column
    return row_logs, column_logs


def binding_size(lower: Floats, upper: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """The size of each range from those of its ends: the larger, unless that only stands for "no limit".

    `otherwise` serves for an end that is 0.
    """
    near, far = (np.where(end > 0, end, otherwise) for end in (np.minimum(lower, upper), np.maximum(lower, upper)))
    return np.where((near > SOLVER_TOLERANCE) & (far > LOOSE_RATIO * near), near, far)


def least_share(sizes: Floats, headroom: float, unscaled: Floats | float = 0.0) -> float:
    """`headroom` times the smallest of these scaled sizes, up to 1: the factor by which absolute tolerances shrink.

    A size that is ordinary when `unscaled` is no residue of rounding, however small the scaling makes it.
    """
    sizes = sizes[(sizes > ROUNDING) | (unscaled > SOLVER_TOLERANCE)]
    return min(headroom * float(sizes.min(initial=1)), 1.0)


def cost_unit(costs: Floats) -> float | None:
    """The typical one of these sizes; None if all are 0."""
    costs = costs[costs > 0]
    return _unit(costs, costs, COST_HEADROOM) if len(costs) else None


def _value_unit(sizes: Floats, is_side: Bools) -> float:
    if not is_side.any():
        return power_of_two(_median(sizes)) if len(sizes) else 1.0
    tight = sizes[sizes <= KIND_RATIO * sizes[is_side].max()]
    return _unit(tight, sizes[is_side], VALUE_HEADROOM)


def _unit(sizes: Floats, binding: Floats, headroom: float) -> float:
    """The median of `sizes`, unless the solvers' absolute tolerances would then hide the smallest `binding` ones."""
    smallest = _without_residue(binding).min()
    return power_of_two(min(_median(sizes), headroom * smallest_kind(binding), WIDEST_HEADROOM * smallest))


def smallest_kind(sizes: Floats) -> float:
    """The median of the sizes below the first wide gap. Tolerances are absolute, so even where penalties or "big M"
    data are the majority, the unit must stay close enough to the ordinary data for those to count."""
    ordered = np.sort(_without_residue(sizes))
    gaps = np.flatnonzero(ordered[1:] > KIND_RATIO * ordered[:-1])
    return _median(ordered[: gaps[0] + 1] if len(gaps) else ordered)


def _without_residue(sizes: Floats) -> Floats:
    return sizes[sizes > min(ROUNDING * _median(sizes), SOLVER_TOLERANCE)]


def _median(sizes: Floats) -> float:
    return float(np.sort(sizes)[(len(sizes) - 1) // 2])


def power_of_two(size: float) -> float:
    """The nearest one, or 0 for a size of 0."""
    return float(np.exp2(np.round(np.log2(size)))) if size > 0 else 0.0
