"""The one way into HiGHS."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from jaxmsp.errors import JaxmspError
from jaxmsp.model.program import Floats

Status = highspy.HighsModelStatus
ERROR = highspy.HighsStatus.kError
WATCH_SECONDS = 0.1
OUT_OF_REACH = 1e20  # a scaled bound; HiGHS's simplex fails when a variable rests on one much further out
PRESOLVE_SPAN = 1e9  # between the largest and smallest entry; HiGHS has crashed with presolve on a far wider matrix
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
        accepted(highs.setOptionValue(option, value), f"the option {option}")
    accepted(highs.addVars(len(cost), lower, upper), "the bounds")
    _set_costs(highs, cost)
    add_rows(highs, matrix, row_lower, row_upper)
    return highs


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
    accepted(highs.changeColsBounds(len(cost), _all(len(cost)), lower, upper), "the bounds")


def set_curvature(highs: Any, curvature: Floats) -> None:
    """Add y'diag(curvature)y / 2 to the objective, in place of any such term before."""
    curved, width = np.flatnonzero(curvature).astype(np.int32), len(curvature)
    for option, value in (QP_OPTIONS | {"qp_iteration_limit": 1000 + 50 * (width + highs.getNumRow())}).items():
        accepted(highs.setOptionValue(option, value), f"the option {option}")
    starts, shape = curved.searchsorted(np.arange(width + 1)).astype(np.int32), int(highspy.HessianFormat.kTriangular)
    accepted(highs.passHessian(width, len(curved), shape, starts, curved, curvature[curved]), "the quadratic costs")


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
    accepted(highs.changeColsCost(len(cost), _all(len(cost)), cost) if np.isfinite(cost).all() else ERROR, "the costs")


def accepted(status: Any, what: str) -> None:
    if status == ERROR:
        raise JaxmspError(f"HiGHS cannot take {what} of an LP. Look in the model for NaN, or numbers that overflow.")


def _all(count: int) -> Any:
    return np.arange(count, dtype=np.int32)
