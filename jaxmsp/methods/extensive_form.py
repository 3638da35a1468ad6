"""Solving the extensive form in HiGHS."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import highspy
import numpy as np
from highspy import HighsModelStatus as Status
from numpy.typing import ArrayLike
from scipy import sparse

from jaxmsp.errors import JaxmspError, NoOptimumError
from jaxmsp.model.extensive import ExtensiveForm, extensive_form
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats
from jaxmsp.stage.scaling import VALUE_HEADROOM, smallest_kind

SCALING_PASSES = 6
LARGEST_COST = 1e12  # after scaling; HiGHS's dual simplex gives up on much larger ones
OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,  # both apply to the scaled LP, whose typical datum is 1
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,  # the least that HiGHS allows; it drops smaller entries
    "allow_unbounded_or_infeasible": True,
}
# Tried in turn. Presolve can call an unbounded LP infeasible, so only its optima are believed.
ATTEMPTS = ({"presolve": "on"}, {"presolve": "off"}, {"presolve": "off", "solver": "ipm"})


class Solution(NamedTuple):
    objective: float  # in the user's sense
    values: Floats  # of each column


def extensive_optimum(problem: Problem, risk: ArrayLike | None = None) -> float:
    """The optimum of a problem with a small tree. `risk` is as in `extensive_form`."""
    return solve_extensive(extensive_form(problem, risk)).objective


def solve_extensive(form: ExtensiveForm, time_limit: float | None = None) -> Solution:
    """Raises NoOptimumError if there is no optimum, and TimeoutError after `time_limit` seconds."""
    scaled, units = _scaled(form)
    highs = _load(scaled)
    highs.setOptionValue("time_limit", math.inf if time_limit is None else max(float(time_limit), 0.0))
    status = _run(highs)
    if status != Status.kOptimal:
        raise _diagnosis(highs, status)
    values = np.clip(units * highs.getSolution().col_value[: len(units)], form.lower, form.upper)
    minimum = math.fsum(form.cost * values) + form.constant
    return Solution(minimum if form.sense == "min" else 0.0 - minimum, values)


def _run(highs: highspy.Highs) -> Status:
    for attempt in ATTEMPTS:
        highs.clearSolver()
        for option, value in {"solver": "simplex", **attempt}.items():
            highs.setOptionValue(option, value)
        highs.run()
        status = highs.getModelStatus()
        if status == Status.kTimeLimit:
            raise TimeoutError("The time limit came before the extensive form was solved.")
        no_optimum = status in (Status.kInfeasible, Status.kUnbounded, Status.kUnboundedOrInfeasible)
        if status == Status.kOptimal or (no_optimum and attempt["presolve"] == "off"):
            return status
    raise JaxmspError(f"HiGHS could not solve the extensive form: {highs.modelStatusToString(status)}.")


def _diagnosis(highs: highspy.Highs, status: Status) -> NoOptimumError:
    """An LP with no optimum is unbounded exactly if it has a solution once its costs are removed."""
    count = highs.getNumCol()
    highs.changeColsCost(count, np.arange(count, dtype=np.int32), np.zeros(count))
    if status != Status.kInfeasible and _run(highs) == Status.kOptimal:
        return NoOptimumError("unbounded", "The model is unbounded: its objective can be improved without limit.")
    return NoOptimumError("infeasible", "The model is infeasible: no policy meets the constraints in every scenario.")


def _scaled(form: ExtensiveForm) -> tuple[ExtensiveForm, Floats]:
    """An equivalent LP whose typical entry, bound and cost are 1, and the unit of each of its columns.

    HiGHS's tolerances are absolute, so small units or path probabilities would otherwise pass for zero.
    """
    row_units, units = _equilibrate(form.matrix)
    bounds = [form.lower / units, form.upper / units, form.row_lower / row_units, form.row_upper / row_units]
    size = _typical(np.concatenate(bounds))
    lower, upper, row_lower, row_upper = (bound / size for bound in bounds)
    cost = form.cost * units
    if cost.any():
        # The mean is the smaller where a few columns carry the whole objective, as under a risk measure.
        cost /= max(min(_typical(cost), np.abs(cost).mean()), np.abs(cost).max() / LARGEST_COST)
    matrix = form.matrix.copy()
    matrix.data = matrix.data * np.repeat(units, np.diff(matrix.indptr)) / row_units[matrix.indices]
    scaled = replace(form, cost=cost, matrix=matrix, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
    return scaled, units * size


def _equilibrate(matrix: sparse.csc_array) -> tuple[Floats, Floats]:
    """Units of rows and of columns, as powers of two, in which the entries of each have a geometric mean near 1."""
    entries, (height, width) = matrix.tocoo(), matrix.shape
    logs = np.log2(np.abs(entries.data))
    in_row = np.maximum(np.bincount(entries.row, minlength=height), 1)
    in_column = np.maximum(np.bincount(entries.col, minlength=width), 1)
    columns = np.zeros(width)
    for _ in range(SCALING_PASSES):
        rows = np.bincount(entries.row, logs + columns[entries.col], height) / in_row
        columns = np.bincount(entries.col, rows[entries.row] - logs, width) / in_column
    return np.exp2(rows.round()), np.exp2(columns.round())


def _typical(values: Floats) -> float:
    """A power of two near the lower quartile of the finite nonzero sizes: big-M data must not set the scale."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if len(sizes) == 0:
        return 1.0
    quartile = np.quantile(sizes, 0.25, method="lower")
    return float(np.exp2(np.log2(min(quartile, VALUE_HEADROOM * smallest_kind(sizes))).round()))


def _load(form: ExtensiveForm) -> highspy.Highs:
    highs = highspy.Highs()
    for option, value in OPTIONS.items():
        highs.setOptionValue(option, value)
    matrix, (height, width) = form.matrix, form.matrix.shape
    starts, rows = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    nothing = np.zeros(0, np.int32)
    outcomes = (
        highs.addRows(height, form.row_lower, form.row_upper, 0, nothing, nothing, np.zeros(0)),
        highs.addCols(width, form.cost, form.lower, form.upper, matrix.nnz, starts, rows, matrix.data),
        highs.addVar(0.0, 0.0),  # HiGHS does not look at the rows of an LP without columns
    )
    if highspy.HighsStatus.kError in outcomes:
        raise JaxmspError("HiGHS refused the extensive form: its data span too many orders of magnitude.")
    return highs
