"""One family's LP inside HiGHS, changed as little as possible from lane to lane."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.lp.highs import ERROR, Status, _accepted, add_rows, new_highs, set_curvature
from jaxmsp.lp.ties import preferred_point
from jaxmsp.lp.warm import candidates, within_reach
from jaxmsp.model.program import Floats, Ints
from jaxmsp.subproblem.family import Family
from jaxmsp_kernels.core.certificates import Accuracy
from jaxmsp_kernels.core.lanes import Candidate, Lane

RowChoice = Callable[
    [Cuts, Ints], Ints
]  # from a cost-to-go and its rows that HiGHS holds, to those that it should hold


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
