"""A proximal problem as a quadratic lane, measured from the centre of its term."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxmsp.lp.form import LP
from jaxmsp.model.program import Floats, Ints
from jaxmsp.stages.proximal.term import ProximalTerm
from jaxmsp.subproblem.family import Family
from jaxmsp_kernels.core.certificates import Accuracy, Rows, certify, rows_at
from jaxmsp_kernels.core.lanes import Candidate, Lane
from jaxmsp_kernels.core.tolerances import LANE_GAP, PROXIMAL_GAP, ROW_SHARE, STEP_REACH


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
    """`lane` and `cuts` are a quadratic lane like a user's, whose points are steps from the term's centre and the
    cost-to-go there. So large constants cost no accuracy.

    The fast solvers get it in the term's units, as `zoomed`, `zoomed_cuts` and `zoomed_curvature`.
    """

    def __init__(self, family: Family, parts: Ints, given: Lane, cuts: Floats, term: ProximalTerm) -> None:
        """`given` is a batch of one. It and the `cuts` are in the family's scaling."""
        self._given, self._given_cuts = given, cuts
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
        self.zoomed_curvature = np.zeros(columns)
        self.zoomed_curvature[family.outgoing] = term.weight

        activity = given.matrix.times(self._origin[None])[0]
        self.lane = given._replace(
            lower=given.lower - self._origin,
            upper=given.upper - self._origin,
            row_lower=given.row_lower - activity,
            row_upper=given.row_upper - activity,
            curvature=self.zoomed_curvature[None] * self._money / self._units**2,
        )
        self.cuts = np.column_stack([cuts[:, :-1], cuts[:, -1] - cuts[:, :-1] @ self._origin[self._links]])

        reach = STEP_REACH / min(term.weight, 1)
        self.zoomed = LP.of_lane(self.lane).scaled(1 / self._row_units, self._units, self._money).within(reach)
        zoomed = self.cuts * np.append(self._units[self._links], 1)
        lengths = np.abs(zoomed[:, :-1]).max(axis=1)
        self._lengths = np.where(lengths > 0, lengths, 1)
        self._near = zoomed[:, -1] >= -reach * self._lengths
        self.zoomed_cuts = (zoomed / self._lengths[:, None])[self._near]

    @staticmethod
    def height(cuts: Floats, state: Floats) -> float:
        """The least cost-to-go that these rows of `Cuts` allow at the state."""
        bounding = cuts[cuts[:, -2] > 0]
        return float(((bounding[:, -1] - bounding[:, :-2] @ state) / bounding[:, -2]).max())

    def reached_by(self, step: Floats) -> Floats:
        return np.clip(self._origin + step, self._given.lower[0], self._given.upper[0])

    def certified(self, point: Floats, duals: Floats, multipliers: Floats) -> Solution | None:
        """An answer to the zoomed problem, if it has the certificate of a lane."""
        if not all(np.isfinite(part).all() for part in (point, duals, multipliers)):
            return None
        on_cuts, bounding = np.zeros(len(self.cuts)), self.cuts[:, -2] > 0
        on_cuts[self._near] = np.maximum(multipliers, 0) * self._money / self._lengths[self._near]
        total = on_cuts @ self.cuts[:, -2]
        if total <= 0:
            return None
        on_cuts[bounding] /= total  # the cost-to-go is free, so its reduced cost must be 0
        step = np.clip(point * self._units, self.lane.lower[0], self.lane.upper[0])
        step[-1] = self.height(self.cuts, step[self._outgoing])
        solution = Solution(self.reached_by(step), duals * self._money / self._row_units, on_cuts)

        # The gap is a share of the step's gain. The rows are judged as in any lane, beside the whole point.
        sizes = rows_at(self._given, solution.point[None]).terms + np.minimum(self._row_units, 1)
        accuracy = Accuracy(PROXIMAL_GAP, self._money, least_value=sizes * LANE_GAP / PROXIMAL_GAP)
        candidate = Candidate(step[None], solution.duals[None], (on_cuts @ self.cuts)[None], np.zeros(1), None)
        is_solved = certify(self.lane, candidate, accuracy).solved[0]
        return solution if is_solved and self._meets_feasibility_cuts(solution.point) else None

    def _meets_feasibility_cuts(self, point: Floats) -> bool:
        cuts, links = self._given_cuts[self._given_cuts[:, -2] == 0], point[self._links]
        terms = np.abs(cuts[:, :-1]) @ (np.abs(links) + np.minimum(self._units[self._links], 1))
        return bool(Rows(cuts[:, :-1] @ links, terms, cuts[:, -1], np.inf).are_met(ROW_SHARE * LANE_GAP))
