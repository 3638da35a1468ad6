"""What all pictures share. matplotlib is optional, so it is imported only when one is drawn."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from jaxmsp.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#1f6fb2", "#d9701a", "#555555"


def figure_class() -> type[Figure]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            'Plots need matplotlib. Install it, or jaxmsp with the plot extra: pip install ".[plot]".'
        ) from None
    return Figure


def panels(count: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    """A figure with so many panels of this size, up to four in a row."""
    rows = math.ceil(count / 4)
    columns = math.ceil(count / rows)
    figure = figure_class()(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    all_axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for axes in all_axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.ticklabel_format(useOffset=False)
    return figure, all_axes
