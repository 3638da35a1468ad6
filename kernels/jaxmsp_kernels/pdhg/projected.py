"""PDHG whose preconditioner is exact, which is Douglas and Rachford's splitting (O'Connor and Vandenberghe, 2020).

A step projects onto the equations, with a factor that a whole round of steps shares, and then onto the inequalities.
Both projections are in the *central metric*: multiplier over slack, at a point near the central path. The first such
point comes from the nearest lane that the run has solved, and each round leaves the next.

The inequalities are smoothed by a barrier that falls from round to round (as in Lin, Ma, Ye and Zhang, 2021). That
keeps the metric finite, and it makes the point and the duals feasible long before the gap has closed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.core.certificates import Accuracy
from jaxmsp_kernels.core.lanes import Shared, either
from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.ipm import batch
from jaxmsp_kernels.ipm.lane import MARGIN, Settings, error_of, is_running_away
from jaxmsp_kernels.ipm.newton import Direction, Newton
from jaxmsp_kernels.ipm.program import Inequalities, Point, Program
from jaxmsp_kernels.linalg.argmax import largest

ROUND = 20  # steps
MOST_ROUNDS = 50
RELAXATION = 1.8  # 1 is Douglas and Rachford's step, and 2 Peaceman and Rachford's
FALL = 0.1  # of the barrier, after a round that has come near the central path
STEEPEST_MULTIPLIER = 100  # times the largest cost; inequalities give way to it, since a stage may have no interior


class _Course(NamedTuple):
    centre: Point  # the last projection onto the inequalities
    barrier: Array
    best: Point
    error: Array  # of the best
    rounds: Array


def solve(
    plan: Plan, shared: Shared, memory: batch.Memory, requests: Array, answers: Array
) -> tuple[Array, batch.Memory]:
    return batch.solve_by(iterate, plan, shared, memory, requests, answers)


def iterate(program: Program, start: Point, accuracy: Accuracy, settings: Settings) -> tuple[Point, Array, Array]:
    """The best iterate, its error, and the number of steps."""
    dtype = start.v.dtype

    def going(course: _Course) -> Array:
        return (
            (course.error > MARGIN * accuracy.gap)
            & (course.rounds < MOST_ROUNDS)
            & ~is_running_away(program, course.centre)
        )

    def round_(course: _Course) -> _Course:
        centre, found, distances = _steps(program, course.centre, course.barrier, settings)
        error = error_of(program, found, program.residuals(found), accuracy, jnp.ones((), dtype))
        best, error = either(error < course.error, (found, error), (course.best, course.error))
        lower = course.barrier * jnp.clip(MARGIN * accuracy.gap / (2 * error), FALL, 1)
        # Not the mean distance: it would overlook the few cuts, whose metric then swings ever wider.
        barrier = jnp.where(distances.largest() < 1, lower, course.barrier)
        return _Course(centre, barrier, best, error, course.rounds + 1)

    first = _Course(start, program.barrier(start), start, jnp.array(jnp.inf, dtype), jnp.int32(0))
    end = lax.while_loop(going, round_, first)
    return end.best, end.error, ROUND * end.rounds


def _steps(program: Program, centre: Point, barrier: Array, settings: Settings) -> tuple[Point, Point, Inequalities]:
    """One round in the metric of `centre`. Returns the last projections onto the inequalities and onto the equations,
    and the distances between them, in slacks."""
    residuals, slacks, multipliers = program.residuals(centre), centre.slacks, centre.multipliers
    leeway = barrier / (STEEPEST_MULTIPLIER * (1 + largest(jnp.abs(program.cost))))
    residuals = residuals._replace(inequalities=(residuals.inequalities + leeway).where(program.real))
    newton = Newton(program, centre, residuals, settings.stiffness)
    metric = newton.weights.where(program.real, 1)
    smoothing = jax.tree.map(lambda weight: 4 * barrier / weight, metric)

    def onto_inequalities(shadow: Inequalities) -> Inequalities:
        """The slacks that minimise the barrier and the distance from `shadow`."""

        def slack(shadow: Array, smoothing: Array) -> Array:
            far = jnp.sqrt(shadow**2 + smoothing) + jnp.abs(shadow)
            return jnp.where(shadow > 0, far, smoothing / far) / 2

        return jax.tree.map(slack, shadow, smoothing)

    def step(_: Array, last: tuple[Inequalities, Direction]) -> tuple[Inequalities, Direction]:
        shadow, direction = last
        inside = onto_inequalities(shadow)
        fall = multipliers + metric * (slacks - (inside * 2 - shadow))
        direction = newton.solve(direction._replace(fall=fall.where(program.real)))
        return shadow + (slacks + newton.moves(direction) - inside).where(program.real) * RELAXATION, direction

    with jax.named_scope("steps"):
        first = slacks - multipliers / metric, newton.nothing
        shadow, direction = lax.fori_loop(jnp.int32(0), jnp.int32(ROUND), step, first)
    v, duals = centre.v + direction.v, centre.duals + direction.duals
    inside, reached = onto_inequalities(shadow).where(program.real, 1), slacks + newton.moves(direction)
    prices = jax.tree.map(lambda slack: barrier / slack, inside).where(program.real)
    found = Point(v, duals, (reached - leeway).at_least(0), (multipliers + newton.changes(direction)[1]).at_least(0))
    return Point(v, duals, inside, prices), found, abs(reached - inside) / inside
