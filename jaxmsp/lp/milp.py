"""One MILP in HiGHS: a dual bound, and a point that is exactly whole and has been checked against the rows.

HiGHS calls a value whole if it is near enough, and beside a "big M" that lets a closed plant produce. So the point is
rounded and its other columns are solved afresh. If that costs more than the bound, the search branches here, exactly.
Each MILP gets a new HiGHS, so that its answer depends on its data alone.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from jaxmsp.errors import JaxmspError
from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import ERROR, Status, new_highs, set_bounds
from jaxmsp.model.program import Bools, Floats
from jaxmsp_kernels.core.tolerances import (
    INFEASIBILITY,
    LANE_GAP,
    LP_GAP,
    MILP_GAP,
    MILP_TOLERANCE,
    SMALLEST_ENTRY,
    SOLVER_INFINITY,
    SOLVER_TOLERANCE,
)

MOST_BRANCHES = 200
BRIEF_SECONDS = 0.2
OPTIONS: dict[str, Any] = {
    "solver": "choose",
    "mip_rel_gap": MILP_GAP,
    "mip_abs_gap": MILP_GAP,
    "infinite_bound": SOLVER_INFINITY,
}
FEW_INTEGERS = 64  # up to here, presolve and the following take longer than the search that they would save
PLAIN_SEARCH: dict[str, Any] = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,  # no strong branching
}


class Setting(NamedTuple):
    is_contrary: bool  # whether to presolve a small MILP, and not a large one
    tolerance: float  # on rows and on whole values


# The second is also a second opinion on infeasibility. It forgives what a stage's LP forgives of an incoming state.
SETTINGS = Setting(False, MILP_TOLERANCE), Setting(True, INFEASIBILITY)


class BoundedMILP(NamedTuple):
    """The bounds hold whatever the verdict. "unbounded" is said of the relaxation."""

    verdict: Literal["solved", "unfinished", "infeasible", "unbounded"]
    lower: float  # a dual bound
    upper: float = np.inf  # the cost of the point, if there is one
    point: Floats = np.empty(0)
    duals: Floats = np.empty(0)  # of the rows, in the LP that has the whole columns fixed


INFEASIBLE, UNFINISHED = BoundedMILP("infeasible", np.inf), BoundedMILP("unfinished", -np.inf)


@dataclass
class Watch:
    """What another thread knows of a search, and its word that the answer is no longer wanted."""

    lower: float = -np.inf
    has_point: bool = False
    is_given_up: bool = False


class MILPs:
    """Those that share the matrix of `lp`, and the columns that are `whole`. Their data should be scaled already."""

    def __init__(self, lp: LP, whole: Bools) -> None:
        self.whole, self.columns = whole, np.flatnonzero(whole).astype(np.int32)
        self.is_small = len(self.columns) <= FEW_INTEGERS
        self._factors = _row_factors(lp.matrix)
        self._matrix = lp.scaled(self._factors, np.ones(len(whole))).matrix
        sizes = np.abs(self._matrix.data)
        smallest = sizes[sizes > SMALLEST_ENTRY].min(initial=1.0)
        # HiGHS's search also takes this for the size of its rounding errors, so it is no smaller than it must be.
        self.negligible = float(np.clip(smallest / 2, SMALLEST_ENTRY, SOLVER_TOLERANCE))

    def solve(self, lp: LP, must_stop: Callable[[], bool], watch: Watch | None = None) -> BoundedMILP:
        lower = np.where(self.whole, np.ceil(lp.lower - SOLVER_TOLERANCE), lp.lower)
        upper = np.where(self.whole, np.floor(lp.upper + SOLVER_TOLERANCE), lp.upper)
        if (lower > upper).any() or (lp.row_lower > lp.row_upper).any():
            return INFEASIBLE
        lp = LP(lp.cost, lower, upper, self._matrix, lp.row_lower * self._factors, lp.row_upper * self._factors)

        best = INFEASIBLE
        for setting in SETTINGS:
            found = _Search(self, lp, setting, must_stop, watch).run()
            if found.verdict == "solved" or found.upper <= best.upper:
                best = found
            if found.verdict in ("solved", "unbounded") or must_stop():
                break
        return best._replace(duals=best.duals * self._factors) if len(best.duals) else best


def solve_milp(lp: LP, whole: Bools, must_stop: Callable[[], bool], watch: Watch | None = None) -> BoundedMILP:
    """The minimum of `lp` with its `whole` columns at whole values."""
    return MILPs(lp, whole).solve(lp, must_stop, watch)


def _row_factors(matrix: sparse.csr_array) -> Floats:
    """Powers of two that lift each row's largest entry to 1, so that the tolerance cannot hide a whole step."""
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, np.repeat(np.arange(len(largest)), np.diff(matrix.indptr)), np.abs(matrix.data))
    return np.exp2(-np.round(np.log2(np.where((largest > 0) & (largest < 1), largest, 1.0))))


class _NotBrief(Exception):
    pass


