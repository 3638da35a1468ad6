"""One family's LP inside HiGHS, changed as little as possible from lane to lane."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from jaxmsp.future.cuts import Cuts
from jaxmsp.model.program import Floats, Ints
from jaxmsp.stage.family import Family
from jaxmsp_kernels.certificates import ROUNDING
from jaxmsp_kernels.lanes import Candidate, Lane

Status = highspy.HighsModelStatus
RowChoice = Callable[[Cuts, Ints], Ints]  # from a future and its rows that HiGHS holds, to those that it should hold
OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,  # the least that HiGHS allows; it drops smaller entries
    "large_matrix_value": 1e30,
    "ipm_iteration_limit": 500,
}


def new_highs(
    cost: Floats, lower: Floats, upper: Floats, matrix: Any, row_lower: Floats, row_upper: Floats, **options: Any
) -> Any:
    highs = highspy.Highs()
    cap = {"simplex_iteration_limit": 10_000 + 100 * sum(matrix.shape)}
    for option, value in (OPTIONS | cap | options).items():
        highs.setOptionValue(option, value)
    highs.addVars(len(cost), lower, upper)
    highs.changeColsCost(len(cost), _all(len(cost)), cost)
    add_rows(highs, sparse.csr_array(matrix), row_lower, row_upper)
    return highs


def add_rows(highs: Any, matrix: sparse.csr_array, lower: Floats, upper: Floats, first_column: int = 0) -> None:
    highs.addRows(len(lower), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices + first_column, matrix.data)


def candidates(points: Floats, all_duals: Floats, cuts: Floats, iterations: Any) -> Candidate:
    """From HiGHS's solutions (lanes first) of LPs whose last rows are `cuts`."""
    rows, links = all_duals.shape[1] - len(cuts), cuts.shape[1] - 1
    misses = cuts[:, -1] - ROUNDING * np.abs(cuts[:, -1]) - points[:, -links:] @ cuts[:, :-1].T
    cut = np.maximum(all_duals[:, rows:], 0) @ cuts
    return Candidate(points, all_duals[:, :rows], cut, misses.max(axis=1, initial=0), iterations)


def active_or_loaded(future: Cuts, loaded: Ints) -> Ints:
    """Deleting a tight row costs HiGHS its basis, so dropped cuts stay until they are a fifth of all."""
    active = future.active()
    both = np.union1d(active, loaded)
    return both if len(active) >= 0.8 * len(both) else active


class WarmHighs:
    """The fast way: each lane starts from the basis of the one before. Its answers are only candidates."""

    def __init__(self, family: Family, rows_of: RowChoice) -> None:
        self._family, self._rows_of = family, rows_of
        self._highs: Any = None
        self._future: tuple[Cuts | None, int, int] = (None, 0, 0)  # with its epoch and version
        self._loaded: Ints = np.empty(0, int)  # the future's rows, in HiGHS's order
        self._cuts = np.empty((0, family.shape.links + 1))

    def solve(self, future: Cuts, lanes: Lane) -> Candidate:
        """Lanes without an optimum get NaN."""
        count, (rows, columns, links, _) = len(lanes.cost), self._family.shape
        if self._highs is None:
            self._start(lanes)
        if self._future != (future, future.epoch, future.version):
            self._load_cuts(future, columns - links)
        highs, changes = self._highs, self._changes(lanes)
        points, duals = np.full((count, columns), np.nan), np.zeros((count, rows + len(self._cuts)))
        for lane in range(count):
            for change, where, data in changes:
                change(len(where), where, *(part[lane] for part in data))
            highs.run()
            if highs.getModelStatus() == Status.kOptimal:
                solution = highs.getSolution()
                points[lane], duals[lane] = solution.col_value, solution.row_dual
            elif highs.getModelStatus() != Status.kInfeasible:
                highs.clearSolver()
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

        def change_entries(_: int, where: Ints, entries: Floats) -> None:
            for row, column, entry in zip(
                matrix.rows[where].tolist(), matrix.columns[where].tolist(), entries.tolist()
            ):
                highs.changeCoeff(row, column, entry)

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

    def _load_cuts(self, future: Cuts, first_link: int) -> None:
        valid = self._future[:2] == (future, future.epoch)
        wanted = self._rows_of(future, self._loaded if valid else self._loaded[:0])
        keep = np.isin(self._loaded, wanted) & valid
        dropped = (self._family.shape.rows + np.flatnonzero(~keep)).astype(np.int32)
        if len(dropped):
            self._highs.deleteRows(len(dropped), dropped)
        new = np.setdiff1d(wanted, self._loaded[keep], assume_unique=True)
        cuts = self._family.scaled_cuts(future.rows.array[new])
        if len(new):
            add_rows(self._highs, sparse.csr_array(cuts[:, :-1]), cuts[:, -1], np.full(len(new), np.inf), first_link)
        self._loaded, self._cuts = np.concatenate([self._loaded[keep], new]), np.concatenate([self._cuts[keep], cuts])
        self._future = future, future.epoch, future.version


def _all(count: int) -> Any:
    return np.arange(count, dtype=np.int32)
