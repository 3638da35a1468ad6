"""A lane whose costs or cuts span more orders of magnitude than HiGHS can hold at once.

A penalty of 1e20 is either paid, and then ordinary costs vanish beside it, or avoided, and then it acts as a
constraint. So does a cut that it made. In a unit of money near the lane's value either case is an ordinary LP.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import new_highs, optimum
from jaxmsp.model.program import Bools, Floats

SHEER = 1e10  # a scaled slope from which solvers lose the cost-to-go in the row of its cut
UNIT_STEP = 2.0**16  # between one unit of money and the next
STEEPEST = 2.0**24  # units of money: a cost beyond this is as good as a prohibition


def in_each_unit_of_money(lp: LP, is_cut: Bools, money_columns: int) -> Iterator[tuple[Floats, Floats]]:
    """Points with their duals, in the units of `lp`, whose last columns hold money. Only a certificate tells which
    of them is right. An LP without steep data gives none."""
    is_money = np.arange(len(lp.cost)) >= len(lp.cost) - money_columns
    steepest = max(np.abs(lp.cost).max(), np.abs(lp.matrix[np.flatnonzero(is_cut)].data).max(initial=0))
    money = 1.0
    while steepest > UNIT_STEP and money <= UNIT_STEP * steepest:
        columns = np.where(is_money, money, 1.0)
        matrix = lp.matrix @ sparse.diags_array(columns)
        longest = np.where(is_cut, abs(matrix).max(axis=1).toarray().ravel(), 1.0)
        rows = np.exp2(-np.round(np.log2(longest)))
        cost, lower, upper = _prohibited(lp.cost * columns / money, lp.lower / columns, lp.upper / columns)
        sides = lp.row_lower * rows, lp.row_upper * rows
        if solution := optimum(new_highs(cost, lower, upper, sparse.diags_array(rows) @ matrix, *sides)):
            point, duals = solution
            yield np.clip(point, lower, upper) * columns, duals * rows * money
        money *= UNIT_STEP


def _prohibited(cost: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
    """The costs and bounds, with each column whose cost is too steep held at its cheaper bound."""
    cheaper = np.where(cost > 0, lower, upper)
    held = (np.abs(cost) > STEEPEST) & np.isfinite(cheaper)
    return np.where(held, 0, cost), np.where(held, cheaper, lower), np.where(held, cheaper, upper)
