"""The last backend: one troublesome lane, solved from scratch in several ways until an answer is certified."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxmsp.lp.exact import solve_lp
from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import ERROR, OUT_OF_REACH, Status, new_highs, optimum, set_curvature
from jaxmsp.lp.steep import SHEER, in_each_unit_of_money
from jaxmsp.lp.tangents import held_still, solve_squares, with_squares
from jaxmsp.lp.ties import Ties, preferred_point
from jaxmsp.lp.warm import candidates, within_reach
from jaxmsp.model.program import Bools, Floats
from jaxmsp_kernels.core.answers import Answer, Verdict
from jaxmsp_kernels.core.certificates import Accuracy, certify
from jaxmsp_kernels.core.lanes import Candidate, Lane

# A lane that misses its rows by less than this, scaled, is feasible: its state came from a solver's tolerance.
BARELY_INFEASIBLE = 2e-7
ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"simplex_scale_strategy": 0},
    {"simplex_strategy": 4},  # the primal method
    {"presolve": "on"},
    {"solver": "ipm"},
)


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

    def solve(self, accuracy: Accuracy, preference: Floats | None = None) -> Answer:
        """With a `preference`, a linear lane's ties are broken by it."""
        violation = self.least_violation()
        if violation is None:  # a lower bound lies above its upper bound, whatever the state
            return self._blank(Verdict.INFEASIBLE)._replace(bound=np.ones(1))
        ray = self._ray(violation.point, violation.duals)
        if ray.bound[0] > BARELY_INFEASIBLE:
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
        involved = np.flatnonzero(np.abs(violation.duals) > 1e-12)
        pattern = abs(self.lp[3][involved])
        count, conflict = csgraph.connected_components(pattern @ pattern.T, directed=False)
        rays = []
        for index in range(count):
            duals = np.zeros_like(violation.duals)
            duals[involved[conflict == index]] = violation.duals[involved[conflict == index]]
            rays.append(self._ray(violation.point, duals))
        return [(ray.bound[0], ray.slope[0]) for ray in rays if ray.bound[0] > BARELY_INFEASIBLE]

    def least_violation(self) -> Violation | None:
        """None if bounds cross. Bounds that stand for "no limit" count only once a point gets that far."""
        violation = self._within_reach._least_violation()
        if violation is not None and np.abs(violation.point).max() > OUT_OF_REACH:
            return self._least_violation()
        return violation

    def _least_violation(self) -> Violation | None:
        _, lower, upper, matrix, row_lower, row_upper = self.lp
        matrix = sparse.diags_array(self._can_fail.astype(float)) @ matrix  # steep cuts would only trouble HiGHS
        soft = sparse.eye_array(len(row_lower), format="csc")[:, np.flatnonzero(self._can_fail)]
        count = 2 * soft.shape[1]
        cost, elastic = np.append(np.zeros(len(lower)), np.ones(count)), sparse.hstack([matrix, soft, -soft])
        free = np.where(self._can_fail, row_lower, -np.inf)
        if (lower > upper).any() or (row_lower > row_upper).any():
            return None
        bounds = np.append(lower, np.zeros(count)), np.append(upper, np.full(count, np.inf))
        for options in ATTEMPTS:
            if solution := optimum(new_highs(cost, *bounds, elastic, free, row_upper, **options)):
                point, duals = solution
                more, less = np.split(point[len(lower) :], 2)
                return Violation(point[: len(lower)], soft @ (more - less), duals)
        nothing = np.zeros(len(row_lower))  # which proves no violation, and excuses none
        return Violation(np.clip(0.0, lower, upper), nothing, nothing)

    def runaway_column(self) -> int | None:
        """The column that gains the most along a checked ray; None if no ray is found."""
        cost = self.lp[0]
        curved = np.empty(0, int) if self.lane.curvature is None else np.flatnonzero(self.lane.curvature[0])
        ray = held_still(LP(*self.lp), curved).ray(cost)
        return None if ray is None else int((cost * ray).argmin())

    @cached_property
    def lp(self) -> tuple[Floats, Floats, Floats, sparse.csr_array, Floats, Floats]:
        """The arguments of `new_highs`, with the cuts as the last rows."""
        lane, cuts = self.lane, sparse.csr_array(self.cuts[:, :-1])
        before = sparse.csr_array((len(self.cuts), lane.cost.shape[1] - cuts.shape[1]))
        matrix = sparse.vstack([lane.matrix.of_lane(0), sparse.hstack([before, cuts])], format="csr")
        row_lower = np.append(lane.row_lower[0], self.cuts[:, -1])
        row_upper = np.append(lane.row_upper[0], np.full(len(self.cuts), np.inf))
        return lane.cost[0], lane.lower[0], lane.upper[0], matrix, row_lower, row_upper

    @cached_property
    def _within_reach(self) -> ExactLane:
        return replace(self, lane=within_reach(self.lane))

    @cached_property
    def _can_fail(self) -> Bools:
        """The rows and the feasibility cuts: any other cut can be met by raising a free column."""
        return np.append(np.ones(self.lane.row_lower.shape[1], bool), ~self.cuts[:, self.states : -1].any(axis=1))

    def _optimise(self, original: ExactLane, accuracy: Accuracy) -> Answer:
        """The first certified answer, else the best of the feasible ones. Its bound is for the `original` lane."""
        best = self._blank(Verdict.FAILED)
        for solution in self._solutions() if self.lane.curvature is None else self._quadratic_solutions():
            if solution is None:
                return best if np.isfinite(best.bound[0]) else self._blank(Verdict.UNBOUNDED)
            candidate = candidates(solution[0][None], solution[1][None], self.cuts, np.ones(1))
            proof = certify(self.lane, candidate, accuracy)
            candidate = candidates(proof.point, solution[1][None], original.cuts, np.ones(1))
            bound = certify(original.lane, candidate, accuracy).bound
            answer = Answer.of(original.lane, candidate, proof._replace(bound=bound))
            if proof.solved[0]:
                return answer
            if proof.feasible[0] and (best.solved == Verdict.FAILED or answer.bound > best.bound):
                best = answer._replace(solved=np.array([Verdict.INEXACT]))
        return best

    def _solutions(self) -> Iterator[tuple[Floats, Floats] | None]:
        """Points with their duals, by ever dearer means; None for an LP that looks unbounded."""
        # These come first because they pay no steep penalty for a miss within the tolerance.
        yield from in_each_unit_of_money(LP(*self.lp), ~self._can_fail, self.cuts.shape[1] - 1 - self.states)
        for number, options in enumerate(ATTEMPTS):
            highs = new_highs(*self.lp, **options)
            if solution := optimum(highs):
                yield solution
            if number == 0:
                if np.abs(self.cuts[:, :-1]).max(initial=0) > SHEER:
                    if highs.getModelStatus() == Status.kUnbounded:
                        yield None
                    return  # no scaling tames such a cut, and refining beside one has corrupted HiGHS's memory
                refined = solve_lp(LP(*self.lp))
                yield None if refined.verdict == "unbounded" else (refined.point, refined.duals)
            if highs.getModelStatus() == Status.kUnbounded:
                yield None  # a box round the state will show whether it is

    def _quadratic_solutions(self) -> Iterator[tuple[Floats, Floats] | None]:
        """The same for a lane with a curvature."""
        highs, curvature = new_highs(*self.lp), self.lane.curvature[0]
        set_curvature(highs, curvature)
        if solution := optimum(highs):
            yield solution
        proven = solve_squares(*with_squares(LP(*self.lp), curvature))
        yield None if proven.verdict == "unbounded" else (proven.point[: len(curvature)], proven.duals)

    def _preferred(self, answer: Answer, preference: Floats, accuracy: Accuracy) -> Answer:
        """The answer with the preferred one of the optimal points, if that can be certified."""
        lp = self._within_reach.lp
        cost, lower, upper, _, row_lower, row_upper = lp
        highs = new_highs(*lp)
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
