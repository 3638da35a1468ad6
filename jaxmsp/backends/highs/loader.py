"""The one way into HiGHS, and one family's LP inside it, changed as little as possible from lane to lane."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from jaxmsp.backends.highs.ties import preferred_point
from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.errors import JaxmspError
from jaxmsp.model.program import Floats, Ints
from jaxmsp.subproblem.family import Family
from jaxmsp_kernels.core.certificates import ROUNDING, Accuracy
from jaxmsp_kernels.core.lanes import Candidate, Lane

Status = highspy.HighsModelStatus
ERROR = highspy.HighsStatus.kError
WATCH_SECONDS = 0.1
OUT_OF_REACH = 1e20  # a scaled bound; HiGHS's simplex fails when a variable rests on one much further out
PRESOLVE_SPAN = 1e9  # between the largest and smallest entry; HiGHS has crashed with presolve on a far wider matrix
RowChoice = Callable[
    [Cuts, Ints], Ints
]  # from a cost-to-go and its rows that HiGHS holds, to those that it should hold
OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,  # the least that HiGHS allows; it drops smaller entries
    "large_matrix_value": np.inf,
    "infinite_bound": np.inf,  # else HiGHS reads 1e20 and more as infinite
    "infinite_cost": np.inf,
    "ipm_iteration_limit": 500,
}
QP_OPTIONS = {
    "solver": "choose",
    "qp_regularization_value": 1e-11,  # a curvature that HiGHS adds to every column; its default shows in the duals
}


class _Highs(highspy.Highs):
    """HiGHS keeps a scheduler for each calling thread, and refuses a run that asks it for another number of workers.

    So ours has one worker and is removed after use, and one that the user's own HiGHS has started is left as it is.
    """

    def run(self) -> Any:
        ours, status = self.first_run()
        if ours:
            self.resetGlobalScheduler(False)
        return status

    def first_run(self) -> tuple[bool, Any]:
        """Whether the scheduler is ours to remove, and the run's status. Until then `run_again` may follow."""
        self.setOptionValue("threads", 1)
        status = self.run_again()
        if status != ERROR or self.getModelStatus() == Status.kSolveError:
            return True, status
        self.setOptionValue("threads", 0)
        return False, self.run_again()

    def run_again(self) -> Any:
        return super().run()


def new_highs(
    cost: Floats, lower: Floats, upper: Floats, matrix: Any, row_lower: Floats, row_upper: Floats, **options: Any
) -> Any:
    """Raises JaxmspError for data that HiGHS cannot take. Its answers still need a certificate.

    HiGHS drops entries of at most `small_matrix_value`, and only a certificate from the LP's own data shows whether
    they mattered.
    """
    highs, matrix = _Highs(), sparse.csr_array(matrix)
    sizes = np.abs(matrix.data[matrix.data != 0])
    if sizes.max(initial=0) > PRESOLVE_SPAN * sizes.min(initial=np.inf):
        options["presolve"] = "off"
    cap = {"simplex_iteration_limit": min(10_000 + 100 * (len(cost) + len(row_lower)), 2**31 - 1)}
    for option, value in (OPTIONS | cap | options).items():
        _accepted(highs.setOptionValue(option, value), f"the option {option}")
    _accepted(highs.addVars(len(cost), lower, upper), "the bounds")
    _set_costs(highs, cost)
    add_rows(highs, matrix, row_lower, row_upper)
    return highs


def add_rows(highs: Any, matrix: sparse.csr_array, lower: Floats, upper: Floats, first_column: int = 0) -> None:
    starts, columns = matrix.indptr[:-1], matrix.indices + first_column
    finite = np.isfinite(matrix.data).all()
    _accepted(
        highs.addRows(len(lower), lower, upper, matrix.nnz, starts, columns, matrix.data) if finite else ERROR,
        "the rows",
    )


def set_vectors(highs: Any, cost: Floats, lower: Floats, upper: Floats) -> None:
    """Replace the cost and the bounds of every column."""
    _set_costs(highs, cost)
    _accepted(highs.changeColsBounds(len(cost), _all(len(cost)), lower, upper), "the bounds")


def set_curvature(highs: Any, curvature: Floats) -> None:
    """Add y'diag(curvature)y / 2 to the objective, in place of any such term before."""
    curved, width = np.flatnonzero(curvature).astype(np.int32), len(curvature)
    for option, value in (QP_OPTIONS | {"qp_iteration_limit": 1000 + 50 * (width + highs.getNumRow())}).items():
        _accepted(highs.setOptionValue(option, value), f"the option {option}")
    starts, shape = curved.searchsorted(np.arange(width + 1)).astype(np.int32), int(highspy.HessianFormat.kTriangular)
    _accepted(highs.passHessian(width, len(curved), shape, starts, curved, curvature[curved]), "the quadratic costs")


