"""The Newton system of the central path, and a step of the interior-point method: Mehrotra's predictor and corrector,
and one of Gondzio's correctors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.core.lanes import either
from jaxmsp_kernels.core.tolerances import DOUBLE_REGULARISATION, LEAST_CENTRING, SINGLE_REGULARISATION
from jaxmsp_kernels.ipm.program import Inequalities, Point, Program, Residuals
from jaxmsp_kernels.linalg.matrices import Dense
from jaxmsp_kernels.linalg.saddle import Weights

TO_BOUNDARY = 0.998
SPARE_DUAL = 0.1  # scaled: about so much more than it needs is left in the dual of a pinned row, for each variable
WIDEST_LEEWAY = 1e-3  # scaled: a wider miss changes which bounds are tight, and takes many iterations to undo
NEIGHBOURHOOD = 10  # the factor by which a product may differ from its target before Gondzio's corrector moves it


class Direction(NamedTuple):
    """The slacks and the multipliers follow from these, and are cheaper to compute again than to read."""

    v: Array
    duals: Array
    pushes: Array  # of the duals on the columns
    fall: Inequalities  # what a full step takes from each product of a slack and its multiplier, over the slack


class Newton:
    """The system at one point, factored. All cuts fold into one block of the size of the links, so it does not grow
    with them. Proximal terms on the variables and on the cuts' multipliers bound its condition, and vanish with
    the steps.
    """

    def __init__(self, program: Program, point: Point, residuals: Residuals, stiffness: float) -> None:
        """`stiffness` divides the regularisation of the cuts' multipliers."""
        self._program, self._residuals, columns = program, residuals, program.columns
        regularisation, softness = DOUBLE_REGULARISATION if point.v.dtype == jnp.float64 else SINGLE_REGULARISATION
        slacks, multipliers = point.slacks, point.multipliers
        self._give = softness / stiffness / (1 + multipliers.cuts)  # a feasibility cut may need a huge multiplier
        self.yields = Inequalities(1 / slacks.bounds, 1 / (slacks.cuts + self._give * multipliers.cuts))
        self.weights = multipliers * self.yields
        self.nothing = jax.tree.map(jnp.zeros_like, Direction(point.v, point.duals, point.v[:columns], slacks))

        self._resistance = self.weights.bounds[0] + self.weights.bounds[1] + program.curved(1.0)
        drag = regularisation / (1 + point.v[columns:] ** 2)  # a huge activity must be able to come back in one step
        self._of_rows = program.free[columns:] / (self._resistance[columns:] + drag)
        block = Dense(program.free[program.links, None] * program.normals).gram(self.weights.cuts)
        stiffnesses = self._resistance[:columns] + regularisation
        play = program.matrix.squares().times(program.free[:columns] / stiffnesses) + self._of_rows
        self._leeway = _leeway(program, point, play)
        self._misses = residuals.equations + self._leeway * point.duals
        softnesses = self._of_rows + self._leeway + regularisation / 100
        weights = Weights(program.free[:columns], stiffnesses, block, softnesses)
        self._saddle: Any = program.system.factored(program.matrix, weights)
        held = multipliers - self.weights * residuals.inequalities
        self._unbalanced = held.bounds[0] - held.bounds[1] - residuals.reduced

    def solve(self, guess: Direction) -> Direction:
        """The direction with the `fall` of the guess. It solves for what the guess leaves of the residuals, which also
        undoes the guess's rounding errors."""
        program, columns, (v, duals, pushes, fall) = self._program, self._program.columns, guess
        force = self._unbalanced - fall.bounds[0] + fall.bounds[1] - self._resistance * v
        activities = v[columns:] + self._of_rows * (force[columns:] - duals)
        on_columns = program.with_pull(force[:columns] + pushes, self.changes(guess)[1].cuts)
        sides = activities - self._misses - self._leeway * duals
        found = program.system.solve(program.matrix, self._saddle, on_columns, sides, v[:columns])
        v = jnp.concatenate([found.point, activities - self._of_rows * found.duals])
        return Direction(v, duals + found.duals, pushes + found.pushes, fall)

    def moves(self, direction: Direction) -> Inequalities:
        """From each slack to that which the variables leave after a full step."""
        return self._residuals.inequalities + self._program.inequalities(direction.v).where(self._program.real)

    def changes(self, direction: Direction) -> tuple[Inequalities, Inequalities]:
        """Of the slacks and of the multipliers."""
        moves = self.moves(direction)
        of_multipliers = self.weights * moves * -1 - direction.fall
        return Inequalities(moves.bounds, moves.cuts + self._give * of_multipliers.cuts), of_multipliers


