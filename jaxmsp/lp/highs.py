"""The one way into HiGHS."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from jaxmsp.errors import JaxmspError
from jaxmsp.lp.form import LP
from jaxmsp.model.program import Floats, Ints
from jaxmsp_kernels.core.tolerances import QP_REGULARISATION, SMALLEST_ENTRY, SOLVER_RANGE, SOLVER_TOLERANCE

Status = highspy.HighsModelStatus
ERROR = highspy.HighsStatus.kError
WATCH_SECONDS = 0.1
Check = Callable[[], None] | None
OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": SOLVER_TOLERANCE,
    "dual_feasibility_tolerance": SOLVER_TOLERANCE,
    "small_matrix_value": SMALLEST_ENTRY,
    "large_matrix_value": np.inf,
    "infinite_bound": np.inf,  # else HiGHS reads 1e20 and more as infinite
    "infinite_cost": np.inf,
    "ipm_iteration_limit": 500,
}
QP_OPTIONS = {"solver": "choose", "qp_regularization_value": QP_REGULARISATION}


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


def new_highs(lp: LP, curvature: Floats | None = None, **options: Any) -> Any:
    """Raises JaxmspError for data that HiGHS cannot take. Its answers still need a certificate.

    HiGHS drops entries of at most `small_matrix_value`, and only a certificate from the LP's own data shows whether
    they mattered.
    """
    cost, lower, upper, matrix, row_lower, row_upper = lp
    highs, matrix = _Highs(), matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)
    sizes = np.abs(matrix.data[matrix.data != 0])
    if sizes.max(initial=0) > SOLVER_RANGE * sizes.min(initial=np.inf):
        options["presolve"] = "off"
    cap = {"simplex_iteration_limit": min(10_000 + 100 * (len(cost) + len(row_lower)), 2**31 - 1)}
    for option, value in (OPTIONS | cap | options).items():
        accepted(highs.setOptionValue(option, value), f"the option {option}")
    accepted(highs.addVars(len(cost), lower, upper), "the bounds")
    _set_costs(highs, cost)
    add_rows(highs, matrix, row_lower, row_upper)
    if curvature is not None:
        set_curvature(highs, curvature)
    return highs


def unchecked_optimum(lp: LP) -> Floats | None:
    """HiGHS's optimal point, for a small and well scaled LP on which no bound rests."""
    found = optimum(new_highs(lp))
    return None if found is None else found[0]


def unchecked_interior_optimum(lp: LP, check: Check = None) -> Floats | None:
    """A point that is optimal by HiGHS's word, and need not be a vertex. On a large LP it comes far sooner than one."""
    found = optimum(new_highs(lp, solver="ipm", run_crossover="off"), check)
    return None if found is None else found[0]


def unchecked_optima(lp: LP, rows: Ints, sides: Iterable[tuple[Floats, Floats]]) -> Iterator[tuple[Floats, Floats]]:
    """Likewise the point and the duals for each of the `sides` of these `rows`, until one has no optimum."""
    highs = new_highs(lp)
    for lower, upper in sides:
        if highs.changeRowsBounds(len(rows), rows.astype(np.int32), lower, upper) == ERROR:
            return
        if (found := optimum(highs)) is None:
            return
        yield found


def unchecked_duals(lp: LP) -> Callable[[Floats], Floats | None]:
    """A function from a cost to the duals of the LP's rows under it, or to None. Each solve starts from the last."""
    highs = new_highs(lp)

    def duals_under(cost: Floats) -> Floats | None:
        _set_costs(highs, cost)
        solution = optimum(highs)
        return None if solution is None else solution[1]

    return duals_under


def add_rows(highs: Any, matrix: sparse.csr_array, lower: Floats, upper: Floats, first_column: int = 0) -> None:
    starts, columns = matrix.indptr[:-1], matrix.indices + first_column
    finite = np.isfinite(matrix.data).all()
    accepted(
        highs.addRows(len(lower), lower, upper, matrix.nnz, starts, columns, matrix.data) if finite else ERROR,
        "the rows",
    )


def set_vectors(highs: Any, cost: Floats, lower: Floats, upper: Floats) -> None:
    """Replace the cost and the bounds of every column."""
    _set_costs(highs, cost)
    set_bounds(highs, lower, upper)


def set_bounds(highs: Any, lower: Floats, upper: Floats) -> None:
    accepted(highs.changeColsBounds(len(lower), _all(len(lower)), lower, upper), "the bounds")


def set_curvature(highs: Any, curvature: Floats) -> None:
    """Add y'diag(curvature)y / 2 to the objective, in place of any such term before."""
    limit = 1000 + 50 * (len(curvature) + highs.getNumRow())
    for option, value in (QP_OPTIONS | {"qp_iteration_limit": limit}).items():
        accepted(highs.setOptionValue(option, value), f"the option {option}")
    accepted(pass_curvature(highs, curvature), "the quadratic costs")


def pass_curvature(highs: Any, curvature: Floats) -> Any:
    curved, width = np.flatnonzero(curvature).astype(np.int32), len(curvature)
    starts, shape = curved.searchsorted(np.arange(width + 1)).astype(np.int32), int(highspy.HessianFormat.kTriangular)
    return highs.passHessian(width, len(curved), shape, starts, curved, curvature[curved])


def optimum(highs: Any, check: Check = None) -> tuple[Floats, Floats] | None:
    """Run, and return the point and the rows' duals if HiGHS calls them optimal and they are numbers."""
    if run_watched(highs, check) != Status.kOptimal:
        return None
    solution = highs.getSolution()
    point, duals = np.array(solution.col_value), np.array(solution.row_dual)
    return (point, duals) if np.isfinite(point).all() and np.isfinite(duals).all() else None


def _run(highs: Any) -> Any:
    return Status.kSolveError if highs.run() == ERROR else highs.getModelStatus()


def run_watched(highs: Any, check: Check) -> Any:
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
    accepted(highs.changeColsCost(len(cost), _all(len(cost)), cost) if np.isfinite(cost).all() else ERROR, "the costs")


def accepted(status: Any, what: str) -> None:
    if status == ERROR:
        raise JaxmspError(f"HiGHS cannot take {what} of an LP. Look in the model for NaN, or numbers that overflow.")


@lru_cache(maxsize=8)
def _all(count: int) -> Any:
    return np.arange(count, dtype=np.int32)