def optimum(highs: Any) -> tuple[Floats, Floats] | None:
    """Run, and return the point and the rows' duals if HiGHS calls them optimal and they are numbers."""
    if _run(highs) != Status.kOptimal:
        return None
    solution = highs.getSolution()
    point, duals = np.array(solution.col_value), np.array(solution.row_dual)
    return (point, duals) if np.isfinite(point).all() and np.isfinite(duals).all() else None


def _run(highs: Any) -> Any:
    return Status.kSolveError if highs.run() == ERROR else highs.getModelStatus()


def run_watched(highs: Any, check: Callable[[], None] | None) -> Any:
    """Run, and return the model's status. This thread calls `check` meanwhile, and any exception cancels HiGHS."""
    if check is None:
        return _run(highs)
    check()
    cancelled, done, status = threading.Event(), threading.Event(), Status.kSolveError

    def interrupt(event: Any) -> None:
        if cancelled.is_set():
            event.interrupt()

    def work() -> None:
        nonlocal status
        try:
            status = _run(highs)
        finally:
            done.set()

    callbacks = highs.cbSimplexInterrupt, highs.cbIpmInterrupt
    for callback in callbacks:
        callback.subscribe(interrupt)
    threading.Thread(target=work, name="jaxmsp-highs").start()
    try:
        while not done.wait(WATCH_SECONDS):
            check()
    finally:
        cancelled.set()  # presolve does not look at this, so the caller does not wait for HiGHS to end
    for callback in callbacks:
        callback.unsubscribe(interrupt)
    return status


def _set_costs(highs: Any, cost: Floats) -> None:
    _accepted(highs.changeColsCost(len(cost), _all(len(cost)), cost) if np.isfinite(cost).all() else ERROR, "the costs")


def _accepted(status: Any, what: str) -> None:
    if status == ERROR:
        raise JaxmspError(f"HiGHS cannot take {what} of an LP. Look in the model for NaN, or numbers that overflow.")


def candidates(points: Floats, all_duals: Floats, cuts: Floats, iterations: Any) -> Candidate:
    """From HiGHS's solutions (lanes first) of LPs whose last rows are `cuts`."""
    rows, links = all_duals.shape[1] - len(cuts), cuts.shape[1] - 1
    misses = cuts[:, -1] - ROUNDING * np.abs(cuts[:, -1]) - points[:, -links:] @ cuts[:, :-1].T
    cut = np.maximum(all_duals[:, rows:], 0) @ cuts
    return Candidate(points, all_duals[:, :rows], cut, misses.max(axis=1, initial=0), iterations)


def within_reach(lanes: Lane) -> Lane:
    """The lanes without the bounds that only stand for "no limit". Certify their answers on the lanes as given."""
    lower, row_lower = (np.where(side < -OUT_OF_REACH, -np.inf, side) for side in (lanes.lower, lanes.row_lower))
    upper, row_upper = (np.where(side > OUT_OF_REACH, np.inf, side) for side in (lanes.upper, lanes.row_upper))
    return lanes._replace(lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)


def only_active(cost_to_go: Cuts, loaded: Ints) -> Ints:
    return cost_to_go.active()


def active_or_loaded(cost_to_go: Cuts, loaded: Ints) -> Ints:
    """Deleting a tight row costs HiGHS its basis, so dropped cuts stay until they are a fifth of all."""
    active = cost_to_go.active()
    both = np.union1d(active, loaded)
    return both if len(active) >= 0.8 * len(both) else active


