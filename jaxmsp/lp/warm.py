"""Lanes of one shape in one HiGHS, whose LP is changed as little as possible from each to the next."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from jaxmsp.lp.bases import FAR, Bases
from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import ERROR, Status, accepted, add_rows, new_highs, set_curvature
from jaxmsp.lp.ties import Ties, preferred_point
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp_kernels.core.lanes import Candidate, Lane
from jaxmsp_kernels.core.tolerances import ROUNDING, SOLVER_INFINITY


class WarmLanes:
    """Each lane starts from the basis of the one before, or from a stored one if that is much nearer.

    After a JaxmspError the object is of no further use.
    """

    def __init__(self, lanes: Lane, links: int) -> None:
        """The first of the `lanes` is loaded, without cuts. Cuts bear on the last `links` columns."""
        lanes = within_reach(lanes)
        self._data = [*(part[0] for part in lanes[:5]), lanes.matrix.entries[0]]  # of the lane that HiGHS holds
        self._highs = new_highs(LP.of_lane(lanes))
        self._rows, self._first_link = lanes.row_lower.shape[1], lanes.cost.shape[1] - links
        self._cuts = np.empty((0, links + 1))
        self._numbers, self._added = np.empty(0, int), 0  # of the cuts held, and of all so far
        self._bases = Bases(self._rows) if self._rows > FAR and lanes.curvature is None else None

    def change_cuts(self, keep: Bools, new: Floats) -> None:
        """Keep some of the cuts, and add `new` ones after them."""
        dropped = (self._rows + np.flatnonzero(~keep)).astype(np.int32)
        if len(dropped):
            if self._bases:
                self._bases.store(self._highs, self._numbers)  # losing a tight row would void it
            accepted(self._highs.deleteRows(len(dropped), dropped), "the removal of cuts")
        if len(new):
            unlimited = np.full(len(new), np.inf)
            add_rows(self._highs, sparse.csr_array(new[:, :-1]), new[:, -1], unlimited, self._first_link)
        self._cuts = np.concatenate([self._cuts[keep], new])
        self._numbers = np.append(self._numbers[keep], self._added + np.arange(len(new)))
        self._added += len(new)

    def solve(self, lanes: Lane, ties: Ties | None = None) -> Candidate:
        """Lanes without an optimum get NaN. With `ties`, a linear lane gets the preferred one of its optima."""
        lanes, highs, curvature = within_reach(lanes), self._highs, lanes.curvature
        if not (np.isfinite(lanes.cost).all() and np.isfinite(lanes.matrix.entries).all()):
            accepted(ERROR, "the costs or the rows")
        count, changes, ours = len(lanes.cost), self._changes(lanes), False
        points, duals = np.full(lanes.cost.shape, np.nan), np.zeros((count, self._rows + len(self._cuts)))
        pivots = np.ones(count)
        for lane in range(count):
            if self._bases:
                self._bases.move_to(highs, [part[lane] for part in lanes[:5]], self._numbers)
            for change, where, data in changes:
                if change(len(where), where, *(part[lane] for part in data)) == ERROR:
                    accepted(ERROR, "the bounds or the rows")
            if curvature is not None and (lane == 0 or (curvature[lane] != curvature[lane - 1]).any()):
                set_curvature(highs, curvature[lane])
            if lane == 0:
                ours, status = highs.first_run()
            else:
                status = highs.run_again()
            if self._bases:  # asking would cost a small lane too much
                pivots[lane] = highs.getInfoValue("simplex_iteration_count")[1]
            if status != ERROR and highs.getModelStatus() == Status.kOptimal:
                solution = highs.getSolution()
                points[lane], duals[lane] = solution.col_value, solution.row_dual
                if ties and curvature is None:
                    lower = np.concatenate([lanes.lower[lane], lanes.row_lower[lane], self._cuts[:, -1]])
                    upper = np.concatenate([lanes.upper[lane], lanes.row_upper[lane], np.full(len(self._cuts), np.inf)])
                    points[lane] = preferred_point(highs, lanes.cost[lane], lower, upper, ties)
            elif highs.getModelStatus() != Status.kInfeasible:
                highs.clearSolver()
        if ours:
            highs.resetGlobalScheduler(False)
        return candidates(points, duals, self._cuts, pivots)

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


def candidates(points: Floats, all_duals: Floats, cuts: Floats, iterations: Any) -> Candidate:
    """From HiGHS's solutions (lanes first) of LPs whose last rows are `cuts`."""
    rows, links = all_duals.shape[1] - len(cuts), cuts.shape[1] - 1
    misses = cuts[:, -1] - ROUNDING * np.abs(cuts[:, -1]) - points[:, -links:] @ cuts[:, :-1].T
    cut = np.maximum(all_duals[:, rows:], 0) @ cuts
    return Candidate(points, all_duals[:, :rows], cut, misses.max(axis=1, initial=0), iterations)


def within_reach(lanes: Lane) -> Lane:
    """The lanes without the bounds that only stand for "no limit". Certify their answers on the lanes as given."""
    lower, row_lower = (np.where(side < -SOLVER_INFINITY, -np.inf, side) for side in (lanes.lower, lanes.row_lower))
    upper, row_upper = (np.where(side > SOLVER_INFINITY, np.inf, side) for side in (lanes.upper, lanes.row_upper))
    return lanes._replace(lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
