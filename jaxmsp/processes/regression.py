"""Each site's regression on its own past, period by period."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from jaxmsp.model.program import Floats, Ints
from jaxmsp.processes.dynamics import Dynamics
from jaxmsp_kernels.core.tolerances import NOISE

HIGHEST_ORDER = 6  # that is chosen unasked; every lag is a state
YEARS_FOR_A_COEFFICIENT = 4  # for an order to be chosen unasked
LEAST_INTERCEPT = 0.01  # of the mean, in a nonnegative fit; without one, a site that reached 0 would stay there
WIDEST_SWING = 1.1  # the deviation of the process over that of the record, in any period


class Sample(NamedTuple):
    """Column 0 is the period's value, and column k the value k steps before."""

    window: Floats  # (years, 1 + lags), with NaN for a gap
    means: Floats  # (1 + lags,), of each column's period over the whole record

    def complete(self, order: int) -> Floats:
        """The years that have the value and so many lags."""
        window = self.window[:, : order + 1]
        return window[~np.isnan(window).any(axis=1)]


def fitted(windows: Floats, orders: Ints | None, nonnegative: bool) -> Dynamics:
    """By least squares, for `windows` (years, periods, sites, 1 + lags).

    With `nonnegative`, no coefficient is below 0, nor is the intercept that keeps the mean. High orders can cancel in
    the record and not in the process, which then swings too widely. Such a site chooses again, with one lag fewer.
    """
    values, lags = windows[..., 0], windows.shape[3] - 1
    least = np.nanmin(values, axis=0)
    means = least + np.nanmean(values - least, axis=0)  # exact where a period never varies
    mean_windows = np.stack([np.roll(means, lag, axis=0) for lag in range(lags + 1)], axis=-1)
    dynamics, unexplained = Dynamics(means, np.zeros((*means.shape, lags))), np.zeros(means.shape)
    is_open = np.ones(means.shape[1], bool)
    for highest in range(lags, 0, -1):
        for period, site in np.argwhere(np.broadcast_to(is_open, means.shape)):
            sample = Sample(windows[:, period, site], mean_windows[period, site])
            order = _chosen_order(sample, highest, nonnegative) if orders is None else orders[period, site]
            centred = _centred(sample.complete(order))
            found = _solved(centred, sample.means, nonnegative)
            dynamics.coefficients[period, site] = np.append(found, np.zeros(lags - order))
            unexplained[period, site] = centred[:, 0].var() - (centred[:, 1:] @ found).var()
        is_open = ~(dynamics.variances(unexplained) <= WIDEST_SWING**2 * np.nanvar(values, axis=0)).all(axis=0)
        if orders is not None or not is_open.any():
            break
    return dynamics


def _chosen_order(sample: Sample, highest: int, nonnegative: bool) -> int:
    """By the Bayesian information criterion. Orders are compared on the same years, which are half or more."""
    years = len(sample.complete(0))
    while highest and len(sample.complete(highest)) < max(years / 2, YEARS_FOR_A_COEFFICIENT * (highest + 1)):
        highest -= 1
    centred = _centred(sample.complete(highest))
    value, count = centred[:, 0], len(centred)
    if not value.any():
        return 0
    scores = []
    for order in range(highest + 1):
        errors = value - centred[:, 1 : order + 1] @ _solved(centred[:, : order + 1], sample.means, nonnegative)
        scores.append(count * np.log(errors @ errors / (value @ value) + NOISE) + order * np.log(count))
    return int(np.argmin(scores))


def _solved(centred: Floats, means: Floats, nonnegative: bool) -> Floats:
    value, lags = centred[:, 0], centred[:, 1:]
    if not lags.any() or not value.any():
        return np.zeros(lags.shape[1])
    if not nonnegative:
        return np.linalg.lstsq(lags, value)[0].astype(float)
    size = np.abs(centred).max()
    found = nnls(lags / size, value / size)[0]
    carried, most = found @ means[1 : len(found) + 1], (1 - LEAST_INTERCEPT) * means[0]
    return found * most / carried if carried > most else found


def _centred(window: Floats) -> Floats:
    """A constant column becomes exactly 0, which subtracting its rounded mean would not make it."""
    shifted = window - window[0]
    return shifted - shifted.mean(axis=0)
