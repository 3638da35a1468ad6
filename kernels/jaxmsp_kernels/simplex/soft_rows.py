"""Rows that only put a price on one column's excess over a limit, such as `spill - excess <= 500`.

Such a row gives its own column a piecewise linear cost, and needs no place in the basis. The column keeps the piece
within the limit. The row's slack column, which appears nowhere else, becomes the piece beyond it: a copy of the own
column at a higher cost. In an equation, such as `turbined + spilled == inflow`, the slack fills the room below the
limit instead, and no piece lies beyond.

The answer is certified against the lane as it was given, so a mistake here can fail a lane but never falsify one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmsp_kernels.core.lanes import Lane
from jaxmsp_kernels.linalg.indexing import stored, take


class SoftRows(NamedTuple):
    rows: Any  # (soft rows,)
    own: Any  # (soft rows,): the column that each one limits
    slack: Any  # (soft rows,): its slack column, which runs from 0 to infinity
    own_entry: Any  # (soft rows,): the coefficients of those two
    slack_entry: Any
    direction: Any  # (soft rows,): 1 for a limit from above, -1 for one from below
    is_equation: Any  # (soft rows,)
    above: Any  # (columns,): the soft row that limits each column from above, or -1
    below: Any
    as_slack: Any  # (columns,): the soft row whose slack each column is, or -1

    def limits(self, lane: Lane) -> Array:
        return take(lane.anchor, self.rows) / self.own_entry

    def costs(self, cost: Array) -> Array:
        """The cost of each piece, from that of each column."""
        price = self.direction * self._price(cost)
        within = cost - self._summed(jnp.where(self.is_equation, price, 0))
        return _by_column(take(within, self.own) + price, self.as_slack, within)

    def bounds(self, limits: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The bounds of each piece, from those of each column."""
        own_lower, own_upper = take(lower, self.own), take(upper, self.own)
        kinks = stored(jnp.clip(limits, own_lower, own_upper))
        reach = stored(jnp.where(self.is_equation, 0, jnp.where(self.direction > 0, own_upper, own_lower) - kinks))
        return (
            _by_column(jnp.minimum(reach, 0), self.as_slack, _by_column(kinks, self.below, lower)),
            _by_column(jnp.maximum(reach, 0), self.as_slack, _by_column(kinks, self.above, upper)),
        )

    def point(self, limits: Array, pieces: Array) -> Array:
        pieces = stored(pieces)
        point = stored(pieces + self._summed(stored(take(pieces, self.slack))))
        excess = self.direction * (take(point, self.own) - limits)
        slack = jnp.where(self.is_equation, -excess, excess) * jnp.abs(self.own_entry / self.slack_entry)
        return _by_column(stored(jnp.maximum(slack, 0)), self.as_slack, point)

    def duals(self, limits: Array, cost: Array, lower: Array, upper: Array, reduced: Array) -> tuple[Array, Array]:
        """The rows' duals, and the own columns' reduced costs with those, from the reduced costs of the pieces."""
        price = self._price(cost)
        steepest = jnp.where(self.is_equation, jnp.inf, price)
        pressure = jnp.clip(-self.direction * take(reduced, self.own), 0, steepest)
        own_lower, own_upper = take(lower, self.own), take(upper, self.own)
        never_met = jnp.where(self.direction > 0, limits > own_upper, limits < own_lower)
        always_passed = jnp.where(self.direction > 0, limits < own_lower, limits > own_upper) & ~self.is_equation
        pressure = jnp.where(never_met, 0, jnp.where(always_passed, price, pressure))
        duals = -self.direction * (pressure - jnp.where(self.is_equation, price, 0)) / self.own_entry
        return duals, reduced + self._summed(stored(self.direction * pressure))

    def _price(self, cost: Array) -> Array:
        """What each row's slack costs for a unit of its own column."""
        return take(cost, self.slack) * jnp.abs(self.own_entry / self.slack_entry)

    def _summed(self, values: Array) -> Array:
        """For each column, the sum of the values of the rows that limit it."""
        return _by_column(values, self.above, 0) + _by_column(values, self.below, 0)


def _by_column(values: Array, rows: Array, otherwise: Any) -> Array:
    return jnp.where(rows >= 0, take(values, rows), otherwise)
