"""Breaking ties in HiGHS as the simplex kernel does: of all optimal points, the one that the family prefers.

A decision then depends on the cuts, the state and the outcome alone, and not on which basis was warm.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import highspy
import numpy as np

from jaxmsp.model.program import Floats
from jaxmsp_kernels.core.certificates import Accuracy, are_tied


class Ties(NamedTuple):
    preference: Floats  # costs, by which one of the optimal points is chosen
    accuracy: Accuracy  # says which variables are tied


def preferred_point(highs: Any, cost: Floats, lower: Floats, upper: Floats, ties: Ties) -> Floats:
    """The preferred optimum of the LP that `highs` has just solved, which it holds again afterwards.

    `lower` and `upper` are the bounds of the columns and then of the rows.
    """
    solution, width = highs.getSolution(), len(cost)
    values, duals = np.array(solution.col_value + solution.row_value), np.array(solution.row_dual)
    free = are_tied(np.append(solution.col_dual, duals), np.append(cost, np.zeros(len(duals))), duals, ties.accuracy)
    if free.sum() <= len(duals):  # only the basic variables, so the optimum is one point
        return values[:width]
    columns, rows = np.arange(width, dtype=np.int32), np.arange(len(duals), dtype=np.int32)

    def load(cost: Floats, lower: Floats, upper: Floats) -> bool:
        statuses = (
            highs.changeColsCost(width, columns, cost),
            highs.changeColsBounds(width, columns, lower[:width], upper[:width]),
            highs.changeRowsBounds(len(rows), rows, lower[width:], upper[width:]),
        )
        return highspy.HighsStatus.kError not in statuses

    resting = np.where(np.abs(values - lower) <= np.abs(upper - values), lower, upper)
    resting = np.where(np.isfinite(resting), resting, values)
    if load(ties.preference, np.where(free, lower, resting), np.where(free, upper, resting)):
        highs.run_again()
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            values = np.array(highs.getSolution().col_value)
    if not load(cost, lower, upper):
        raise RuntimeError("HiGHS refused data that it had held before")
    return values[:width]
