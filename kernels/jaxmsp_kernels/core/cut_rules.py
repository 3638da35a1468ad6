"""When a new cut counts as better than the known ones. It is one rule on the host and on the device."""

from typing import Any

from jaxmsp_kernels.core.tolerances import IMPROVEMENT, LAST_PLACES, ROUNDING


def lowered(points: Any, heights: Any, slopes: Any) -> tuple[Any, Any]:
    """The heights less the rounding error of their intercepts, and by how much each must beat the known cuts."""
    terms = abs(slopes * points).sum(axis=1)
    return heights - LAST_PLACES * terms, IMPROVEMENT * abs(heights) + (ROUNDING + 10 * LAST_PLACES) * terms
