"""Rows that only bound one column.

Such a row has one column of its own. Its other columns are fixed, by their bounds or by other such rows. So a state
that the stage computes but does not decide, such as an inflow lag, becomes a fixed column and costs no row.

The answer is certified against the lane as it was given, so a mistake here can fail a lane but never falsify one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.core.lanes import Lane
from jaxmsp_kernels.linalg.indexing import take
from jaxmsp_kernels.linalg.packed import Packed


class Implied(NamedTuple):
    """The bounds that a lane's removed rows imply, and the columns' bounds with those."""

    low: Array  # (removed rows,)
    high: Array
    lower: Array  # (columns,)
    upper: Array


class BoundingRows(NamedTuple):
    removed: Any  # (removed rows,)
    own: Any  # (removed rows,): the column that each one bounds
    pivots: Any  # (removed rows,): its coefficient there
    others: Packed  # (removed rows, columns): the rest of their entries
    bounders: Any  # (most rows for a column, columns): the removed rows that bound each column, then -1
    depth: Any  # the length of the longest chain of removed rows, in which each one fixes a column of the next

    def implied(self, lane: Lane) -> Implied:
        row_lower, row_upper = take(lane.row_lower, self.removed), take(lane.row_upper, self.removed)

        def deepen(_: Array, known: Implied) -> Implied:
            rest = self.others.times(jnp.where(jnp.isfinite(known.lower), known.lower, 0))
            first, second = (row_lower - rest) / self.pivots, (row_upper - rest) / self.pivots
            low, high = jnp.where(self.pivots > 0, first, second), jnp.where(self.pivots > 0, second, first)
            lower = jnp.maximum(lane.lower, self._by_column(low, -jnp.inf).max(axis=0))
            upper = jnp.minimum(lane.upper, self._by_column(high, jnp.inf).min(axis=0))
            return Implied(low, high, lower, upper)

        return lax.fori_loop(jnp.int32(0), self.depth, deepen, Implied(row_lower, row_upper, lane.lower, lane.upper))

    def duals(self, implied: Implied, reduced: Array) -> Array:
        """The dual of each removed row. A reduced cost goes to the last one that sets its binding bound."""
        numbers = jnp.arange(len(self.removed), dtype=jnp.int32)

        def sets(own_bounds: Array, bounds: Array) -> Array:
            setters = jnp.where(own_bounds == take(bounds, self.own), numbers, -1)
            return take(self._by_column(setters, -1).max(axis=0), self.own) == numbers

        sets_lower, sets_upper = sets(implied.low, implied.lower), sets(implied.high, implied.upper)

        def deepen(_: Array, duals: Array) -> Array:
            left = take(reduced - self.others.transposed_times(duals), self.own)
            return jnp.where(jnp.where(left > 0, sets_lower, sets_upper), left / self.pivots, 0)

        return lax.fori_loop(jnp.int32(0), self.depth, deepen, jnp.zeros_like(self.pivots))

    def _by_column(self, values: Array, nothing: float) -> Array:
        return jnp.where(self.bounders >= 0, take(values, self.bounders), nothing)
