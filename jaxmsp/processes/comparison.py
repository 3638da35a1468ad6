"""What a fitted process keeps of its record: the spread of annual totals, and the correlation between sites.

Both fits match each period by itself. A policy's worth lies in the dry year and the dear winter, which they can lose.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmsp.errors import JaxmspWarning, listing
from jaxmsp.figures import BLUE, GREY, ORANGE, panels
from jaxmsp.model.program import Floats
from jaxmsp.model.spelling import printable
from jaxmsp.processes.plots import site_numbers
from jaxmsp.summaries import rounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

LEAST_KEPT = 0.75  # of the spread of totals, below which a fit warns
MOST_LOST = 0.25  # of a correlation, likewise
CHANCE = 2.0  # standard errors of the record's own figure, within which a loss may be luck
FEWEST_YEARS, MOST_YEARS, MOST_CELLS = 200, 2000, 2_000_000  # of the draws that stand for a process


def years_to_draw(cells_of_a_year: int) -> int:
    return min(max(MOST_CELLS // cells_of_a_year, FEWEST_YEARS), MOST_YEARS)


class Comparison:
    """A process beside its record. The process's figures are estimates, from 200 to 2,000 drawn years."""

    def __init__(self, sites: Sequence[str], recorded: Floats, drawn: Floats) -> None:
        """Both arrays are (years, periods, sites). A year with a gap has no total."""
        self._sites, self._pairs = list(sites), np.triu_indices(len(sites), 1)
        self._totals = recorded.sum(axis=1), drawn.sum(axis=1)
        self._years = np.isfinite(self._totals[0]).sum(axis=0)
        self._spreads = np.array([[_deviation(site) for site in totals.T] for totals in self._totals])
        self._kept = self._spreads[1] / np.where(self._spreads[0] > 0, self._spreads[0], np.nan)
        self._correlations = np.array([_correlations(values)[self._pairs] for values in (recorded, drawn)])

    @property
    def spread(self) -> DataFrame:
        """By site, the standard deviation of annual totals in the "record" and the "process", and the share "kept"."""
        import pandas as pd

        columns = {"record": self._spreads[0], "process": self._spreads[1], "kept": self._kept}
        return pd.DataFrame(columns, pd.Index(self._sites, name="site"))

    @property
    def correlation(self) -> DataFrame:
        """By pair of sites, the correlation within a period in the "record" and the "process"."""
        import pandas as pd

        names = np.array(self._sites, object)
        pairs = pd.MultiIndex.from_arrays([names[side] for side in self._pairs], names=["site", "other"])
        return pd.DataFrame(self._correlations.T, pairs, ["record", "process"])

    def plot(self, sites: Sequence[str | int] | None = None) -> Figure:
        """The distribution of annual totals at up to 8 sites, by default the first 4, and every pair's correlation."""
        numbers, has_pairs = site_numbers(self._sites, sites), len(self._sites) > 1
        figure, all_axes = panels(len(numbers) + has_pairs, size=(3.6, 3.2))
        for axes, site in zip(all_axes, numbers):
            for label, totals, colour in zip(("record", "process"), self._totals, (ORANGE, BLUE)):
                if len(known := totals[np.isfinite(totals[:, site]), site]):
                    axes.ecdf(known, color=colour, label=label)
            kept = "" if np.isnan(self._kept[site]) else f": {self._kept[site]:.0%} of the spread"
            axes.set_title(printable(self._sites[site]) + kept, parse_math=False)
            axes.set(xlabel="annual total", ylabel="share of years below")
        all_axes[0].legend(frameon=False)
        if has_pairs:
            all_axes[-1].plot([-1, 1], [-1, 1], color=GREY, linewidth=0.8)
            all_axes[-1].plot(*self._correlations, "o", color=BLUE, alpha=0.6)
            all_axes[-1].set(title="correlation of each pair", xlabel="record", ylabel="process")
        return figure

    def warn_of_losses(self, advice: str) -> None:
        if losses := " ".join(self._losses()):
            message = f"{losses} A policy trained on it will underrate the risk. {advice} See its `comparison`."
            warnings.warn(message, JaxmspWarning, stacklevel=3)

    def __repr__(self) -> str:
        spread = self.spread.to_string(float_format=lambda figure: rounded(figure, 4))
        text = f"Standard deviation of annual totals\n{spread}"
        if len(self._sites) > 1:
            text += f"\n\nCorrelation between sites\n{self.correlation.round(2).to_string(max_rows=30)}"
        return printable(text)

    def _losses(self) -> Iterator[str]:
        names, free_years = [f'"{site}"' for site in self._sites], np.maximum(self._years - 1, 1)
        least = np.minimum(LEAST_KEPT, 1 - CHANCE / np.sqrt(2 * free_years))
        if narrow := [site for site in np.argsort(self._kept).tolist() if self._kept[site] < least[site]]:
            shares = [f"{self._kept[site]:.0%}" + f" at {names[site]}" * (len(names) > 1) for site in narrow]
            yield f"Of the spread of the record's annual totals, the process keeps only {listing(shares, 3)}."
        (left, right), (recorded, drawn) = self._pairs, self._correlations
        lost = np.abs(recorded) - np.sign(recorded) * drawn
        errors = (1 - recorded**2) / np.sqrt(np.minimum(free_years[left], free_years[right]))
        if weakened := np.count_nonzero(is_lost := lost > np.maximum(MOST_LOST, CHANCE * errors)):
            pair = np.where(is_lost, lost, 0).argmax()
            others = f", and {weakened - 1:,} more pair(s) lose much too" if weakened > 1 else ""
            yield (
                f"The correlation of {names[left[pair]]} and {names[right[pair]]} is {recorded[pair]:.2f} in the "
                f"record, but {drawn[pair]:.2f} in the process{others}."
            )


def _deviation(totals: Floats) -> float:
    """Both fits keep the record's own variance in a period, so the divisor is the count."""
    known = totals[np.isfinite(totals)]
    return float((known - known[0]).std()) if len(known) > 1 else math.nan


def _correlations(values: Floats) -> Floats:
    """(sites, sites), of the departures from each period's mean in its standard deviations, where both are known."""
    with warnings.catch_warnings(action="ignore"):  # a period that never varies, or is never known, gives NaN
        shifted = values - np.nanmin(values, axis=0)
        scores = ((shifted - np.nanmean(shifted, axis=0)) / np.nanstd(shifted, axis=0)).reshape(-1, values.shape[2])
        is_known, scores = np.isfinite(scores), np.nan_to_num(scores)
        squares = (scores**2).T @ is_known
        return scores.T @ scores / np.sqrt(squares * squares.T)