class _Search:
    def __init__(
        self, kind: MILPs, lp: LP, setting: Setting, must_stop: Callable[[], bool], watch: Watch | None
    ) -> None:
        self._lp, self._whole, self._setting, self._must_stop = lp, kind.whole, setting, must_stop
        self._watch, self._columns, self._branches = watch or Watch(), kind.columns, 0
        self._may_be_brief = kind.is_small and watch is None
        self._new_highs = partial(
            new_highs,
            lp,
            **(OPTIONS | PLAIN_SEARCH if kind.is_small else OPTIONS),
            presolve="on" if kind.is_small == setting.is_contrary else "off",
            mip_feasibility_tolerance=setting.tolerance,
            primal_feasibility_tolerance=setting.tolerance,
            small_matrix_value=kind.negligible,
        )
        self._highs = self._new_highs()
        self._presolve = self._highs.getOptionValue("presolve")[1]  # the loader may have forbidden it

    def run(self) -> BoundedMILP:
        """A listener needs Python's lock at every call, so a small search first gets a moment without any. If that is
        too short it starts again in a new HiGHS, and so the clock has no say in its answer."""
        if self._may_be_brief:
            self._highs.setOptionValue("time_limit", BRIEF_SECONDS)
            with suppress(_NotBrief):
                return self._within(self._lp.lower, self._lp.upper)
            self._highs, self._branches = self._new_highs(), 0
        highs = self._highs
        listeners = (highs.cbMipInterrupt, self._in_search), (highs.cbSimplexInterrupt, self._in_lp)
        for callback, listener in listeners:
            callback.subscribe(listener)
        try:
            return self._within(self._lp.lower, self._lp.upper)
        finally:
            for callback, listener in listeners:
                callback.unsubscribe(listener)

    def _in_search(self, event: Any) -> None:
        self._report(event.data_out.mip_dual_bound, event.data_out.mip_primal_bound < np.inf)
        event.interrupt(self._must_stop())

    def _in_lp(self, event: Any) -> None:
        event.interrupt(self._watch.is_given_up)

    def _report(self, bound: float, has_point: bool) -> None:
        """A bound within one of our own branches is none of the whole MILP."""
        self._watch.has_point |= has_point
        if not self._branches:
            self._watch.lower = max(self._watch.lower, bound)

    def _within(self, lower: Floats, upper: Floats) -> BoundedMILP:
        highs, whole = self._highs, self._whole
        status, bound, point = self._solve(lower, upper, as_milp=False), -np.inf, None
        if status == Status.kUnbounded:
            return BoundedMILP("unbounded", -np.inf)
        if status == Status.kOptimal:
            bound, point = highs.getInfo().objective_function_value, np.array(highs.getSolution().col_value)
            self._report(bound, has_point=False)
        if status != Status.kInfeasible and (point is None or (point != np.round(point))[whole].any()):
            status = self._solve(lower, upper, as_milp=True)
            if status not in (Status.kOptimal, Status.kInterrupt, Status.kInfeasible):
                return UNFINISHED._replace(lower=bound)
            bound, solution = max(bound, highs.getInfo().mip_dual_bound), highs.getSolution()
            point = np.array(solution.col_value) if solution.value_valid else None
        if status == Status.kInfeasible:
            return INFEASIBLE
        if point is None:
            return UNFINISHED._replace(lower=bound)

        point = point.clip(lower, upper)
        self._report(bound, has_point=True)
        found = self._rounded(point)
        found = found._replace(lower=min(bound, found.upper))
        if status != Status.kOptimal:
            return found._replace(verdict="unfinished")
        if found.upper - bound <= LANE_GAP * (1 + abs(bound)) or (point == np.round(point))[whole].all():
            return found
        return self._branch(lower, upper, point, found)

    def _branch(self, lower: Floats, upper: Floats, point: Floats, found: BoundedMILP) -> BoundedMILP:
        """Split at the column whose distance from a whole value does the most to the rows."""
        self._branches += 1
        if self._branches > MOST_BRANCHES or self._must_stop():
            return found._replace(verdict="unfinished")
        leverage = abs(self._lp.matrix).sum(axis=0) + np.abs(self._lp.cost)
        column = np.where(self._whole, np.abs(point - np.round(point)) * leverage, -1).argmax()
        below, above = upper.copy(), lower.copy()
        below[column], above[column] = np.floor(point[column]), np.ceil(point[column])
        sides = self._within(lower, below), self._within(above, upper)
        if all(side.verdict == "infeasible" for side in sides) and found.upper == np.inf:
            return INFEASIBLE
        best = min(*sides, found, key=lambda side: side.upper)
        finished = all(side.verdict in ("solved", "infeasible") for side in sides)
        bound = min(best.upper, *(max(side.lower, found.lower) for side in sides))
        return best._replace(verdict="solved" if finished else "unfinished", lower=bound)

    def _rounded(self, point: Floats) -> BoundedMILP:
        """The best point with these whole values, rounded, if it meets the rows."""
        lp, fixed = self._lp, np.round(point)
        lower, upper = np.where(self._whole, fixed, lp.lower), np.where(self._whole, fixed, lp.upper)
        if self._solve(lower, upper, as_milp=False) != Status.kOptimal:
            return UNFINISHED
        solution = self._highs.getSolution()
        point = np.clip(solution.col_value, lower, upper)
        if not lp.rows_at(point).are_met(LP_GAP, room=10 * self._setting.tolerance):
            return UNFINISHED
        return BoundedMILP("solved", -np.inf, float(lp.cost @ point), point, np.array(solution.row_dual))

    def _solve(self, lower: Floats, upper: Floats, as_milp: bool) -> Any:
        """From no basis, so that a fixed column stays exactly at its value."""
        if self._watch.is_given_up:
            return Status.kSolveError
        highs, kind = self._highs, highspy.HighsVarType.kInteger if as_milp else highspy.HighsVarType.kContinuous
        set_bounds(highs, lower, upper)
        statuses = (
            highs.changeColsIntegrality(len(self._columns), self._columns, np.full(len(self._columns), kind, np.uint8)),
            highs.setOptionValue("presolve", self._presolve if as_milp else "off"),
            highs.clearSolver(),
        )
        if ERROR in statuses:
            raise JaxmspError("HiGHS cannot take the integer columns of a MILP.")
        status = Status.kSolveError if highs.run() == ERROR else highs.getModelStatus()
        if status == Status.kTimeLimit:
            raise _NotBrief
        return status
