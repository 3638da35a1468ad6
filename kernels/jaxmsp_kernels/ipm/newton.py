"""One step of the interior-point method: Mehrotra's predictor and corrector, and one of Gondzio's correctors.

All cuts fold into one block of the size of the links, so the linear system does not grow with them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.core.lanes import either
from jaxmsp_kernels.ipm.program import Inequalities, Point, Program, Residuals
from jaxmsp_kernels.linalg.matrices import Dense
from jaxmsp_kernels.linalg.saddle import Weights

# Proximal terms on the variables and on the cuts' multipliers. They bound the condition of the Newton system, and
# vanish with the steps.
REGULARISATION = {"float64": (1e-9, 1e-6), "float32": (1e-5, 1e-3)}
TO_BOUNDARY = 0.998
NEIGHBOURHOOD = 10  # the factor by which a product may differ from its target before Gondzio's corrector moves it


class Direction(NamedTuple):
    """The slacks and the multipliers follow from these, and are cheaper to compute again than to read."""

    v: Array
    duals: Array
    pushes: Array  # of the duals on the columns
    fall: Inequalities  # what a full step takes from each product of a slack and its multiplier, over the slack


class _Attempt(NamedTuple):
    direction: Direction
    shortness: Array  # the inverses of the longest primal and dual steps, or 0
    target: Array  # of the products

    @property
    def steps(self) -> Array:
        return 1 / jnp.maximum(self.shortness / TO_BOUNDARY, 1)


def advance(program: Program, point: Point, residuals: Residuals, stiffness: float) -> Point:
    """The next iterate. `stiffness` divides the regularisation of the cuts' multipliers."""
    regularisation, softness = REGULARISATION[point.v.dtype.name]
    slacks, multipliers, dtype = point.slacks, point.multipliers, point.v.dtype
    give = softness / stiffness / (1 + multipliers.cuts)  # a feasibility cut may need a huge multiplier
    yields = Inequalities(1 / slacks.bounds, 1 / (slacks.cuts + give * multipliers.cuts))
    weights, products = multipliers * yields, slacks * multipliers
    solve = _newton(program, point, residuals, weights, regularisation)

    def changes(direction: Direction) -> tuple[Inequalities, Inequalities]:
        """Of the slacks and of the multipliers."""
        moves = residuals.inequalities + program.inequalities(direction.v).where(program.real)
        of_multipliers = weights * moves * -1 - direction.fall
        return Inequalities(moves.bounds, moves.cuts + give * of_multipliers.cuts), of_multipliers

    def reach(direction: Direction) -> Array:
        of_slacks, of_multipliers = changes(direction)
        tiny = float(jnp.finfo(dtype).tiny)
        both = jnp.stack([(of_slacks / slacks * -1).largest(), (of_multipliers / (multipliers + tiny) * -1).largest()])
        return both if program.curvature is None else jnp.full(2, both.max())  # the dual residual depends on both

    def products_after(direction: Direction, steps: Array) -> Inequalities:
        of_slacks, of_multipliers = changes(direction)
        return (slacks + of_slacks * steps[0]) * (multipliers + of_multipliers * steps[1])

    def mehrotra(last: _Attempt, turn: Array) -> tuple[Inequalities, Array]:
        """The predictor is the corrector of no direction at all, with no target."""
        centring = (products_after(last.direction, 1 / jnp.maximum(last.shortness, 1)).sum() / products.sum()) ** 3
        target = turn * jnp.clip(centring, 1e-6, 1) * products.sum() / jnp.maximum(program.real.sum(), 1).astype(dtype)
        of_slacks, of_multipliers = changes(last.direction)
        return (products + of_slacks * of_multipliers * turn - target).where(program.real) * yields, target

    def gondzio(last: _Attempt, _: Array) -> tuple[Inequalities, Array]:
        """Move the products that a longer step would leave far from their target."""
        hoped = products_after(last.direction, jnp.minimum(1.5 / last.shortness + 0.2, 1))
        least, most = last.target / NEIGHBOURHOOD, last.target * NEIGHBOURHOOD
        excess = (hoped - hoped.at_least(least).at_most(most)).at_most(most)
        return last.direction.fall + excess.where(program.real) * yields, last.target

    def improve(turn: Array, last: _Attempt) -> _Attempt:
        is_early = (turn < 2) & jnp.isfinite(last.target)  # a test of the lane's own costs a GPU no round trip
        fall, target = lax.cond(is_early, mehrotra, gondzio, last, turn.astype(dtype))
        direction = solve(last.direction._replace(fall=fall))
        new = _Attempt(direction, reach(direction), target)
        return either(is_early | (new.steps.sum() >= last.steps.sum()), new, last)

    nothing = jax.tree.map(jnp.zeros_like, Direction(point.v, point.duals, point.v[: program.columns], slacks))
    best = lax.fori_loop(
        jnp.int32(0), jnp.int32(3), improve, _Attempt(nothing, jnp.ones(2, dtype), jnp.zeros((), dtype))
    )
    direction, (primal, dual) = best.direction, best.steps
    of_slacks, of_multipliers = changes(direction)
    return Point(
        point.v + primal * direction.v,
        point.duals + dual * direction.duals,
        slacks + of_slacks * primal,
        multipliers + of_multipliers * dual,
    )


def _newton(
    program: Program, point: Point, residuals: Residuals, weights: Inequalities, regularisation: float
) -> Callable[[Direction], Direction]:
    """Factor the Newton system. The function returned makes a direction fit its `fall`.

    It solves for what that guess leaves of the residuals, which also undoes the guess's rounding errors.
    """
    columns, matrix, system = program.columns, program.matrix, program.system
    resistance = weights.bounds[0] + weights.bounds[1] + program.curved(1.0)
    of_rows = program.free[columns:] / (resistance[columns:] + regularisation)
    block = Dense(program.free[program.links, None] * program.normals).gram(weights.cuts)
    stiffness, softness = resistance[:columns] + regularisation, of_rows + regularisation / 100
    saddle: Any = system.factored(matrix, Weights(program.free[:columns], stiffness, block, softness))
    held = point.multipliers - weights * residuals.inequalities
    unbalanced = held.bounds[0] - held.bounds[1] - residuals.reduced

    def solve(guess: Direction) -> Direction:
        v, duals, pushes, fall = guess
        on_cuts = fall.cuts + weights.cuts * (residuals.inequalities.cuts + program.inequalities(v).cuts)
        force = unbalanced - fall.bounds[0] + fall.bounds[1] - resistance * v
        activities = v[columns:] + of_rows * (force[columns:] - duals)
        on_columns = program.with_pull(force[:columns] + pushes, -on_cuts)
        found = system.solve(matrix, saddle, on_columns, activities - residuals.equations, v[:columns])
        v = jnp.concatenate([found.point, activities - of_rows * found.duals])
        return Direction(v, duals + found.duals, pushes + found.pushes, fall)

    return solve
