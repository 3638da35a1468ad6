"""The proof that a lane is solved, from the lane's own data in float64, whoever solved it.

The functions work along the last axis, on one lane in JAX and on a batch of lanes in NumPy.
"""

from typing import Any, NamedTuple

from jaxmsp_kernels.lanes import Candidate, Lane

# All of these apply to the scaled LP, whose typical datum is 1.
ROUNDING = 1e-14  # the error of a sum, relative to its terms
DUAL_TOLERANCE = 5e-9  # the reduced cost that may point along an infinite bound; HiGHS can be held to 1e-9
EXACT = 1e-7  # the relative gap at which a lane counts as solved exactly
FEASIBILITY = 0.1  # the violation of a row that is allowed, as a share of the gap that is


class Accuracy(NamedTuple):
    """A lane is solved when its primal and dual values differ by at most `gap` times (`unit` + |value|)."""

    gap: Any
    unit: Any


class Certificate(NamedTuple):
    solved: Any
    feasible: Any  # whether the point satisfies the rows
    bound: Any  # at most the LP's optimum, whether it is solved or not; -inf if the duals are infeasible
    point: Any  # inside its bounds
    duals: Any  # with the signs that the rows allow
    penalty: Any  # what the point saves by missing its rows, at the duals' prices


def certify(lane: Lane, candidate: Candidate, accuracy: Accuracy) -> Certificate:
    xp = candidate.point.__array_namespace__()
    point = xp.minimum(xp.maximum(candidate.point, lane.lower), lane.upper)
    bound, duals, size = lagrangian_bound(lane, candidate._replace(point=point))
    activity = lane.matrix.times(point)
    violation = xp.maximum(lane.row_lower - activity, activity - lane.row_upper)
    allowed = FEASIBILITY * accuracy.gap * (1 + xp.abs(activity))
    allowed += 10 * ROUNDING * xp.abs(point).max(axis=-1, keepdims=True)
    penalty = (xp.abs(duals) * xp.maximum(violation, 0)).sum(axis=-1)
    gap = xp.abs((lane.cost * point).sum(axis=-1) + penalty - bound) + xp.maximum(candidate.shortfall, 0)
    closed = gap <= accuracy.gap * (accuracy.unit + xp.abs(bound)) + ROUNDING * size
    feasible = (violation <= allowed).all(axis=-1) & (point >= lane.lower - ROUNDING * xp.abs(point)).all(axis=-1)
    return Certificate(xp.isfinite(bound) & closed & feasible, feasible, bound, point, duals, penalty)


def lagrangian_bound(lane: Lane, candidate: Candidate) -> tuple[Any, Any, Any]:
    """The least value of the Lagrangian over all bounds, the duals that give it, and the size of its terms.

    The bound holds for any duals, and is affine in the incoming state. So a poor candidate gives a weak cut, never a
    wrong one.
    """
    xp = candidate.duals.__array_namespace__()
    side = xp.where(candidate.duals > 0, lane.row_lower, lane.row_upper)
    duals = xp.where(xp.isfinite(side), candidate.duals, 0)
    row_terms = duals * xp.where(xp.isfinite(side), side, 0)

    pull, height = candidate.cut[..., :-1], candidate.cut[..., -1]
    others = xp.zeros((*pull.shape[:-1], lane.cost.shape[-1] - pull.shape[-1]))
    reduced = lane.cost - lane.matrix.transposed_times(duals) - xp.concatenate([others, pull], axis=-1)
    corner = xp.where(reduced > 0, lane.lower, lane.upper)
    noise = DUAL_TOLERANCE + 10 * ROUNDING * xp.abs(duals).max(axis=-1, keepdims=True)
    # A reduced cost that is only noise is charged at the point, not at a bound that is infinite or as good as that.
    near = xp.abs(corner) <= 1e6 * (1 + xp.abs(candidate.point))
    negligible = (xp.abs(reduced) <= noise) & ~near
    column_terms = reduced * xp.where(negligible, candidate.point, corner)

    bound = row_terms.sum(axis=-1) + column_terms.sum(axis=-1) + height
    return bound, duals, xp.abs(row_terms).sum(axis=-1) + xp.abs(column_terms).sum(axis=-1) + xp.abs(height)
