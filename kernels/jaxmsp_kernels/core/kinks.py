"""Whether a lane's value depends on who solved it. This runs on NumPy, for a batch, and on JAX."""

from typing import Any

from jaxmsp_kernels.core.lanes import Lane
from jaxmsp_kernels.core.tolerances import ROUNDING, STEEP

NEAR = 1e-6  # scaled; far more than two solvers' points differ by


def at_a_penalty(lane: Lane, point: Any) -> Any:
    """Whether the lane pays a trace of a steep penalty, or may have escaped one by missing a row."""
    xp = point.__array_namespace__()
    distance = xp.where(lane.cost > 0, point - lane.lower, lane.upper - point)
    steep = abs(lane.cost) > STEEP
    pays = (steep & (distance > 0) & (distance <= NEAR)).any(axis=-1)
    activity, terms = lane.matrix.times(point), lane.matrix.magnitudes().times(abs(point))
    misses = xp.maximum(lane.row_lower - activity, activity - lane.row_upper) > 100 * ROUNDING * (1 + terms)
    return pays | (steep.any(axis=-1) & misses.any(axis=-1))
