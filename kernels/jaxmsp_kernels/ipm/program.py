"""A lane as the interior-point method sees it, and where the method starts.

The variables v are the columns y and the rows' activities r, with matrix y - r = 0. Every finite bound and every cut
is an inequality with its own slack and multiplier, so the start need not be feasible.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmsp_kernels.core.lanes import Lane
from jaxmsp_kernels.core.tolerances import SOLVER_RANGE, TINY
from jaxmsp_kernels.linalg.argmax import largest
from jaxmsp_kernels.linalg.indexing import add_from
from jaxmsp_kernels.linalg.matrices import Dense
from jaxmsp_kernels.linalg.saddle import System

WIDEST_INSET = 100  # scaled: a variable starts in the middle of its range, unless that is much wider than its values


def _entrywise(function: Callable[[Any, Any], Any]) -> Callable[["Inequalities", Any], "Inequalities"]:
    def method(first: "Inequalities", second: Any) -> "Inequalities":
        if isinstance(second, Inequalities):
            return Inequalities(function(first.bounds, second.bounds), function(first.cuts, second.cuts))
        return Inequalities(function(first.bounds, second), function(first.cuts, second))

    return method


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Inequalities:
    """A number for each. It computes like one vector, but joining its parts would cost a copy each time."""

    bounds: Array  # (2, variables): the lower ones, then the upper ones
    cuts: Array

    __add__, __sub__ = _entrywise(operator.add), _entrywise(operator.sub)
    __mul__, __truediv__ = _entrywise(operator.mul), _entrywise(operator.truediv)
    at_least, at_most = _entrywise(jnp.maximum), _entrywise(jnp.minimum)

    def __abs__(self) -> "Inequalities":
        return jax.tree.map(jnp.abs, self)

    def where(self, real: "Inequalities", otherwise: float = 0.0) -> "Inequalities":
        return jax.tree.map(lambda chosen, own: jnp.where(chosen, own, otherwise), real, self)

    def sum(self) -> Array:
        return self.bounds.sum() + self.cuts.sum()

    def largest(self) -> Array:
        return jnp.maximum(largest(self.bounds), largest(self.cuts))


class Point(NamedTuple):
    v: Array
    duals: Array  # (rows,)
    slacks: Inequalities  # 1 where the inequality is not real
    multipliers: Inequalities  # 0 where it is not


class Solution(NamedTuple):
    """The part of a point that another lane can start from, whatever its cuts."""

    v: Array
    duals: Array
    on_bounds: Array  # (2, variables): the multipliers of the lower and the upper bounds


class Residuals(NamedTuple):
    reduced: Array  # the reduced costs, which the multipliers of the bounds should match
    equations: Array
    inequalities: Inequalities


class Program(NamedTuple):
    cost: Array  # (variables,)
    curvature: Array | None  # (variables,)
    matrix: Any
    system: System
    normals: Array  # (links, cuts)
    sides: Inequalities
    real: Inequalities  # which of them exist
    free: Array  # (variables,): 0 where the variable is fixed, else 1
    middle: Array  # (variables,): well inside the bounds
    on_state: Array  # (rows,): whether the incoming state moves the row, so that its dual is part of the slope

    @staticmethod
    def of(lane: Lane, cuts: Array, system: System) -> "Program":
        """With `cuts` (links + 1, cuts) whose largest coefficients are 1."""
        lower, upper = jnp.concatenate([lane.lower, lane.row_lower]), jnp.concatenate([lane.upper, lane.row_upper])
        free, ends = upper > lower, jnp.stack([lower, -upper])
        is_near = ends > -SOLVER_RANGE  # any other bound is left to the certificate: it would only spoil the start
        real = Inequalities(free[None, :] & is_near, jnp.abs(cuts[:-1]).max(axis=0) > 0)
        inset = jnp.minimum((upper - lower) / 2, jnp.where(real.bounds[0] & real.bounds[1], WIDEST_INSET, 1))
        on_rows = jnp.zeros_like(lane.row_lower)
        return Program(
            cost=jnp.concatenate([lane.cost, on_rows]),
            curvature=None if lane.curvature is None else jnp.concatenate([lane.curvature, on_rows]),
            matrix=lane.matrix,
            system=system,
            normals=cuts[:-1],
            sides=Inequalities(ends, cuts[-1]).where(real),
            real=real,
            free=free.astype(lower.dtype),
            middle=jnp.clip(0, lower + inset, upper - inset),
            on_state=jnp.zeros(len(on_rows), bool) if lane.technology is None else _rows_with_entries(lane.technology),
        )

    @property
    def columns(self) -> int:
        return len(self.cost) - self.matrix.shape[0]

    @property
    def links(self) -> slice:
        return slice(self.columns - len(self.normals), self.columns)

    def curved(self, v: Any) -> Any:
        return 0.0 if self.curvature is None else self.curvature * v

    def equations(self, v: Array) -> Array:
        return self.matrix.times(v[: self.columns]) - v[self.columns :]

    def inequalities(self, v: Array) -> Inequalities:
        return Inequalities(_signs(v.dtype) * v[None, :], v[self.links] @ self.normals)

    def with_pull(self, force: Array, on_cuts: Array) -> Array:
        """`force` on the variables, and that of the cuts with these multipliers."""
        return add_from(force, self.links.start, Dense(self.normals).times(on_cuts))

    def residuals(self, point: Point) -> Residuals:
        pushes = jnp.concatenate([self.matrix.transposed_times(point.duals), -point.duals])
        reduced = self.free * (self.cost + self.curved(point.v) - self.with_pull(pushes, point.multipliers.cuts))
        misses = self.inequalities(point.v) - self.sides - point.slacks
        return Residuals(reduced, self.equations(point.v), misses.where(self.real))

    def barrier(self, point: Point) -> Array:
        """The mean product of a slack and its multiplier."""
        return (point.slacks * point.multipliers).sum() / jnp.maximum(self.real.sum(), 1).astype(point.v.dtype)

    def prices(self, reduced: Array) -> Array:
        """(2, variables): the least multipliers of the bounds that balance these reduced costs."""
        return jnp.maximum(_signs(reduced.dtype) * reduced[None, :], 0)

    def centre(self, wide: Array) -> Point:
        """A well-centred start on the scale of the data. A `wide` one leaves room for the largest of them, which is
        slower and safer."""
        slacks, misses = self.inequalities(self.middle) - self.sides, jnp.abs(self.equations(self.middle))
        room = 1 + jnp.maximum(largest(misses), (slacks * -1).where(self.real).largest())
        slacks = abs(slacks).at_least(jnp.where(wide, room, jnp.maximum(misses.mean() / 4, 1))).where(self.real, 1)
        product = jnp.where(wide, room, 1) * (1 + jnp.abs(self.cost).mean())
        multipliers = Inequalities(product / slacks.bounds + self.prices(self.cost), product / slacks.cuts)
        return Point(self.middle, jnp.zeros_like(misses), slacks, multipliers.where(self.real))

    def near(self, stored: Solution, centre: Point, share: Array) -> Point:
        """A stored solution, moved that `share` of the way to the centre (Skajaa, Andersen and Ye, 2013)."""
        v = jnp.where(self.free > 0, stored.v, centre.v)
        slacks = (self.inequalities(v) - self.sides).at_least(0).where(self.real, 1)
        nearness = self.real.cuts / (slacks.cuts + share) ** 2
        on_cuts = nearness / jnp.maximum(nearness @ self.normals[-1], TINY)  # the total has a cost of 1
        edge = Point(v, stored.duals, slacks, Inequalities(stored.on_bounds, on_cuts).where(self.real))
        return jax.tree.map(lambda at_edge, inside: at_edge + share * (inside - at_edge), edge, centre)


def _rows_with_entries(matrix: Any) -> Array:
    return matrix.magnitudes().times(jnp.ones(matrix.shape[1])) > 0


def _signs(dtype: Any) -> Array:
    return jnp.array([[1], [-1]], dtype)
