"""One sparse LP of any scale, solved until its certificate holds, or a ray shows that it has no optimum."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from jaxmsp.lp.attempts import ATTEMPTS, FIRST_ATTEMPTS, Attempt, Request, Solution, solutions
from jaxmsp.lp.certificate import certify_lp
from jaxmsp.lp.elastic import elastic
from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import Check
from jaxmsp.lp.rays import find_ray
from jaxmsp.lp.scaling import balance
from jaxmsp.model.program import Floats

Verdict = Literal["optimal", "inexact", "infeasible", "unbounded"]


class ProvenLP(NamedTuple):
    """The bounds hold whatever the verdict, and either may be infinite."""

    verdict: Verdict
    lower: float
    upper: float
    rounding: float  # a difference between the bounds that means nothing
    point: Floats  # feasible if `upper` is below infinity
    duals: Floats  # of the rows, behind `lower`; a Farkas ray if rows make the LP infeasible

    @staticmethod
    def nothing_of(lp: LP) -> ProvenLP:
        start = Solution.at_zero(lp)
        return ProvenLP("inexact", -np.inf, np.inf, 0.0, start.point, start.duals)

    def with_solution(self, solution: Solution) -> ProvenLP:
        best, proof = self, solution.proof
        if proof.optimal:
            lower = min(proof.lower, proof.upper)
            return ProvenLP("optimal", lower, proof.upper, proof.rounding, solution.point, solution.duals)
        if proof.lower - proof.rounding > best.lower:
            best = best._replace(lower=proof.lower - proof.rounding, duals=solution.duals)
        if proof.upper + proof.rounding < best.upper:
            best = best._replace(upper=proof.upper + proof.rounding, point=solution.point)
        return best


def solve_lp(lp: LP, check: Check = None, has_optimum: bool = False) -> ProvenLP:
    """`check` is called regularly in this thread, and what it raises ends the solve.

    With `has_optimum` no ray is sought. That search is wholly degenerate, and HiGHS may cycle where it finds none.
    """
    if lp.has_crossed_bounds:
        return ProvenLP.nothing_of(lp)._replace(verdict="infeasible", lower=np.inf)
    request, best = Request(lp, check), ProvenLP.nothing_of(lp).with_solution(Solution.at_zero(lp))
    best = _improved(best, request, FIRST_ATTEMPTS)
    if best.verdict != "optimal" and not has_optimum and (proof := _without_optimum(lp, best, check)):
        return proof
    return _improved(best, request, ATTEMPTS[len(FIRST_ATTEMPTS) :])


def _improved(best: ProvenLP, request: Request, attempts: tuple[Attempt, ...]) -> ProvenLP:
    found = filter(None, solutions(request, attempts))
    while best.verdict != "optimal" and (solution := next(found, None)):
        best = best.with_solution(solution)
    return best


def _without_optimum(lp: LP, best: ProvenLP, check: Check) -> ProvenLP | None:
    """A Farkas ray from the LP of least violation, or a feasible point and an improving ray; else None."""
    point = best.point
    if best.upper == np.inf:
        least = solve_lp(elastic(lp, 1 / balance(lp.matrix)[0]), check, has_optimum=True)
        point = least.point[: len(lp.cost)]
        proof = certify_lp(lp._replace(cost=np.zeros(len(point))), point, least.duals)
        if proof.lower > proof.rounding:
            return ProvenLP("infeasible", np.inf, np.inf, 0.0, point, least.duals)
        if proof.upper == np.inf:
            return None
    if best.lower == -np.inf and find_ray(lp, check) is not None:
        return ProvenLP("unbounded", -np.inf, -np.inf, 0.0, point, best.duals)
    return None
