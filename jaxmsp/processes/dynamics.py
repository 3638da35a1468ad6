"""The recursion of a periodic autoregressive process, and what can be proven about its paths."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxmsp.model.program import Bools, Floats
from jaxmsp_kernels.core.tolerances import NOISE

STRONGEST_MEMORY = 0.999  # the most of a disturbance that may be left after each step, in the long run
LONGEST_RESPONSE = 3000  # steps for which a disturbance is followed
SETTLING = 200  # steps after which a variance counts as that of the long run
MARGIN = 1e-3  # of the mean, which a proven least value must keep for what has faded and for rounding


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The forecast for a site is its intercept, plus its coefficients times its last values, the latest first."""

    means: Floats  # (periods, sites)
    coefficients: Floats  # (periods, sites, lags)

    @property
    def intercepts(self) -> Floats:
        """Those that give each period its mean."""
        carried = np.zeros_like(self.means)
        for lag in range(self.coefficients.shape[2]):
            carried += self.coefficients[..., lag] * np.roll(self.means, lag + 1, axis=0)
        return self.means - carried

    def stabilised(self) -> Dynamics:
        """With the memory of an explosive site shortened just enough. A short record or a trend can give one."""
        periods, sites, lags = self.coefficients.shape
        product, growth = np.tile(np.eye(lags), (sites, 1, 1)), np.zeros(sites)
        for coefficients in self.coefficients:
            product = np.concatenate([coefficients[:, None, :] @ product, product[:, :-1]], axis=1)
            size = np.abs(product).max(axis=(1, 2)) + np.finfo(float).tiny
            product, growth = product / size[:, None, None], growth + np.log(size)
        radius = np.abs(np.linalg.eigvals(product)).max(axis=1) + np.finfo(float).tiny
        excess = np.maximum((growth + np.log(radius)) / periods - np.log(STRONGEST_MEMORY), 0)
        return replace(self, coefficients=self.coefficients * np.exp(-excess[:, None] * np.arange(1, lags + 1)))

    def variances(self, shock_variances: Floats) -> Floats:
        """Of each period and site in the long run, under independent shocks. They may overflow to infinity or NaN."""
        periods, sites, lags = self.coefficients.shape
        covariance, found = np.zeros((sites, lags, lags)), np.zeros((periods, sites))
        moves = np.tile(np.eye(lags, k=-1), (sites, 1, 1))
        with np.errstate(over="ignore", invalid="ignore"):
            for period in np.arange(SETTLING + 2 * periods) % periods:
                moves[:, 0] = self.coefficients[period]
                covariance = moves @ covariance @ moves.swapaxes(1, 2)
                covariance[:, 0, 0] += shock_variances[period]
                found[period] = covariance[:, 0, 0]
        return found

    def last_values(self, series: Floats) -> Floats:
        """The lags (sites, lags) after a series (steps, sites) from period 0. A gap takes its forecast."""
        periods, _, lags = self.coefficients.shape
        past, intercepts = self.means[-np.arange(1, lags + 1) % periods].T, self.intercepts
        for step, values in enumerate(series):
            forecast = intercepts[step % periods] + (self.coefficients[step % periods] * past).sum(axis=1)
            past = advanced(past, np.where(np.isnan(values), forecast, values))
        return past

    def stays_positive(self, shocks: list[Floats], start: int, past: Floats) -> Bools:
        """For each site: whether no sequence of added shocks takes it to 0, from these lags before period `start`.

        A value is its mean, plus what is left of the start, plus what is left of each earlier shock. Each of those is
        taken at its worst. `shocks` holds (outcomes, sites) for each period, with mean 0.
        """
        periods, sites, lags = self.coefficients.shape
        low, high = (np.array([extreme(table, axis=0) for table in shocks]) for extreme in (np.min, np.max))
        responses = advanced(np.zeros((periods, sites, lags)), np.ones((periods, sites)))  # by the period of the shock
        offset = past - self.means[(start - np.arange(1, lags + 1)) % periods].T
        from_shocks, from_start = low.copy(), np.zeros((periods, sites))
        for step in range(LONGEST_RESPONSE):
            reached, period = (np.arange(periods) + step + 1) % periods, (start + step) % periods
            responses = advanced(responses, (self.coefficients[reached] * responses).sum(axis=2))
            offset = advanced(offset, (self.coefficients[period] * offset).sum(axis=1))
            from_shocks[reached] += np.minimum(responses[..., 0] * low, responses[..., 0] * high)
            from_start[period] = np.minimum(from_start[period], offset[:, 0])
            is_positive = ((1 - MARGIN) * self.means + from_shocks + from_start >= 0).all(axis=0)
            has_faded = np.abs(responses).max(axis=(0, 2)) < NOISE
            has_faded &= np.abs(offset).max(axis=1) <= NOISE * np.abs(self.means).max(axis=0)
            if (has_faded | ~is_positive).all():
                break
        return is_positive & has_faded


def advanced(past: Floats, values: Floats) -> Floats:
    """The lags, along the last axis, one step later."""
    return np.concatenate([values[..., None], past[..., :-1]], axis=-1)
