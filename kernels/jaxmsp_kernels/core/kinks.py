"""Whether a lane's value depends on who solved it. This runs on NumPy, for a batch, and on JAX."""

from typing import Any

from jaxmsp_kernels.core.certificates import rows_at
from jaxmsp_kernels.core.lanes import Lane
from jaxmsp_kernels.core.tolerances import KINK_DISTANCE, NOISE, STEEP


def at_a_penalty(lane: Lane, point: Any) -> Any:
    """Whether the lane pays a trace of a steep penalty, or may have escaped one by missing a row."""
    xp = point.__array_namespace__()
    distance = xp.where(lane.cost > 0, point - lane.lower, lane.upper - point)
    steep = abs(lane.cost) > STEEP
    pays = (steep & (distance > 0) & (distance <= KINK_DISTANCE)).any(axis=-1)
    return pays | (steep.any(axis=-1) & ~rows_at(lane, point).are_met(NOISE, room=NOISE))
