"""Taking rows out of a lane before it is solved, and giving them their duals afterwards."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmsp_kernels.core.lanes import Lane
from jaxmsp_kernels.linalg.indexing import take
from jaxmsp_kernels.simplex.bounding_rows import BoundingRows
from jaxmsp_kernels.simplex.soft_rows import SoftRows


class Reduction(NamedTuple):
    kept: Any  # (kept rows,): the rows that stay
    order: Any  # (rows,): where each row stands once the bounding rows and then the soft ones follow the kept ones
    bounding: BoundingRows | None
    soft: SoftRows | None


class Presolved:
    """A lane without the rows of a reduction. It has as many columns as before."""

    def __init__(self, lane: Lane, reduction: Reduction | None) -> None:
        self._lane, self._reduction = lane, reduction
        self._bounding, self._soft = (reduction.bounding, reduction.soft) if reduction else (None, None)
        self.row_lower, self.row_upper = lane.row_lower, lane.row_upper
        if reduction:
            self.row_lower, self.row_upper = take(lane.row_lower, reduction.kept), take(lane.row_upper, reduction.kept)
        self._bounds = lane.lower, lane.upper
        if self._bounding:
            self._implied = self._bounding.implied(lane)
            self._bounds = self._implied.lower, self._implied.upper
        self.lower, self.upper = self._bounds
        if self._soft:
            self._limits = self._soft.limits(lane)
            self.lower, self.upper = self._soft.bounds(self._limits, *self._bounds)

    def costs(self, cost: Array) -> Array:
        """From a cost for each of the lane's columns."""
        return self._soft.costs(cost) if self._soft else cost

    def lane_point(self, point: Array) -> Array:
        return self._soft.point(self._limits, point) if self._soft else point

    def lane_duals(self, duals: Array, reduced: Array) -> Array:
        """The dual of every row of the lane, from those of the kept rows and the reduced costs."""
        of_soft = of_bounding = jnp.zeros(0)
        if self._soft:
            of_soft, reduced = self._soft.duals(self._limits, self._lane.cost, *self._bounds, reduced)
        if self._bounding:
            of_bounding = self._bounding.duals(self._implied, reduced)
        if self._reduction:
            return take(jnp.concatenate([duals, of_bounding, of_soft]), self._reduction.order)
        return duals
