"""An LP in which some columns are the squares of others, solved as a sequence of LPs over tangents.

It is slower than HiGHS's QP solver, but each LP is certified at any scale, and a square may stand in a row.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from jaxmsp.lp.attempts import Solution, Solutions
from jaxmsp.lp.exact import ProvenLP, solve_lp
from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import Check, new_highs, optimum
from jaxmsp.lp.rays import find_ray, held_still
from jaxmsp.model.program import Floats, Ints
from jaxmsp_kernels.core.tolerances import LP_GAP, ROUNDING, SQUARE_RESOLUTION, SQUARE_WEIGHT

MOST_ROUNDS = 100  # each divides the gap by about 16
WIDENING = 1024  # of the outermost tangents, while the LP is unbounded
NEIGHBOURHOOD = 64  # distances to the nearest tangent, beyond which an idle tangent is dropped


def quadratic_solutions(lp: LP, curvature: Floats, check: Check = None) -> Solutions:
    """For the objective cost'y + y'diag(curvature)y / 2: the answer of HiGHS's QP solver, and then that of tangents."""
    if solution := qp_solution(lp, curvature, check):
        yield solution
    proven = solve_squares(*with_squares(lp, curvature), check=check)
    yield None if proven.verdict == "unbounded" else Solution(lp, proven.point[: len(curvature)], proven.duals)


def qp_solution(lp: LP, curvature: Floats, check: Check = None) -> Solution | None:
    found = optimum(new_highs(lp, curvature), check)
    return None if found is None else Solution(lp, np.clip(found[0], lp.lower, lp.upper), found[1])


def with_squares(lp: LP, curvature: Floats) -> tuple[LP, Ints, Ints]:
    """The arguments of `solve_squares` for that objective."""
    roots = np.flatnonzero(curvature)
    return lp.with_columns(curvature[roots] / 2), roots, len(lp.cost) + np.arange(len(roots))


def solve_squares(lp: LP, roots: Ints, squares: Ints, constant: float = 0.0, check: Check = None) -> ProvenLP:
    """Minimise with each of the columns `squares` at least the square of its column among `roots`.

    Raising a square must never lower the objective or make the LP infeasible. The gap is relative to the objective
    plus `constant`, which the bounds leave out.
    """
    height, count = len(lp.row_lower), len(roots)
    owners, touching, reach = np.empty(0, np.int64), np.empty(0), 1 / WIDENING
    prices = np.zeros(len(lp.cost))  # of the squares that stand in rows
    prices[squares] = abs(lp.matrix[:, squares]).sum(axis=0)
    best = ProvenLP.nothing_of(lp)
    for _ in range(MOST_ROUNDS):
        relaxed = _under_tangents(lp, roots[owners], squares[owners], touching)
        outer = solve_lp(relaxed, check, has_optimum=best.upper - best.lower < np.inf)
        if outer.verdict == "infeasible":
            return outer._replace(duals=outer.duals[:height])
        if outer.verdict == "unbounded":
            if len(owners) == 0 and find_ray(held_still(lp, roots), check) is not None:
                return outer
            reach *= WIDENING
            owners = np.append(owners, np.tile(np.arange(count), 2))
            touching = np.append(touching, np.repeat([-reach, reach], count))
            continue
        if outer.lower > best.lower:
            best = best._replace(lower=outer.lower, duals=outer.duals[:height], rounding=outer.rounding)
        if outer.upper == np.inf:
            break
        if prices.any():
            outer = _with_least_squares(relaxed, outer, prices, check)
            upper, point = _within_reach(lp, roots, squares, outer.point, check)
        else:
            point = outer.point.copy()
            point[squares] = point[roots] ** 2
            upper = outer.upper + float(lp.cost @ (point - outer.point))
        if upper < best.upper:
            best = best._replace(upper=upper, point=point)
        rounding = max(best.rounding, ROUNDING * float(np.abs(lp.cost) @ np.abs(best.point)))
        if best.upper - best.lower <= LP_GAP * abs(best.lower + constant) + rounding < np.inf:
            return best._replace(verdict="optimal", lower=min(best.lower, best.upper), rounding=rounding)

        values = outer.point[roots]
        distances = np.sqrt(np.maximum(values**2 - outer.point[squares], 0))  # to the nearest tangent
        wrong = np.flatnonzero(distances > SQUARE_RESOLUTION * np.abs(values))
        if len(wrong) == 0:
            break
        kept = (outer.duals[height:] != 0) | (np.abs(touching - values[owners]) <= NEIGHBOURHOOD * distances[owners])
        kept |= _are_outermost(owners, touching, count)
        owners = np.append(owners[kept], np.tile(wrong, 3))
        touching = np.append(touching[kept], values[wrong] + np.outer([-0.5, 0, 0.5], distances[wrong]))
    return best


def _under_tangents(lp: LP, roots: Ints, squares: Ints, touching: Floats) -> LP:
    """With a row `square >= 2 touching root - touching^2` for each entry of the arguments."""
    rows = np.tile(np.arange(len(roots)), 2)
    entries = np.append(np.ones(len(roots)), -2 * touching), (rows, np.append(squares, roots))
    return lp.with_rows(sparse.csr_array(entries, (len(roots), len(lp.cost))), -(touching**2))


def _with_least_squares(lp: LP, solved: ProvenLP, prices: Floats, check: Check) -> ProvenLP:
    """An optimum that favours small squares, with a dual that is 0 only for the rows that neither LP needs.

    A square in a row that has room, as in an outcome that a risk measure gives no weight, would otherwise wander.
    """
    least = solve_lp(lp._replace(cost=lp.cost + SQUARE_WEIGHT * np.abs(lp.cost).max() * prices), check)
    if not np.isfinite(least.upper):
        return solved
    return solved._replace(point=least.point, duals=np.abs(solved.duals) + np.abs(least.duals))


def _within_reach(lp: LP, roots: Ints, squares: Ints, point: Floats, check: Check) -> tuple[float, Floats]:
    """An upper bound and its point: each square is that of this point's root, and no root may grow."""
    lower, upper, sizes = lp.lower.copy(), lp.upper.copy(), np.abs(point[roots]) * (1 + ROUNDING)
    lower[roots], upper[roots] = np.maximum(lower[roots], -sizes), np.minimum(upper[roots], sizes)
    lower[squares] = upper[squares] = sizes**2
    inner = solve_lp(lp._replace(lower=lower, upper=upper), check)
    return inner.upper, inner.point


def _are_outermost(owners: Ints, touching: Floats, count: int) -> np.ndarray:
    """The tangents that keep the LP bounded."""
    lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(lowest, owners, touching)
    np.maximum.at(highest, owners, touching)
    return (touching == lowest[owners]) | (touching == highest[owners])
