"""A primal-dual interior-point method for one lane. A diagonal quadratic term is allowed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.core.certificates import Accuracy
from jaxmsp_kernels.core.lanes import Candidate, Lane, either, with_dtype
from jaxmsp_kernels.core.tolerances import DUAL_TOLERANCE, KIND_RATIO, NOISE, ROW_SHARE, SOLVER_RANGE
from jaxmsp_kernels.ipm.newton import Newton, advance
from jaxmsp_kernels.ipm.program import Inequalities, Point, Program, Residuals, Solution
from jaxmsp_kernels.linalg.argmax import largest
from jaxmsp_kernels.linalg.matrices import Dense
from jaxmsp_kernels.linalg.saddle import System

MOST_ITERATIONS = 120
PATIENCE = 15  # iterations without a better iterate, after which rounding errors have taken over
NEAR_THE_END = 1e-4  # an error above this may well rise for a while
MARGIN = 0.5  # the method aims this far below the accuracy that will be certified
CURVED_SHARPNESS = 50  # a point on a parabola is only as accurate as the root of its gap, which counts so many times
SHARP_ITERATIONS = 20  # a sharper aim holds no longer than this: a degenerate lane would crawl towards it until its cap
SINGLE_ERROR = 1e-3  # how far float32 iterations can go


class Settings(NamedTuple):
    single: bool = False  # whether the first iterations are in float32
    sharpness: float = 1.0  # at first the gap counts so many times more
    stiffness: float = 1.0  # divides the regularisation of the cuts' multipliers


class Start(NamedTuple):
    wide: Any = True  # as `Program.centre` takes it
    stored: Solution | None = None
    share: Any = 1.0  # of the way from the stored solution to the centre


class Found(NamedTuple):
    """The best iterate."""

    candidate: Candidate
    multipliers: Array  # (cuts,)
    error: Array  # relative
    solution: Solution


# From a program and a start to the best iterate, its error, and the number of iterations.
Method = Callable[[Program, Point, Accuracy, Settings], tuple[Point, Array, Array]]


def solve(
    method: Method, lane: Lane, cuts: Array, system: System, accuracy: Accuracy, settings: Settings, start: Start
) -> Found:
    """Minimise the lane's cost under `cuts` (links + 1, cuts)."""
    sizes = jnp.abs(cuts[:-1]).max(axis=0)
    sizes = jnp.where(sizes > 0, sizes, 1)
    program = Program.of(lane, cuts / sizes[None, :], system)
    point = program.centre(start.wide)
    if start.stored is not None:
        point = either(start.share < 1, program.near(start.stored, point, start.share), point)
    rough_iterations = jnp.int32(0)
    if settings.single:
        loose = Accuracy(SINGLE_ERROR, 1.0, 1 / ROW_SHARE, SINGLE_ERROR / DUAL_TOLERANCE)
        rough, _, rough_iterations = method(*with_dtype((program, point), jnp.float32), loose, Settings())
        moved = with_dtype(rough, jnp.float64)
        point = moved._replace(v=jnp.where(program.free > 0, moved.v, point.v))
    point, error, iterations = method(program, point, accuracy, settings)

    y, multipliers = point.v[: program.columns], point.multipliers.cuts / sizes
    shortfall = (cuts[-1] - y[program.links] @ cuts[:-1]).max()
    candidate = Candidate(y, point.duals, Dense(cuts).times(multipliers), shortfall, rough_iterations + iterations)
    return Found(candidate, multipliers, error, Solution(point.v, point.duals, point.multipliers.bounds))


class _Course(NamedTuple):
    point: Point
    best: Point
    error: Array  # of the best
    iteration: Array
    last_gain: Array  # the iteration


def iterate(program: Program, start: Point, accuracy: Accuracy, settings: Settings) -> tuple[Point, Array, Array]:
    """The best iterate, its error, and the number of iterations."""
    target = MARGIN * accuracy.gap

    def going(course: _Course) -> Array:
        has_time = course.iteration < jnp.minimum(course.last_gain + PATIENCE, MOST_ITERATIONS)
        return (course.error > target) & has_time & ~is_running_away(program, course.point)

    def step(course: _Course) -> _Course:
        point, residuals = course.point, program.residuals(course.point)
        sharpness = jnp.where(course.iteration < SHARP_ITERATIONS, settings.sharpness, 1.0)
        error = error_of(program, point, residuals, accuracy, sharpness)
        better = error < course.error  # never for a NaN
        best, least = either(better, (point, error), (course.best, course.error))
        point = lax.cond(
            error > target,
            lambda: advance(program, point, Newton(program, point, residuals, settings.stiffness)),
            lambda: point,
        )
        last_gain = jnp.where(better | (course.error > NEAR_THE_END), course.iteration, course.last_gain)
        return _Course(point, best, least, course.iteration + 1, last_gain)

    first = _Course(start, start, jnp.array(jnp.inf, start.v.dtype), jnp.int32(0), jnp.int32(0))
    with jax.named_scope("iterations"):
        end = lax.while_loop(going, step, first)
    return end.best, end.error, end.iteration


def is_running_away(program: Program, point: Point) -> Array:
    """The duals of an infeasible lane grow without end, or are no numbers."""
    return ~(largest(jnp.abs(point.duals)) < SOLVER_RANGE * (1 + largest(jnp.abs(program.cost))))


def error_of(program: Program, point: Point, residuals: Residuals, accuracy: Accuracy, sharpness: Array) -> Array:
    """The least gap at which the point should get its certificate."""
    prices = program.prices(residuals.reduced)
    charged = Inequalities(prices, point.multipliers.cuts).where(program.real)
    gap = (charged * (point.slacks + abs(residuals.inequalities))).sum()
    gap += jnp.abs(point.duals * residuals.equations).sum()
    gap *= sharpness * (1 if program.curvature is None else CURVED_SHARPNESS)
    value = (program.cost * point.v).sum()

    rows = largest(jnp.abs(residuals.equations) / (accuracy.least_value + jnp.abs(point.v[program.columns :])))
    bounds = (abs(residuals.inequalities) / (abs(program.sides) + accuracy.least_value)).largest()
    magnified = jnp.maximum(largest(jnp.abs(point.v[: program.columns - 1])) / KIND_RATIO, 1)
    noise = DUAL_TOLERANCE * accuracy.least_cost / magnified + NOISE * jnp.abs(program.cost)
    open_ended = largest((prices - charged.bounds) / noise[None, :])  # these prices have no bound to be charged at
    errors = gap / (accuracy.unit + jnp.abs(value)), jnp.maximum(rows, bounds) / ROW_SHARE, open_ended * accuracy.gap
    return jnp.stack(errors).max()
