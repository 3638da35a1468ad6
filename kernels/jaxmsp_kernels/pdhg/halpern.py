"""The inner loop of PDHG: reflected Halpern steps for a wave of lanes, which are the last axis of every array.

The loop moves a correction to the iterate, not the iterate. So in float32 it loses digits of the correction only, and
the accuracy of a whole solve has no limit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.core.lanes import with_dtype
from jaxmsp_kernels.linalg.gathers import Gathers

STEP = 0.998  # Pock and Chambolle's diagonal scaling leaves the matrix a norm of at most 1


class Pair(NamedTuple):
    primal: Array  # (columns, lanes)
    dual: Array  # (rows + slots, lanes)


class Operator(NamedTuple):
    """The shared sparse matrix, above each lane's few cuts."""

    by_row: Gathers
    by_column: Gathers
    row_weights: tuple[Array, ...]
    column_weights: tuple[Array, ...]
    normals: Array  # (slots, links, lanes)

    def times(self, primal: Array) -> Array:
        cuts = (self.normals * primal[None, -self.normals.shape[1] :]).sum(axis=1)
        return jnp.concatenate([self.by_row.times(self.row_weights, primal), cuts])

    def transposed_times(self, dual: Array) -> Array:
        slots, links, _ = self.normals.shape
        product = self.by_column.times(self.column_weights, dual)
        pull = (self.normals * dual[-slots:, None]).sum(axis=0)
        # Adding the padded pull instead would keep XLA from vectorising the product.
        return lax.dynamic_update_slice(product, product[-links:] + pull, (len(product) - links, 0))

    def step_sizes(self) -> Pair:
        sizes = jax.tree.map(jnp.abs, self[2:])
        absolute, lanes = Operator(self.by_row, self.by_column, *sizes), self.normals.shape[2]
        rows, columns = len(self.by_row.order) + len(self.normals), len(self.by_column.order)
        sums = absolute.transposed_times(jnp.ones((rows, lanes))), absolute.times(jnp.ones((columns, lanes)))
        return Pair(*(STEP / jnp.where(total > 0, total, 1) for total in sums))


class Saddle(NamedTuple):
    """min cost'y subject to lower <= y <= upper and row_lower <= operator y <= row_upper."""

    operator: Operator
    cost: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array


def iterate(
    saddle: Saddle, steps: Pair, start: Pair, anchor: Pair, age: Array, count: int, dtype: Any
) -> tuple[Pair, Pair]:
    """Take `count` steps from `start`, which lies `age` steps after the restart at `anchor`.

    Returns the last iterate and its plain PDHG step, which lies inside its bounds.
    """
    operator, activity = saddle.operator, saddle.operator.times(start.primal)
    moved = Saddle(
        operator,
        saddle.cost - operator.transposed_times(start.dual),
        saddle.lower - start.primal,
        saddle.upper - start.primal,
        saddle.row_lower - activity,
        saddle.row_upper - activity,
    )
    home = jax.tree.map(jnp.subtract, anchor, start)
    moved, steps, home, no_dual, age = with_dtype((moved, steps, home, -start.dual, age), dtype)

    def step(index: Array, carried: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
        (primal, dual), (stepped_primal, stepped_dual) = carried
        pull = jnp.where(index == 0, 0, 1 / (age + index.astype(dtype) + 1))[None, :]
        primal = (1 - pull) * (2 * stepped_primal - primal) + pull * home.primal
        dual = (1 - pull) * (2 * stepped_dual - dual) + pull * home.dual
        gradient = moved.cost - moved.operator.transposed_times(dual)
        stepped_primal = jnp.clip(primal - steps.primal * gradient, moved.lower, moved.upper)
        free = dual - steps.dual * moved.operator.times(2 * stepped_primal - primal)
        stepped_dual = jnp.clip(no_dual, free + steps.dual * moved.row_lower, free + steps.dual * moved.row_upper)
        return Pair(primal, dual), Pair(stepped_primal, stepped_dual)

    zero = jax.tree.map(jnp.zeros_like, home)
    with jax.named_scope("steps"):
        corrections = lax.fori_loop(jnp.int32(0), jnp.int32(count + 1), step, (zero, zero))
    last, stepped = (jax.tree.map(jnp.add, start, with_dtype(part, jnp.float64)) for part in corrections)
    return last, stepped