class WarmHighs:
    """The fast way: each lane starts from the basis of the one before. Its answers are only candidates."""

    def __init__(self, family: Family, rows_of: RowChoice) -> None:
        self._family, self._rows_of = family, rows_of
        self._forget()

    def _forget(self) -> None:
        self._highs: Any = None
        self._cost_to_go: tuple[Cuts | None, int, int] = (None, 0, 0)  # with its epoch and version
        self._loaded: Ints = np.empty(0, int)  # the cost-to-go's rows, in HiGHS's order
        self._cuts = np.empty((0, self._family.shape.links + 1))

    def solve(self, cost_to_go: Cuts, lanes: Lane, deciding: Accuracy | None = None) -> Candidate:
        """Lanes without an optimum get NaN. For `deciding`, only the active cuts count, and ties are broken."""
        lanes = within_reach(lanes)
        count, (rows, columns, _, _) = len(lanes.cost), self._family.shape
        if self._highs is None:
            self._start(lanes)
        if self._cost_to_go != (cost_to_go, cost_to_go.epoch, cost_to_go.version):
            self._load_cuts(cost_to_go, self._rows_of)
        if deciding and len(self._loaded) > len(cost_to_go.active()):
            self._load_cuts(cost_to_go, only_active)
        highs, changes = self._highs, self._changes(lanes)
        points, duals = np.full((count, columns), np.nan), np.zeros((count, rows + len(self._cuts)))
        usable = np.isfinite(lanes.cost).all(axis=1) & np.isfinite(lanes.matrix.entries).all(axis=1)
        if not usable.all():
            self._forget()
            _accepted(ERROR, "the costs or the rows")
        ours = False
        for lane in range(count):
            for change, where, data in changes:
                if change(len(where), where, *(part[lane] for part in data)) == ERROR:
                    self._forget()
                    _accepted(ERROR, "the bounds or the rows")
            if lanes.curvature is not None and (
                lane == 0 or (lanes.curvature[lane] != lanes.curvature[lane - 1]).any()
            ):
                set_curvature(highs, lanes.curvature[lane])
            if lane == 0:
                ours, status = highs.first_run()
            else:
                status = highs.run_again()
            if status != ERROR and highs.getModelStatus() == Status.kOptimal:
                solution = highs.getSolution()
                points[lane], duals[lane] = solution.col_value, solution.row_dual
                if deciding and lanes.curvature is None:
                    lower = np.concatenate([lanes.lower[lane], lanes.row_lower[lane], self._cuts[:, -1]])
                    upper = np.concatenate([lanes.upper[lane], lanes.row_upper[lane], np.full(len(self._cuts), np.inf)])
                    preference = self._family.preference
                    points[lane] = preferred_point(highs, lanes.cost[lane], lower, upper, preference, deciding)
            elif highs.getModelStatus() != Status.kInfeasible:
                highs.clearSolver()
        if ours:
            highs.resetGlobalScheduler(False)
        return candidates(points, duals, self._cuts, np.ones(count))

    def _start(self, lanes: Lane) -> None:
        self._data = [*(part[0] for part in lanes[:5]), lanes.matrix.entries[0]]
        cost, lower, upper, row_lower, row_upper, _ = self._data
        self._highs = new_highs(cost, lower, upper, lanes.matrix.of_lane(0), row_lower, row_upper)

    def _changes(self, lanes: Lane) -> list[tuple[Any, Any, list[Floats]]]:
        """Each call that takes HiGHS from lane to lane: the method, the indices, and each lane's data."""
        highs, matrix, data = self._highs, lanes.matrix, [*lanes[:5], lanes.matrix.entries]
        differs = [(part != loaded).any(axis=0) for part, loaded in zip(data, self._data)]
        self._data = [part[-1].copy() for part in data]

        def change_entries(_: int, where: Ints, entries: Floats) -> Any:
            for row, column, entry in zip(
                matrix.rows[where].tolist(), matrix.columns[where].tolist(), entries.tolist()
            ):
                if highs.changeCoeff(row, column, entry) == ERROR:
                    return ERROR
            return highspy.HighsStatus.kOk

        methods = {
            highs.changeColsCost: [0],
            highs.changeColsBounds: [1, 2],
            highs.changeRowsBounds: [3, 4],
            change_entries: [5],
        }
        changes = []
        for method, parts in methods.items():
            where = np.flatnonzero(differs[parts[0]] | differs[parts[-1]]).astype(np.int32)
            if len(where):
                changes.append((method, where, [data[part].take(where, axis=1) for part in parts]))
        return changes

    def _load_cuts(self, cost_to_go: Cuts, rows_of: RowChoice) -> None:
        first_link = self._family.shape.columns - self._family.shape.links
        valid = self._cost_to_go[:2] == (cost_to_go, cost_to_go.epoch)
        wanted = rows_of(cost_to_go, self._loaded if valid else self._loaded[:0])
        keep = np.isin(self._loaded, wanted) & valid
        dropped = (self._family.shape.rows + np.flatnonzero(~keep)).astype(np.int32)
        if len(dropped):
            _accepted(self._highs.deleteRows(len(dropped), dropped), "the removal of cuts")
        new = np.setdiff1d(wanted, self._loaded[keep], assume_unique=True)
        cuts = self._family.scaled_cuts(cost_to_go.rows.array[new])
        if len(new):
            add_rows(self._highs, sparse.csr_array(cuts[:, :-1]), cuts[:, -1], np.full(len(new), np.inf), first_link)
        self._loaded, self._cuts = np.concatenate([self._loaded[keep], new]), np.concatenate([self._cuts[keep], cuts])
        self._cost_to_go = cost_to_go, cost_to_go.epoch, cost_to_go.version


def _all(count: int) -> Any:
    return np.arange(count, dtype=np.int32)
