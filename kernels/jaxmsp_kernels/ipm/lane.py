"""A primal-dual interior-point method for one lane, with Mehrotra's predictor and corrector.

The variables v are the columns y and the rows' activities r, with matrix y - r = 0. Every finite bound and every cut
is an inequality with its own slack and multiplier, so the start need not be feasible. All cuts fold into one block
of the size of the links, which leaves normal equations of the size of the rows. A diagonal quadratic term is allowed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.core.certificates import Accuracy
from jaxmsp_kernels.core.lanes import Candidate, Lane, either, with_dtype
from jaxmsp_kernels.core.tolerances import DUAL_TOLERANCE, ROW_SHARE
from jaxmsp_kernels.linalg.argmax import largest
from jaxmsp_kernels.linalg.indexing import add_from
from jaxmsp_kernels.linalg.matrices import Dense
from jaxmsp_kernels.linalg.saddle import DenseSystem, System, Weights

MOST_ITERATIONS = 120
PATIENCE = 15  # iterations without a better iterate, after which rounding errors have taken over
MARGIN = 0.01  # the method aims this far below the accuracy that will be certified
# An expanded square such as (y - target)^2 leaves its constant outside the lane, where it cancels most of the value.
QUADRATIC_SHARPNESS = 1e3  # so the gap of a quadratic lane counts this many times
SHARP_ITERATIONS = 20  # but no longer than this: a degenerate lane would crawl towards that aim until its cap
SINGLE_ERROR = 1e-3  # how far float32 iterations can go
REFINEMENTS = 1
# Proximal terms on the variables and on the cuts' multipliers. They bound the condition of the Newton system, and
# vanish with the steps.
REGULARISATION = {"float64": (1e-9, 1e-6), "float32": (1e-5, 1e-3)}
TO_BOUNDARY = 0.9995
TOWARDS_CENTRE = 0.01  # of the way, for a warm start
FAR = 1e9  # a bound beyond this is left to the certificate: it would only spoil the start


class Program(NamedTuple):
    """A lane, with its inequalities in one vector: lower bounds, upper bounds, then cuts."""

    cost: Array  # (variables,)
    curvature: Array | None  # (variables,)
    matrix: Any
    system: System
    normals: Array  # (links, cuts)
    sides: Array  # (inequalities,)
    real: Array  # (inequalities,): 1 or 0
    free: Array  # (variables,): 0 where the variable is fixed, else 1
    stiffness: Array  # divides the regularisation of the cuts' multipliers

    @property
    def columns(self) -> int:
        return len(self.cost) - self.matrix.shape[0]

    def curved(self, v: Any) -> Any:
        return 0.0 if self.curvature is None else self.curvature * v

    def equations(self, v: Array) -> Array:
        return self.matrix.times(v[: self.columns]) - v[self.columns :]

    def equations_transposed(self, duals: Array) -> Array:
        return jnp.concatenate([self.matrix.transposed_times(duals), -duals])

    def inequalities(self, v: Array) -> Array:
        links = v[self.columns - len(self.normals) : self.columns]
        return jnp.concatenate([v, -v, links @ self.normals])

    def inequalities_transposed(self, weights: Array) -> Array:
        below, above, cuts = self.split(weights)
        return add_from(below - above, self.columns - len(self.normals), Dense(self.normals).times(cuts))

    def split(self, weights: Array) -> tuple[Array, Array, Array]:
        size = len(self.cost)
        return weights[:size], weights[size : 2 * size], weights[2 * size :]


class Point(NamedTuple):
    v: Array
    duals: Array  # (rows,)
    slacks: Array  # (inequalities,): 1 where the inequality is not real
    multipliers: Array  # (inequalities,): 0 where it is not


class Residuals(NamedTuple):
    dual: Array
    equations: Array
    inequalities: Array


class Solution(NamedTuple):
    """The part of a point that another lane can start from, whatever its cuts."""

    v: Array
    duals: Array
    on_bounds: Array  # (2 * variables,): the multipliers of the lower and the upper bounds


class Found(NamedTuple):
    """The best iterate."""

    candidate: Candidate
    multipliers: Array  # (cuts,)
    error: Array  # relative
    solution: Solution


def solve(
    lane: Lane,
    cuts: Array,
    accuracy: Accuracy,
    single: bool = False,
    sharpness: float = 1.0,
    stored: Solution | None = None,
    warm: Any = True,
    stiffness: float = 1.0,
    system: System = DenseSystem(),
) -> Found:
    """Minimise the lane's cost under `cuts` (links + 1, cuts), from near a `stored` solution if `warm`.

    With `single`, the first iterations are in float32. The gap counts `sharpness` times in the error.
    """
    sizes = jnp.abs(cuts[:-1]).max(axis=0)
    program, point = _program(lane, cuts / jnp.where(sizes > 0, sizes, 1)[None, :], stiffness, system)
    if stored is not None:
        point = either(warm, _near(program, stored, point), point)
    rough_iterations = jnp.int32(0)
    if single:
        rough, _, rough_iterations = _iterate(*with_dtype((program, point), jnp.float32), SINGLE_ERROR, 1.0)
        moved = with_dtype(rough, jnp.float64)
        point = moved._replace(v=jnp.where(program.free > 0, moved.v, point.v))
    point, error, iterations = _iterate(program, point, MARGIN * accuracy.gap, accuracy.unit, sharpness)

    y, multipliers = point.v[: program.columns], program.split(point.multipliers)[2] / jnp.where(sizes > 0, sizes, 1)
    shortfall = (cuts[-1] - y[-len(program.normals) :] @ cuts[:-1]).max()
    candidate = Candidate(y, point.duals, Dense(cuts).times(multipliers), shortfall, rough_iterations + iterations)
    return Found(candidate, multipliers, error, Solution(point.v, point.duals, point.multipliers[: 2 * len(point.v)]))


def _program(lane: Lane, cuts: Array, stiffness: float, system: System) -> tuple[Program, Point]:
    """The lane as the method sees it, and a start that is well centred and on the scale of the data."""
    rows = len(lane.row_lower)
    lower, upper = jnp.concatenate([lane.lower, lane.row_lower]), jnp.concatenate([lane.upper, lane.row_upper])
    free = upper > lower
    real = jnp.concatenate([free & (lower > -FAR), free & (upper < FAR), jnp.abs(cuts[:-1]).max(axis=0) > 0])
    sides = jnp.where(real, jnp.concatenate([lower, -upper, cuts[-1]]), 0)
    cost = jnp.pad(lane.cost, (0, rows))
    curved = None if lane.curvature is None else jnp.pad(lane.curvature, (0, rows))
    factors = (jnp.asarray(part, cost.dtype) for part in (real, free, stiffness))
    program = Program(cost, curved, lane.matrix, system, cuts[:-1], sides, *factors)

    inset = jnp.minimum((upper - lower) / 2, 1)
    v = jnp.clip(0, lower + inset, upper - inset)
    slacks = program.inequalities(v) - sides
    infeasibility = jnp.maximum(jnp.abs(program.equations(v)).max(), jnp.where(real, -slacks, 0).max())
    slacks = jnp.where(real, jnp.maximum(slacks, 1 + infeasibility), 1)
    product = (1 + infeasibility) * (1 + jnp.abs(cost).mean())
    return program, Point(v, jnp.zeros(rows, cost.dtype), slacks, program.real * product / slacks)


def _near(program: Program, stored: Solution, centre: Point) -> Point:
    """A stored solution, moved a little towards the centre so that it is interior (Skajaa, Andersen and Ye, 2013)."""
    v = jnp.where(program.free > 0, stored.v, centre.v)
    slacks = jnp.maximum(program.inequalities(v) - program.sides, 0)
    nearness = program.split(program.real / (slacks + TOWARDS_CENTRE) ** 2)[2]
    on_cuts = nearness / jnp.maximum(nearness @ program.normals[-1], 1e-300)  # the total has a cost of 1
    edge = Point(
        v, stored.duals, jnp.where(program.real > 0, slacks, 1), program.real * jnp.append(stored.on_bounds, on_cuts)
    )
    return jax.tree.map(lambda at_edge, inside: at_edge + TOWARDS_CENTRE * (inside - at_edge), edge, centre)


def _iterate(
    program: Program, start: Point, target: Array | float, unit: Array | float, sharpness: float = 1.0
) -> tuple[Point, Array, Array]:
    """The best iterate, its error, and the number of iterations."""

    def going(carried: tuple) -> Array:
        _, _, error, iteration, best_iteration = carried
        return (error > target) & (iteration < MOST_ITERATIONS) & (iteration < best_iteration + PATIENCE)

    def step(carried: tuple) -> tuple:
        point, best, best_error, iteration, best_iteration = carried
        residuals = _residuals(program, point)
        sharp = sharpness if sharpness == 1 else jnp.where(iteration < SHARP_ITERATIONS, sharpness, 1.0)
        error = _error(program, point, residuals, unit, sharp)
        better = error < best_error  # never for a NaN
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), point, best)
        point = lax.cond(error > target, lambda: _advance(program, point, residuals), lambda: point)
        progress = better | (best_error > 1e-4)  # far from the end, the error may well rise for a while
        return (
            point,
            best,
            jnp.where(better, error, best_error),
            iteration + 1,
            jnp.where(progress, iteration, best_iteration),
        )

    first = start, start, jnp.array(jnp.inf, start.v.dtype), jnp.int32(0), jnp.int32(0)
    with jax.named_scope("iterations"):
        _, best, error, iterations, _ = lax.while_loop(going, step, first)
    return best, error, iterations


def _residuals(program: Program, point: Point) -> Residuals:
    gradient = program.cost + program.curved(point.v)
    pushes = program.equations_transposed(point.duals) + program.inequalities_transposed(point.multipliers)
    inequalities = program.inequalities(point.v) - program.sides - point.slacks
    return Residuals(program.free * (gradient - pushes), program.equations(point.v), program.real * inequalities)


def _error(
    program: Program, point: Point, residuals: Residuals, unit: Array | float, sharpness: Array | float
) -> Array:
    """The largest of the relative gap and the residuals."""
    value = (program.cost * point.v).sum()
    gap = (point.multipliers * (point.slacks + jnp.abs(residuals.inequalities))).sum()
    gap += jnp.abs(point.duals * residuals.equations).sum()
    primal = jnp.abs(residuals.equations) / (1 + jnp.abs(point.v[program.columns :]))
    bounds = jnp.abs(residuals.inequalities) / (1 + jnp.abs(program.sides))
    dual = jnp.abs(residuals.dual) / (1 + 1e-4 * jnp.abs(program.cost))
    return jnp.stack([sharpness * gap / (unit + jnp.abs(value)), largest(primal), largest(bounds), largest(dual)]).max()


def _advance(program: Program, point: Point, residuals: Residuals) -> Point:
    """One predictor and corrector step."""
    direction = _newton(program, point, residuals)
    products = point.slacks * point.multipliers
    predictor, pushes = direction(products, jax.tree.map(jnp.zeros_like, (point, point.v)))
    predicted = _moved(program, point, predictor, 1.0)
    centring = ((predicted.slacks * predicted.multipliers).sum() / products.sum()) ** 3
    target = jnp.clip(centring, 1e-6, 1) * products.sum() / program.real.sum()
    products += predictor.slacks * predictor.multipliers - target * program.real
    corrector, _ = lax.fori_loop(0, 1 + REFINEMENTS, lambda _, guess: direction(products, guess), (predictor, pushes))
    return _moved(program, point, corrector, TO_BOUNDARY)


def _moved(program: Program, point: Point, direction: Point, share: float) -> Point:
    """The point after that `share` of the way to the boundary, or after a full step if that is shorter."""
    primal = 1 / jnp.maximum(largest(-direction.slacks / point.slacks) / share, 1)
    dual = 1 / jnp.maximum(largest(-direction.multipliers / (point.multipliers + 1 - program.real)) / share, 1)
    if program.curvature is not None:  # then the dual residual depends on both steps
        primal = dual = jnp.minimum(primal, dual)
    steps = primal, dual, primal, dual
    return Point(*(part + step * change for part, step, change in zip(point, steps, direction)))


Direction = tuple[Point, Array]  # with the push of its duals on the variables


def _newton(program: Program, point: Point, residuals: Residuals) -> Callable[[Array, Direction], Direction]:
    """Factor the Newton system. The function returned gives the direction that removes the given products.

    It solves for what a guess leaves of the residuals, which undoes the guess's rounding errors.
    """
    regularisation, softness = REGULARISATION[point.v.dtype.name]
    columns, first_cut = program.columns, 2 * len(point.v)
    on_cuts = point.multipliers[first_cut:]
    give = softness / program.stiffness / (1 + on_cuts)  # a feasibility cut may need a huge multiplier
    yields = 1 / add_from(point.slacks, first_cut, give * on_cuts)
    weights = point.multipliers * yields
    below, above, of_cuts = program.split(weights)
    diagonal = below + above + program.curved(1.0) + regularisation
    free_normals = program.free[columns - len(program.normals) : columns, None] * program.normals
    of_rows = program.free[columns:] / diagonal[columns:]
    block = Dense(free_normals).gram(of_cuts)
    saddle = program.system.factored(
        program.matrix, Weights(program.free[:columns], diagonal[:columns], block, of_rows + regularisation / 100)
    )

    def direction(products: Array, guess: Direction) -> Direction:
        (v, duals, _, _), pushes = guess
        pull = -products * yields - weights * residuals.inequalities
        force = pushes + program.inequalities_transposed(pull - weights * program.inequalities(v))
        force -= residuals.dual + program.curved(v)
        activities = v[columns:] + of_rows * force[columns:]
        found = program.system.solve(
            program.matrix, saddle, force[:columns], activities - residuals.equations, v[:columns]
        )
        v = jnp.concatenate([found.point, activities - of_rows * found.duals])
        moves = program.inequalities(v)
        multipliers = pull - weights * moves
        slacks = add_from(residuals.inequalities + program.real * moves, first_cut, give * multipliers[first_cut:])
        return Point(v, duals + found.duals, slacks, multipliers), pushes + jnp.append(found.pushes, -found.duals)

    return direction
