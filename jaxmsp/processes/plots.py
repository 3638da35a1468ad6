"""The picture of a process beside the record that it was fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.figures import BLUE, ORANGE, figure_class
from jaxmsp.model.program import Floats
from jaxmsp.model.spelling import printable, unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PATHS = 1000
YEARS_TO_SETTLE = 3  # before the year that is shown, so that the history's last values no longer matter
USUAL_SITES, MOST_SITES = 4, 8


def site_numbers(names: Sequence[str], chosen: Sequence[str | int] | None) -> list[int]:
    if chosen is None:
        return list(range(min(len(names), USUAL_SITES)))
    numbers = []
    for site in [chosen] if isinstance(chosen, str | Integral) else chosen:
        if site in names:
            numbers.append(names.index(site))
        elif isinstance(site, Integral) and 0 <= int(site) < len(names):
            numbers.append(int(site))
        else:
            raise InputError(unknown(site, "site", names))
    if not 0 < len(numbers) <= MOST_SITES:
        raise InputError(f"A picture holds 1 to {MOST_SITES} sites, not {len(numbers)}.")
    return numbers


def beside_the_record(titles: Sequence[str], recorded: Floats, drawn: Floats) -> Figure:
    """Both arrays are (years, periods, sites, 2): each value, and the one before it."""
    figure = figure_class()(figsize=(max(3.2 * len(titles), 5.5), 4.6), layout="constrained")
    panels: Any = figure.subplots(2, len(titles), sharex=True, squeeze=False, height_ratios=(2, 1))
    periods = np.arange(1, recorded.shape[1] + 1)
    for site, (title, upper, lower) in enumerate(zip(titles, *panels)):
        for label, pairs, colour in (("record", recorded[:, :, site], ORANGE), ("process", drawn[:, :, site], BLUE)):
            low, high = np.nanpercentile(pairs[..., 0], [10, 90], axis=0)
            upper.plot(periods, np.nanmean(pairs[..., 0], axis=0), ".-", color=colour, label=f"{label}: mean")
            upper.fill_between(periods, low, high, color=colour, alpha=0.2, linewidth=0, label="10% to 90%")
            lower.plot(periods, [_correlation(pairs[:, period - 1]) for period in periods], ".-", color=colour)
        upper.set_title(printable(title), parse_math=False)
        lower.set_xlabel("period")
        lower.locator_params(axis="x", integer=True)
    for axes in panels.flat:
        axes.spines[["top", "right"]].set_visible(False)
    panels[1, 0].set_ylabel("correlation with\nthe period before")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2 if len(titles) < 3 else 4,
        frameon=False,
    )
    return figure


def _correlation(pairs: Floats) -> float:
    known = pairs[~np.isnan(pairs).any(axis=1)]
    return np.ravel(np.corrcoef(known.T))[1] if len(known) and np.ptp(known, axis=0).all() else np.nan
