"""The last backend: one troublesome lane, solved from scratch until an answer has the lane's certificate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from jaxmsp.lp.attempts import Request, Solution, Solutions, solutions
from jaxmsp.lp.elastic import elastic
from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import ERROR, Check, Status, new_highs
from jaxmsp.lp.rays import find_ray, held_still
from jaxmsp.lp.tangents import quadratic_solutions
from jaxmsp.lp.ties import Ties, preferred_point
from jaxmsp.lp.warm import candidates
from jaxmsp.model.program import Bools, Floats
from jaxmsp_kernels.core.answers import Answer, Verdict
from jaxmsp_kernels.core.certificates import Accuracy, certify
from jaxmsp_kernels.core.lanes import Candidate, Lane
from jaxmsp_kernels.core.tolerances import INFEASIBILITY, NOISE, SOLVER_INFINITY


@dataclass(frozen=True)
class Violation:
    """The least total violation of a lane's rows and feasibility cuts, with the multipliers that prove it."""

    point: Floats
    misses: Floats  # of each row and then each cut: what must be added to its activity
    duals: Floats


def along_ray(lanes: Lane, ray: Candidate | Answer) -> Answer:
    """Each lane's checked bound on its violation, by one ray: the Lagrangian bound of the LP without costs."""
    count, costless = len(lanes.cost), lanes._replace(cost=np.zeros(lanes.cost.shape), curvature=None)
    repeated = (np.repeat(part, count, axis=0) for part in (ray.point, ray.duals, ray.cut))
    candidate = Candidate._make([*repeated, np.zeros(count), np.ones(count)])
    answer = Answer.of(costless, candidate, certify(costless, candidate, Accuracy(0.0, 0.0)))
    return answer._replace(solved=np.full(count, Verdict.INFEASIBLE))


