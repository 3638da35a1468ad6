"""One sparse LP of any scale, solved in HiGHS until its certificate holds.

HiGHS's tolerances are absolute, so one solve sees only the largest data. Iterative refinement (Gleixner, Steffy and
Wolter) moves the LP to the last point and duals, magnifies what is still wrong, and solves again from the same basis.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from jaxmsp.lp.certificate import ROUNDING, Certificate, certify_lp, cheapest
from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import Status, new_highs, run_watched, set_vectors
from jaxmsp.lp.scaling import balance
from jaxmsp.model.program import Floats

REFINEMENTS = 12  # each gains about nine digits
FAR = 1e9  # times what is being corrected; HiGHS's simplex loses its accuracy on larger costs and bounds
NOISE = 1e-12  # of a correction, whose size is 1
ATTEMPTS: tuple[tuple[bool, dict[str, Any]], ...] = (  # whether to equilibrate, and HiGHS's options
    (True, {}),
    (False, {}),
    (True, {"simplex_strategy": 4}),  # the primal method
    (True, {"solver": "ipm"}),
    (True, {"presolve": "on"}),  # last, because nothing can interrupt it
)
Verdict = Literal["optimal", "inexact", "infeasible", "unbounded"]


class ProvenLP(NamedTuple):
    """The bounds hold whatever the verdict, and either may be infinite."""

    verdict: Verdict
    lower: float
    upper: float
    rounding: float  # a difference between the bounds that means nothing
    point: Floats  # feasible if `upper` is below infinity
    duals: Floats  # of the rows, behind `lower`; a Farkas ray if rows make the LP infeasible


def solve_lp(lp: LP, check: Callable[[], None] | None = None, has_optimum: bool = False) -> ProvenLP:
    """`check` is called regularly in this thread, and what it raises ends the solve.

    With `has_optimum` no ray is sought. That search is wholly degenerate, and HiGHS may cycle where it finds none.
    """
    best = _unsolved(lp)
    for lower, upper in ((lp.lower, lp.upper), (lp.row_lower, lp.row_upper)):
        if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            return best._replace(verdict="infeasible", lower=np.inf)
    for attempt, best in enumerate(_attempts(lp, check)):
        in_doubt = attempt == 0 and best.verdict != "optimal" and not has_optimum
        if in_doubt and (proof := _without_optimum(lp, best, check)):
            return proof
    return best


def _unsolved(lp: LP) -> ProvenLP:
    point = np.clip(np.zeros(len(lp.cost)), lp.lower, lp.upper)
    return ProvenLP("inexact", -np.inf, np.inf, 0.0, point, np.zeros(len(lp.row_lower)))


def _attempts(lp: LP, check: Callable[[], None] | None) -> Iterator[ProvenLP]:
    """The best bounds after each attempt, until one proves the optimum."""
    best = _unsolved(lp)
    for equilibrate, options in ATTEMPTS:
        for point, duals, proof in _refinements(lp, equilibrate, options, check):
            if proof.optimal:
                yield ProvenLP("optimal", min(proof.lower, proof.upper), proof.upper, proof.rounding, point, duals)
                return
            if proof.lower - proof.rounding > best.lower:
                best = best._replace(lower=proof.lower - proof.rounding, duals=duals)
            if proof.upper + proof.rounding < best.upper:
                best = best._replace(upper=proof.upper + proof.rounding, point=point)
        yield best


def _without_optimum(lp: LP, best: ProvenLP, check: Callable[[], None] | None) -> ProvenLP | None:
    """A Farkas ray from the LP of least violation, or a feasible point and an improving ray; else None."""
    (height, width), point = lp.matrix.shape, best.point
    if best.upper == np.inf:
        slacks, zeros = sparse.diags_array(1 / balance(lp.matrix)[0]), np.zeros(2 * height)
        elastic = lp._replace(
            cost=np.append(np.zeros(width), zeros + 1),
            lower=np.append(lp.lower, zeros),
            upper=np.append(lp.upper, zeros + np.inf),
            matrix=sparse.hstack([lp.matrix, slacks, -slacks], format="csr"),
        )
        *_, least = _attempts(elastic, check)
        point = least.point[:width]
        proof = certify_lp(lp._replace(cost=np.zeros(width)), point, least.duals)
        if proof.lower > proof.rounding:
            return ProvenLP("infeasible", np.inf, np.inf, 0.0, point, least.duals)
        if proof.upper == np.inf:
            return None
    if best.lower > -np.inf:
        return None
    units = balance(lp.matrix)[1]
    box = np.where(np.isinf(lp.lower), -units, 0.0), np.where(np.isinf(lp.upper), units, 0.0)
    row_lower, row_upper = (np.where(np.isinf(side), side, 0.0) for side in (lp.row_lower, lp.row_upper))
    *_, ray = _attempts(LP(lp.cost, *box, lp.matrix, row_lower, row_upper), check)
    if ray.upper < -ray.rounding:
        return ProvenLP("unbounded", -np.inf, -np.inf, 0.0, point, best.duals)
    return None


def _refinements(
    lp: LP, equilibrate: bool, options: dict[str, Any], check: Callable[[], None] | None
) -> Iterator[tuple[Floats, Floats, Certificate]]:
    """Ever better points and duals. HiGHS gets a slack column for each row, whose cost is the row's dual so far."""
    height, width = lp.matrix.shape
    row_factors, column_units = balance(lp.matrix) if equilibrate else (np.ones(height), np.ones(width))
    row_units = 1 / row_factors
    units = np.append(column_units, row_units)
    scaled = sparse.diags_array(1 / row_units) @ lp.matrix @ sparse.diags_array(column_units)
    matrix, zeros = sparse.hstack([scaled, -sparse.eye_array(height)]), np.zeros(height + width)
    highs = new_highs(zeros, zeros, zeros, matrix, zeros[:height], zeros[:height], **options)
    lower, upper = np.append(lp.lower, lp.row_lower), np.append(lp.upper, lp.row_upper)
    point, duals = _unsolved(lp)[-2:]
    proof = certify_lp(lp, point, duals)
    yield point, duals, proof
    for _ in range(REFINEMENTS):
        values = np.append(point, proof.activity)
        cost, below, above = np.append(proof.reduced, duals) * units, (lower - values) / units, (upper - values) / units
        distances = np.abs(cheapest(cost, below, above, zeros))
        step = _power_of_two(np.maximum(below, -above).max(initial=0)) or _power_of_two(_least(distances)) or 1.0
        price = _power_of_two(np.abs(cost[distances > 0]).max(initial=0)) or _power_of_two(_least(cost)) or 1.0
        for _ in range(REFINEMENTS):
            near = np.where(below < -FAR * step, -np.inf, below), np.where(above > FAR * step, np.inf, above)
            set_vectors(highs, np.clip(cost / price, -FAR, FAR), near[0] / step, near[1] / step)
            if options.get("solver") == "ipm":
                highs.clearSolver()  # with the basis of an earlier run, HiGHS 1.16 has corrupted the heap
            status = run_watched(highs, check)
            hidden = _least(np.append(below[near[0] != below], above[near[1] != above]))
            if status == Status.kOptimal or not hidden:
                break
            step = _power_of_two(hidden)  # a distant bound may be what holds the optimum
        if status != Status.kOptimal:
            return
        solution = highs.getSolution()
        moves = np.array(solution.col_value[:width])
        point = np.clip(_corrected(point, moves, step * column_units), lp.lower, lp.upper)
        for bound, offset in ((lp.lower, below), (lp.upper, above)):
            point = np.where(moves == offset[:width] / step, bound, point)
        duals = _corrected(duals, np.array(solution.row_dual), price / row_units)
        duals[np.isinf(cheapest(duals, lp.row_lower, lp.row_upper, zeros[:height]))] = 0
        proof = certify_lp(lp, point, duals)
        yield point, duals, proof


def _corrected(values: Floats, correction: Floats, units: Floats) -> Floats:
    """Exact zeros stay and come back: a row whose terms are all noise could never be met against its own terms."""
    moved = values + np.where(np.abs(correction) > NOISE, correction, 0.0) * units
    return np.where(np.abs(moved) > ROUNDING * np.abs(values), moved, 0.0)


def _least(values: Floats) -> float:
    """The least finite nonzero size, or 0 if there is none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(sizes.min()) if len(sizes) else 0.0


def _power_of_two(size: float) -> float:
    return float(np.exp2(np.round(np.log2(size)))) if size > 0 else 0.0
