"""A process's noise: for each period, the record's own forecast errors at all sites together, one outcome a year."""

from __future__ import annotations

import numpy as np

from jaxmsp.model.program import Bools, Floats

WITNESSES = 5  # sites by which a year is matched, to fill a gap at another


def noise_tables(values: Floats, forecasts: Floats, multiplies: Bools) -> list[Floats]:
    """For each period (outcomes, sites): factors with mean 1 where `multiplies`, and else shocks with mean 0.

    The arguments are (years, periods, sites), with NaN for a gap. The noise is as wide as it takes to give the values
    the record's variance.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.where(multiplies, np.where(forecasts == 0, 1 + values, values / forecasts), values - forecasts)
    is_known = ~np.isnan(errors)
    values, forecasts = np.where(is_known, values, np.nan), np.where(is_known, forecasts, np.nan)
    unexplained = np.maximum(np.nanvar(values, axis=0) - np.nanvar(forecasts, axis=0), 0)
    widths = np.sqrt(_ratio(unexplained, np.where(multiplies, np.nanmean(forecasts**2, axis=0), 1.0)))

    scores = _standardised(errors)
    pooled = np.nan_to_num(scores).reshape(-1, len(multiplies))
    likeness = _ratio(pooled.T @ pooled, np.sqrt(np.outer(*[(pooled**2).sum(axis=0)] * 2))) ** 2
    tables = []
    for period, width in enumerate(widths):
        years = is_known[:, period].any(axis=1)
        filled = _standardised(_filled(scores[years, period], likeness))
        deepest = -filled.min(axis=0)
        width = np.where(multiplies & (width * deepest > 1), _ratio(np.ones_like(width), deepest), width)
        tables.append(np.where(multiplies, np.maximum(1 + width * filled, 0), width * filled))
    return tables


def _filled(scores: Floats, likeness: Floats) -> Floats:
    """A gap takes its site's error from the year that was most alike at the sites that are most like it."""
    filled, is_gap = scores.copy(), np.isnan(scores)
    # Ties go the same way at all sites of a year, which keeps them correlated, and another way in each year.
    preferences = np.random.default_rng(0).permutation(len(scores))
    for year, site in np.argwhere(is_gap):
        weights = np.where(is_gap[year], 0.0, likeness[site])
        witnesses, donors = weights.argsort()[-WITNESSES:], np.roll(preferences, year)
        donors = donors[~is_gap[donors, site]]
        differences = np.nan_to_num(scores[np.ix_(donors, witnesses)]) - np.nan_to_num(scores[year, witnesses])
        filled[year, site] = scores[donors[(differences**2 @ weights[witnesses]).argmin()], site]
    return filled


def _standardised(errors: Floats) -> Floats:
    """With mean 0 and deviation 1 along the first axis, or all 0."""
    shifted = errors - np.nanmin(errors, axis=0)
    return _ratio(shifted - np.nanmean(shifted, axis=0), np.nanstd(shifted, axis=0))


def _ratio(above: Floats, below: Floats) -> Floats:
    """Where `below` is 0, `above` is 0 too or does not matter."""
    return above / np.where(below == 0, 1.0, below)
