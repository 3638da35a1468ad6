"""The proof that a lane is solved, from the lane's own data in float64, whoever solved it.

The functions work along the last axis, on one lane in JAX and on a batch of lanes in NumPy.
"""

from typing import Any, NamedTuple

from jaxmsp_kernels.core.lanes import Candidate, Lane
from jaxmsp_kernels.core.tolerances import (
    BOUND_ERROR,
    DUAL_TOLERANCE,
    KIND_RATIO,
    LAST_PLACES,
    LOOSE_RATIO,
    NOISE,
    ROUNDING,
    ROW_SHARE,
    TIE,
)


class Accuracy(NamedTuple):
    """A lane is solved when its primal and dual values differ by at most `gap` times (`unit` + |value|).

    Absolute tolerances shrink with the last two, so that they cannot hide a stage's smallest data.
    """

    gap: Any
    unit: Any
    least_value: Any = 1.0
    least_cost: Any = 1.0


class Certificate(NamedTuple):
    solved: Any
    feasible: Any  # whether the point satisfies the rows
    bound: Any  # at most the LP's optimum, whether it is solved or not; -inf if the duals are infeasible
    point: Any  # inside its bounds
    duals: Any  # with the signs that the rows allow
    penalty: Any  # what the point saves by missing its rows, at the duals' prices


class Rows(NamedTuple):
    """Some rows at a point. This is the one test of whether a point meets its rows."""

    activity: Any
    terms: Any  # the summed sizes of what each activity adds up
    lower: Any
    upper: Any

    @property
    def misses(self) -> Any:
        xp = self.activity.__array_namespace__()
        return xp.maximum(xp.maximum(self.lower - self.activity, self.activity - self.upper), 0)

    def are_met(self, share: float, room: Any = 0.0) -> Any:
        """Each row may miss by `room` and a `share` of its own terms, so a large row cannot hide a small one."""
        return (self.misses <= room + share * self.terms).all(axis=-1)


def rows_at(lane: Lane, point: Any) -> Rows:
    terms = lane.matrix.magnitudes().times(abs(point))
    return Rows(lane.matrix.times(point), terms, lane.row_lower, lane.row_upper)


def certify(lane: Lane, candidate: Candidate, accuracy: Accuracy) -> Certificate:
    xp = candidate.point.__array_namespace__()
    point = xp.minimum(xp.maximum(candidate.point, lane.lower), lane.upper)
    bound, duals, size = lagrangian_bound(lane, candidate._replace(point=point), accuracy.least_cost)
    rows = rows_at(lane, point)
    penalty = (xp.abs(duals) * rows.misses).sum(axis=-1)
    gap = xp.abs(lane.costs_at(point).sum(axis=-1) + penalty - bound) + xp.maximum(candidate.shortfall, 0)
    closed = gap <= accuracy.gap * (accuracy.unit + xp.abs(bound)) + ROUNDING * size
    closed &= ROUNDING * size <= BOUND_ERROR * (1 + xp.abs(bound))  # steeper duals prove too little
    feasible = rows.are_met(10 * ROUNDING, ROW_SHARE * accuracy.gap * (accuracy.least_value + xp.abs(rows.activity)))
    feasible &= (point >= lane.lower - ROUNDING * xp.abs(point)).all(axis=-1)
    return Certificate(
        xp.isfinite(bound) & closed & feasible, feasible, bound - LAST_PLACES * size, point, duals, penalty
    )


def lagrangian_bound(lane: Lane, candidate: Candidate, least_cost: Any = 1.0) -> tuple[Any, Any, Any]:
    """The least value of the Lagrangian over all bounds, the duals that give it, and the size of its terms.

    The bound holds for any duals, and is affine in the incoming state. So a poor candidate gives a weak cut, never a
    wrong one. Every reduced cost is charged at the bound that it points to. Only where that bound is infinite, or as
    good as that, and the reduced cost is noise beside its own terms, is it charged at the point. A curved
    column is charged at the lowest point of its parabola within its bounds, which needs no tolerance.
    """
    xp = candidate.duals.__array_namespace__()
    side = xp.where(candidate.duals > 0, lane.row_lower, lane.row_upper)
    duals = xp.where(xp.isfinite(side), candidate.duals, 0)
    row_terms = duals * xp.where(xp.isfinite(side), side, 0)

    on_links, height = candidate.cut[..., :-1], candidate.cut[..., -1]
    others = xp.zeros((*on_links.shape[:-1], lane.cost.shape[-1] - on_links.shape[-1]))
    pull = xp.concatenate([others, on_links], axis=-1)
    reduced = lane.cost - lane.matrix.transposed_times(duals) - pull
    terms = xp.abs(lane.cost) + lane.matrix.magnitudes().transposed_times(xp.abs(duals)) + xp.abs(pull)
    largest = xp.abs(candidate.point[..., :-1]).max(axis=-1, keepdims=True, initial=KIND_RATIO)
    noise = DUAL_TOLERANCE * least_cost * KIND_RATIO / largest + NOISE * terms  # huge values magnify it
    corner = xp.where(reduced > 0, lane.lower, lane.upper)
    near = xp.abs(corner) <= LOOSE_RATIO * (1 + xp.abs(candidate.point))
    column_terms = reduced * xp.where((xp.abs(reduced) <= noise) & ~near, candidate.point, corner)
    if lane.curvature is not None:
        curved = lane.curvature > 0
        lowest = xp.minimum(xp.maximum(-reduced / xp.where(curved, lane.curvature, 1), lane.lower), lane.upper)
        column_terms = xp.where(curved, (reduced + lane.curvature * lowest / 2) * lowest, column_terms)

    bound = row_terms.sum(axis=-1) + column_terms.sum(axis=-1) + height
    return bound, duals, xp.abs(row_terms).sum(axis=-1) + xp.abs(column_terms).sum(axis=-1) + xp.abs(height)


def are_tied(reduced: Any, cost: Any, duals: Any, accuracy: Accuracy) -> Any:
    """Which variables can move from an optimal vertex at no cost. Every solver that decides uses this one test."""
    xp = reduced.__array_namespace__()
    return xp.abs(reduced) <= TIE * (accuracy.least_cost + xp.abs(cost)) + ROUNDING * xp.abs(duals).max()
