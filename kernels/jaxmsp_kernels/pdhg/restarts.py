"""When PDHG restarts, and how it then balances its primal and dual steps (after Lu, Peng and Yang's cuPDLPx)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmsp_kernels.core.tolerances import LEAST_WAY, WIDEST_WEIGHT
from jaxmsp_kernels.pdhg.halpern import Operator, Pair

SUFFICIENT, NECESSARY, OVERDUE = 0.2, 0.5, 0.36
SMOOTHING = 0.9  # of the logarithm of the primal weight


class Course(NamedTuple):
    """Where each lane stands. The lanes are the last axis."""

    iterate: Pair
    anchor: Pair  # the point of the last restart
    weight: Array  # dual steps are multiplied by it, and primal steps divided
    age: Array  # steps since the last restart
    steps: Array  # since the lane began
    first_error: Array  # of the fixed-point equation, at the last restart
    last_error: Array

    @staticmethod
    def starting(point: Pair, weight: Array) -> "Course":
        zero, unknown = jnp.zeros_like(weight), jnp.full_like(weight, jnp.inf)
        return Course(point, point, weight, zero, zero, unknown, unknown)

    def balanced(self, sizes: Pair) -> Pair:
        return Pair(sizes.primal / self.weight[None, :], sizes.dual * self.weight[None, :])


def after_round(course: Course, operator: Operator, sizes: Pair, last: Pair, stepped: Pair, count: int) -> Course:
    """Restart the lanes whose fixed-point error has fallen enough, has stopped falling, or is overdue."""
    move = jax.tree.map(jnp.subtract, stepped, last)
    primal, dual = _squares(move, sizes)
    cross = 2 * (move.dual * operator.times(move.primal)).sum(axis=0)

    def error(weight: Array) -> Array:
        return jnp.sqrt(jnp.abs(weight * primal + dual / weight + cross))

    now, age, steps = error(course.weight), course.age + count, course.steps + count
    stalled = (now <= NECESSARY * course.first_error) & (now > course.last_error)
    restart = (now <= SUFFICIENT * course.first_error) | stalled | (age >= OVERDUE * steps)

    primal_way, dual_way = _squares(jax.tree.map(jnp.subtract, stepped, course.anchor), sizes)
    measured = (primal_way > LEAST_WAY) & (dual_way > LEAST_WAY)
    wanted = jnp.clip(jnp.sqrt(dual_way / primal_way), course.weight / 100, course.weight * 100)
    weight = jnp.where(measured, course.weight ** (1 - SMOOTHING) * wanted**SMOOTHING, course.weight)
    weight = jnp.clip(weight, 1 / WIDEST_WEIGHT, WIDEST_WEIGHT)
    restarted = Course(stepped, stepped, weight, jnp.zeros_like(age), steps, error(weight), error(weight))
    return choose(restart, restarted, course._replace(iterate=last, age=age, steps=steps, last_error=now))


def choose(lanes: Array, first: Course, second: Course) -> Course:
    """`first` for these lanes, and `second` for the others."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(lanes, a.shape), a, b), first, second)


def _squares(pair: Pair, sizes: Pair) -> tuple[Array, Array]:
    return (pair.primal**2 / sizes.primal).sum(axis=0), (pair.dual**2 / sizes.dual).sum(axis=0)