@dataclass(frozen=True, eq=False)
class ExactLane:
    lane: Lane  # a batch of one
    cuts: Floats
    states: int  # how many of the links are states
    check: Check = None  # called regularly while HiGHS works; what it raises ends the solve

    def solve(self, accuracy: Accuracy, preference: Floats | None = None) -> Answer:
        """With a `preference`, a linear lane's ties are broken by it."""
        violation = self.least_violation()
        if violation is None:  # a lower bound lies above its upper bound, whatever the state
            return self._blank(Verdict.INFEASIBLE)._replace(bound=np.ones(1))
        ray = self._ray(violation.point, violation.duals)
        if ray.bound[0] > INFEASIBILITY:
            return ray
        widened = self._widened(violation.misses)
        answer = widened._optimise(self, accuracy)
        if answer.solved == Verdict.UNBOUNDED:
            return answer._replace(point=violation.point[None])
        if preference is None or self.lane.curvature is not None:
            return answer
        return widened._preferred(answer, preference, accuracy)

    def feasibility_cuts(self) -> list[tuple[float, Floats]]:
        """The violation and its slope for each independent conflict of an infeasible lane.

        Rows that share no column conflict separately, and a cut for each says much more than one for their sum.
        """
        violation = self.least_violation()
        if violation is None:
            return []
        involved = np.flatnonzero(np.abs(violation.duals) > NOISE)
        pattern = abs(self.lp.matrix[involved])
        count, conflict = csgraph.connected_components(pattern @ pattern.T, directed=False)
        rays = []
        for index in range(count):
            duals = np.zeros_like(violation.duals)
            duals[involved[conflict == index]] = violation.duals[involved[conflict == index]]
            rays.append(self._ray(violation.point, duals))
        return [(ray.bound[0], ray.slope[0]) for ray in rays if ray.bound[0] > INFEASIBILITY]

    def least_violation(self) -> Violation | None:
        """None if bounds cross. Bounds that stand for "no limit" count only once a point gets that far."""
        if self.lp.has_crossed_bounds:
            return None
        violation = self._least_violation(self.lp.within(SOLVER_INFINITY))
        return self._least_violation(self.lp) if np.abs(violation.point).max() > SOLVER_INFINITY else violation

    def _least_violation(self, lp: LP) -> Violation:
        """Where no attempt succeeds, the answer proves no violation and excuses none."""
        relaxed, misses = elastic(lp, self._can_fail.astype(float)), np.zeros(len(lp.row_lower))
        found = next(filter(None, solutions(Request(relaxed, self.check, is_scaled=True))), Solution.at_zero(relaxed))
        more, less = np.split(found.point[len(lp.cost) :], 2)
        misses[self._can_fail] = more - less
        return Violation(found.point[: len(lp.cost)], misses, found.duals)

    def runaway_column(self) -> int | None:
        """The column that gains the most along a checked ray; None if no ray is found."""
        curved = np.empty(0, int) if self.lane.curvature is None else np.flatnonzero(self.lane.curvature[0])
        ray = find_ray(held_still(self.lp, curved), self.check)
        return None if ray is None else int((self.lp.cost * ray).argmin())

    @cached_property
    def lp(self) -> LP:
        """With the cuts as the last rows."""
        return LP.of_lane(self.lane).with_cuts(self.cuts)

    @cached_property
    def _can_fail(self) -> Bools:
        """The rows and the feasibility cuts: any other cut can be met by raising a free column."""
        return np.append(np.ones(self.lane.row_lower.shape[1], bool), ~self.cuts[:, self.states : -1].any(axis=1))

    def _optimise(self, original: ExactLane, accuracy: Accuracy) -> Answer:
        """The first certified answer, else the best of the feasible ones. Its bound is for the `original` lane."""
        best, looks_unbounded = self._blank(Verdict.FAILED), False
        for solution in self._solutions():
            if solution is None:
                has_ray = not looks_unbounded and self.runaway_column() is not None
                looks_unbounded = True
                if has_ray:
                    break
                continue
            candidate = candidates(solution.point[None], solution.duals[None], self.cuts, np.ones(1))
            proof = certify(self.lane, candidate, accuracy)
            candidate = candidates(proof.point, solution.duals[None], original.cuts, np.ones(1))
            bound = certify(original.lane, candidate, accuracy).bound
            answer = Answer.of(original.lane, candidate, proof._replace(bound=bound))
            if proof.solved[0]:
                return answer
            if proof.feasible[0] and (best.solved == Verdict.FAILED or answer.bound > best.bound):
                best = answer._replace(solved=np.array([Verdict.INEXACT]))
        if looks_unbounded and not np.isfinite(best.bound[0]):
            return self._blank(Verdict.UNBOUNDED)  # a box round the state will show whether it is
        return best

    def _solutions(self) -> Solutions:
        if self.lane.curvature is not None:
            return quadratic_solutions(self.lp, self.lane.curvature[0], self.check)
        return solutions(
            Request(self.lp, self.check, is_scaled=True, money_columns=self.cuts.shape[1] - 1 - self.states)
        )

    def _preferred(self, answer: Answer, preference: Floats, accuracy: Accuracy) -> Answer:
        """The answer with the preferred one of the optimal points, if that can be certified."""
        lp = self.lp.within(SOLVER_INFINITY)
        cost, lower, upper, _, row_lower, row_upper = lp
        highs = new_highs(lp)
        ours, status = highs.first_run()
        point = answer.point[0]
        if status != ERROR and highs.getModelStatus() == Status.kOptimal:
            bounds = np.append(lower, row_lower), np.append(upper, row_upper)
            point = preferred_point(highs, cost, *bounds, Ties(preference, accuracy))
        if ours:
            highs.resetGlobalScheduler(False)
        shortfall = candidates(point[None], np.zeros((1, len(row_lower))), self.cuts, None).shortfall
        candidate = Candidate(point[None], answer.duals, answer.cut, shortfall, answer.iterations)
        proof = certify(self.lane, candidate, accuracy)
        return Answer.of(self.lane, candidate, proof._replace(bound=answer.bound)) if proof.solved[0] else answer

    def _ray(self, point: Floats, duals: Floats) -> Answer:
        return along_ray(self.lane, candidates(point[None], duals[None], self.cuts, np.ones(1)))

    def _widened(self, misses: Floats) -> ExactLane:
        """The lane with every row and cut given room for twice what it is missed by."""
        rows = self.lane.row_lower.shape[1]
        lower, upper = (
            self.lane.row_lower - 2 * misses[:rows].clip(min=0),
            self.lane.row_upper - 2 * misses[:rows].clip(max=0),
        )
        cuts = np.column_stack([self.cuts[:, :-1], self.cuts[:, -1] - 2 * misses[rows:].clip(min=0)])
        return replace(self, lane=self.lane._replace(row_lower=lower, row_upper=upper), cuts=cuts)

    def _blank(self, verdict: int) -> Answer:
        sizes = (
            self.lane.technology.fixed.shape[1],
            self.lane.cost.shape[1],
            self.lane.row_lower.shape[1],
            self.cuts.shape[1],
        )
        return Answer(
            np.array([verdict]), np.ones(1), np.full(1, -np.inf), np.zeros(1), *(np.zeros((1, n)) for n in sizes)
        )
