"""Units in which a stage's typical coefficient, value and cost are all near 1, whatever units the user chose."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxmsp.model.program import Floats, Ints

PASSES = 12
AS_GOOD_AS_INFINITE = 1e15


class Scaling(NamedTuple):
    """Powers of two, so that scaling rounds nothing."""

    rows: Floats  # a scaled row is the row times this
    columns: Floats  # a variable is its scaled value times this
    cost: float  # and so is a cost


def find_scaling(rows: Ints, columns: Ints, entries: Floats, sides: Floats, bounds: Floats, costs: Floats) -> Scaling:
    """From the sizes of the matrix entries, each row's right-hand side, each column's bounds and each cost.

    The matrix is balanced by geometric means. That leaves one free factor in each of its connected parts, which is
    set so that the part's median right-hand side or bound is 1. Medians ignore a stray penalty or "big M".
    """
    m, n, present = len(sides), len(bounds), entries > 0
    rows, columns, logs = rows[present], columns[present], np.log2(entries[present])
    in_row, in_column = np.maximum(np.bincount(rows, minlength=m), 1), np.maximum(np.bincount(columns, minlength=n), 1)
    row_logs, column_logs = np.zeros(m), np.zeros(n)
    for _ in range(PASSES):
        row_logs = -np.bincount(rows, logs + column_logs[columns], m) / in_row
        column_logs = -np.bincount(columns, logs + row_logs[rows], n) / in_column

    _, part = csgraph.connected_components(
        sparse.coo_array((np.ones(len(rows)), (rows, m + columns)), (m + n, m + n)), False
    )
    sizes = np.concatenate([sides, bounds])
    known = (sizes > 0) & (sizes < AS_GOOD_AS_INFINITE)
    size_logs = np.log2(sizes[known]) + np.concatenate([row_logs, -column_logs])[known]
    shift = _lower_medians(size_logs, part[known], part.max() + 1)[part]
    row_scale, column_scale = 2 ** np.round(row_logs - shift[:m]), 2 ** np.round(column_logs + shift[m:])
    cost_logs = np.log2((costs * column_scale)[costs > 0])
    return Scaling(
        row_scale, column_scale, float(2 ** np.round(_lower_medians(cost_logs, np.zeros(len(cost_logs), int), 1)[0]))
    )


def _lower_medians(values: Floats, groups: Ints, count: int) -> Floats:
    """The median of each group, and for an empty group that of all values."""
    if len(values) == 0:
        return np.zeros(count)
    sizes = np.bincount(groups, minlength=count)
    middles = np.cumsum(sizes) - sizes + (sizes - 1) // 2
    return np.where(sizes > 0, values[np.lexsort((values, groups))][middles], np.sort(values)[(len(values) - 1) // 2])
