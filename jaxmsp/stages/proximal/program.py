"""One proximal problem as its solvers see it, and the certificate of their answers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxmsp.lp.lane import ExactLane
from jaxmsp.model.program import Floats, Ints
from jaxmsp.stages.proximal.term import ProximalTerm
from jaxmsp.subproblem.family import Family
from jaxmsp_kernels.core.certificates import EXACT, FEASIBILITY, ROUNDING, lagrangian_bound
from jaxmsp_kernels.core.lanes import Candidate, Lane

GAP = 1e-6  # between the point's value and the dual bound, as a share of the term's money and of the step's gain
FAR = 1e7  # a limit so many steps away would only spoil a solver's start, so it is left to the certificate


class Solution(NamedTuple):
    """Of one lane, in its family's scaling."""

    point: Floats
    duals: Floats
    multipliers: Floats
    violation: float = 0.0


def independent_parts(family: Family) -> Ints:
    """A label for each row and then each column, which those share that the matrix connects."""
    (m, n), rows, columns = family.patterns["recourse"]
    graph = sparse.coo_array((np.ones(len(rows)), (rows, m + columns)), (m + n, m + n))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


class ProximalProgram:
    """Solvers get `vectors`, `matrix`, `cuts` and `curvature`. These measure the lane from the term's centre and the
    cost-to-go there, in the term's units, so that neither large constants nor the family's scaling cost accuracy.
    """

    def __init__(self, family: Family, parts: Ints, lane: Lane, cuts: Floats, term: ProximalTerm) -> None:
        """`lane` is a batch of one. It and the `cuts` are in the family's scaling."""
        self._lane, self.given_cuts, self._states = lane, cuts, len(term.centre)
        rows, columns, links, _ = family.shape
        self._outgoing, self._links = family.outgoing, slice(columns - links, columns)
        units = family.scaling.columns[family.outgoing]
        self._origin = np.zeros(columns)
        self._origin[family.outgoing] = term.centre / units
        self._origin[-1] = self.height(cuts, term.centre / units)

        logs, owners = np.log2(term.sizes / units), parts[rows:][family.outgoing]
        states_in = np.maximum(np.bincount(owners, minlength=len(parts)), 1)
        zoom = np.exp2(np.bincount(owners, logs, len(parts)) / states_in)[parts]  # a part follows its states
        self._money, self._row_units, self._units = term.money / family.scaling.cost, zoom[:rows], zoom[rows:]
        self._units[family.outgoing], self._units[-1] = term.sizes / units, self._money
        self.curvature = np.zeros(columns)
        self.curvature[family.outgoing] = term.weight

        self._given_matrix = sparse.coo_array(lane.matrix.of_lane(0))
        self.matrix = self._given_matrix.copy()
        self.matrix.data = self.matrix.data * self._units[self.matrix.col] / self._row_units[self.matrix.row]
        activity, far = lane.matrix.times(self._origin[None])[0], FAR / min(term.weight, 1)
        self._moved = lane._replace(
            lower=lane.lower - self._origin,
            upper=lane.upper - self._origin,
            row_lower=lane.row_lower - activity,
            row_upper=lane.row_upper - activity,
            curvature=self.curvature[None] * self._money / self._units**2,
        )
        lower, upper = self._moved.lower[0] / self._units, self._moved.upper[0] / self._units
        row_lower, row_upper = self._moved.row_lower[0] / self._row_units, self._moved.row_upper[0] / self._row_units
        self.vectors = (
            lane.cost[0] * self._units / self._money,
            np.where(lower < -far, -np.inf, lower),
            np.where(upper > far, np.inf, upper),
            np.where(row_lower < -far, -np.inf, row_lower),
            np.where(row_upper > far, np.inf, row_upper),
        )

        self._moved_cuts = np.column_stack([cuts[:, :-1], cuts[:, -1] - cuts[:, :-1] @ self._origin[self._links]])
        zoomed = self._moved_cuts * np.append(self._units[self._links], 1)
        lengths = np.abs(zoomed[:, :-1]).max(axis=1)
        self._lengths = np.where(lengths > 0, lengths, 1)
        self._near = zoomed[:, -1] >= -far * self._lengths
        self.cuts = (zoomed / self._lengths[:, None])[self._near]

    @staticmethod
    def height(cuts: Floats, state: Floats) -> float:
        """The least cost-to-go that these rows of `Cuts` allow at the state."""
        bounding = cuts[cuts[:, -2] > 0]
        return float(((bounding[:, -1] - bounding[:, :-2] @ state) / bounding[:, -2]).max())

    def lp(self) -> tuple[Floats, Floats, Floats, sparse.csr_array, Floats, Floats]:
        """The arguments of `new_highs`, with the cuts as the last rows."""
        cost, lower, upper, row_lower, row_upper = self.vectors
        before = sparse.csr_array((len(self.cuts), self._links.start))
        matrix = sparse.vstack([self.matrix, sparse.hstack([before, sparse.csr_array(self.cuts[:, :-1])])], "csr")
        unlimited = np.full(len(self.cuts), np.inf)
        return cost, lower, upper, matrix, np.append(row_lower, self.cuts[:, -1]), np.append(row_upper, unlimited)

    def robust(self) -> ExactLane:
        """The problem as any other quadratic lane. Its points are steps from the origin."""
        return ExactLane(self._moved, self._moved_cuts, self._states)

    def reached_by(self, step: Floats) -> Floats:
        return np.clip(self._origin + step, self._lane.lower[0], self._lane.upper[0])

    def certified(self, point: Floats, duals: Floats, multipliers: Floats) -> Solution | None:
        """A solver's answer, if it is feasible and its duals prove it optimal."""
        if not all(np.isfinite(part).all() for part in (point, duals, multipliers)):
            return None
        on_cuts = np.zeros(len(self.given_cuts))
        on_cuts[self._near] = np.maximum(multipliers, 0) * self._money / self._lengths[self._near]
        total = on_cuts @ self.given_cuts[:, -2]
        if total <= 0:
            return None
        on_cuts[self.given_cuts[:, -2] > 0] /= total  # the cost-to-go is free, so its reduced cost must be 0
        step = np.clip(point * self._units, self._moved.lower[0], self._moved.upper[0])
        step[-1] = self.height(self._moved_cuts, step[self._outgoing])
        inside = self.reached_by(step)
        solution = Solution(inside, duals * self._money / self._row_units, on_cuts)
        return solution if self._is_feasible(inside) and self._is_optimal(step, solution) else None

    def _is_feasible(self, point: Floats) -> bool:
        """Whether each row and each feasibility cut holds, beside its own terms."""
        excluding, links = self.given_cuts[self.given_cuts[:, -2] == 0], point[self._links]
        activity = self._given_matrix @ point
        misses = np.maximum(self._lane.row_lower[0] - activity, activity - self._lane.row_upper[0])
        terms = abs(self._given_matrix) @ np.abs(point) + np.minimum(self._row_units, 1)
        normals = np.abs(excluding[:, :-1])
        cut_terms = normals @ (np.abs(links) + np.minimum(self._units[self._links], 1))
        cuts_hold = excluding[:, -1] - excluding[:, :-1] @ links <= FEASIBILITY * EXACT * cut_terms
        return bool((misses <= FEASIBILITY * EXACT * terms).all() and cuts_hold.all())

    def _is_optimal(self, step: Floats, solution: Solution) -> bool:
        cut = solution.multipliers @ self._moved_cuts
        candidate = Candidate(step[None], solution.duals[None], cut[None], None, None)
        lower, _, size = lagrangian_bound(self._moved, candidate)
        value = self._moved.costs_at(step).sum()
        allowed = GAP * (self._money + abs(value)) + ROUNDING * size[0]
        return bool(np.isfinite(lower[0]) and abs(value - lower[0]) <= allowed)