def _leeway(program: Program, point: Point, play: Array) -> Array:
    """By how much each row may miss, for a unit of its dual. `play` is how far that unit moves the row's variables.

    An empty lake or a capacity of 0 pins all variables of a row to their bounds. Then every dual beyond some size is
    optimal, and the central path leads to infinity, which would make the cut a wall. A miss that vanishes with the
    barrier puts a price on that size, so the path ends near the least such dual. Rows with play miss nothing.
    """
    barrier = program.barrier(point)
    is_pinned = jnp.where(program.on_state & (barrier > 0), barrier / (barrier + play * SPARE_DUAL**2), 0)
    return is_pinned * jnp.minimum(barrier / SPARE_DUAL, WIDEST_LEEWAY) / (SPARE_DUAL + jnp.abs(point.duals))


class _Attempt(NamedTuple):
    direction: Direction
    shortness: Array  # the inverses of the longest primal and dual steps, or 0
    target: Array  # of the products

    @property
    def steps(self) -> Array:
        return 1 / jnp.maximum(self.shortness / TO_BOUNDARY, 1)


def advance(program: Program, point: Point, newton: Newton) -> Point:
    """The next iterate."""
    slacks, multipliers, dtype = point.slacks, point.multipliers, point.v.dtype
    products, count = slacks * multipliers, jnp.maximum(program.real.sum(), 1).astype(dtype)

    def shortness(direction: Direction) -> Array:
        (of_slacks, of_multipliers), tiny = newton.changes(direction), float(jnp.finfo(dtype).tiny)
        both = jnp.stack([(of_slacks / slacks * -1).largest(), (of_multipliers / (multipliers + tiny) * -1).largest()])
        return both if program.curvature is None else jnp.full(2, both.max())  # the dual residual depends on both

    def products_after(direction: Direction, steps: Array) -> Inequalities:
        of_slacks, of_multipliers = newton.changes(direction)
        return (slacks + of_slacks * steps[0]) * (multipliers + of_multipliers * steps[1])

    def mehrotra(last: _Attempt, turn: Array) -> tuple[Inequalities, Array]:
        """At turn 0 the predictor, which has no target and nothing to correct."""
        centring = (products_after(last.direction, 1 / jnp.maximum(last.shortness, 1)).sum() / products.sum()) ** 3
        target = turn * jnp.clip(centring, LEAST_CENTRING, 1) * products.sum() / count
        of_slacks, of_multipliers = newton.changes(last.direction)
        return (products + of_slacks * of_multipliers * turn - target).where(program.real) * newton.yields, target

    def gondzio(last: _Attempt, _: Array) -> tuple[Inequalities, Array]:
        """Move the products that a longer step would leave far from their target."""
        hoped = products_after(last.direction, jnp.minimum(1.5 / last.shortness + 0.2, 1))
        least, most = last.target / NEIGHBOURHOOD, last.target * NEIGHBOURHOOD
        excess = (hoped - hoped.at_least(least).at_most(most)).at_most(most)
        return last.direction.fall + excess.where(program.real) * newton.yields, last.target

    def improve(turn: Array, last: _Attempt) -> _Attempt:
        is_early = (turn < 2) & jnp.isfinite(last.target)  # a test of the lane's own costs a GPU no round trip
        fall, target = lax.cond(is_early, mehrotra, gondzio, last, turn.astype(dtype))
        direction = newton.solve(last.direction._replace(fall=fall))
        new = _Attempt(direction, shortness(direction), target)
        return either(is_early | (new.steps.sum() >= last.steps.sum()), new, last)

    first = _Attempt(newton.nothing, jnp.ones(2, dtype), jnp.zeros((), dtype))
    best = lax.fori_loop(jnp.int32(0), jnp.int32(3), improve, first)
    (of_slacks, of_multipliers), (primal, dual) = newton.changes(best.direction), best.steps
    return Point(
        point.v + primal * best.direction.v,
        point.duals + dual * best.direction.duals,
        slacks + of_slacks * primal,
        multipliers + of_multipliers * dual,
    )
