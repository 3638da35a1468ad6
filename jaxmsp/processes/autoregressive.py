"""A periodic autoregressive process for many sites, which keeps a stage linear."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxmsp.errors import InputError, check_counts
from jaxmsp.model.distributions import Discrete
from jaxmsp.model.expression import Expression, as_numbers
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.model.stage import Stage
from jaxmsp.processes import regression
from jaxmsp.processes.comparison import Comparison, years_to_draw
from jaxmsp.processes.dynamics import Dynamics, advanced
from jaxmsp.processes.records import Record, read_record
from jaxmsp.processes.residuals import noise_tables
from jaxmsp.processes.titles import Columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SETTLING_STEPS = 60  # before the year that is compared with the record, so that the last values no longer matter


class PeriodicAR:
    """A process whose value at each site depends on that site's last values, in a way that changes with the period.

    Make one with `PeriodicAR.fit`. A value is its forecast, `intercept + coefficients @ last values`, plus a shock. At
    a site that was never negative, and where shocks could make it so, it is the forecast times a factor instead.

    Attributes:
        sites: The names of the sites, in the order of every array's last axis.
        periods: How many periods a year has.
        start: The period of stage 0, counted from 0. It is the one after the history's end.
        orders: How many lags each period and site has, as (periods, sites).
        intercepts: As (periods, sites).
        coefficients: As (periods, sites, lags), with the latest lag first.
        multiplies: For each site, whether its noise is a factor.
        noise: For each period, its equally likely outcomes as (outcomes, sites).
        comparison: The spread of annual totals and the correlation between sites, beside the record's.
        reading: How the history was read, as text: its calendar, its sites, and whatever was left out.
    """

    def __init__(self, record: Record, dynamics: Dynamics, multiplies: Bools) -> None:
        self._record, self._past = record, dynamics.last_values(record.series)
        self.sites, self.periods, self.start = record.sites, record.periods, record.length % record.periods
        self.intercepts, self.coefficients, self.multiplies = dynamics.intercepts, dynamics.coefficients, multiplies
        self.reading, lags = record.reading, self.coefficients.shape[2]
        self.orders: Ints = np.where(self.coefficients != 0, np.arange(1, lags + 1), 0).max(axis=2)
        past = np.where(self.coefficients != 0, _windows(record.values, lags)[..., 1:], 0.0)
        self.noise = noise_tables(record.values, self.intercepts + (self.coefficients * past).sum(axis=3), multiplies)

    @staticmethod
    def fit(
        history: Any, order: ArrayLike | None = None, columns: Columns | Sequence[Columns | None] | None = None
    ) -> PeriodicAR:
        """Fit a process to a record, which may have gaps.

        Args:
            history: An array (years, periods, sites) with NaN for a gap, a pandas object with dates, a CSV file, or a
                list of pandas objects or files with different sites. docs/records.md shows the layouts.
            order: The number of lags: one for all, or an array (periods, sites). By default the Bayesian information
                criterion chooses up to 6 for each period and site.
            columns: The titles of columns by their roles, where those are not plain, such as
                `{"date": "Dato", "values": ["Nord", "Sør"]}`. For a list of sources it may be a list.

        Returns:
            The process, which goes on from the history's end.

        Raises:
            InputError: The data cannot be read, or are too few for the order. The message names the place.
        """
        record = read_record(history, columns)
        orders = _checked_orders(order, record)
        lags = regression.HIGHEST_ORDER if orders is None else max(int(orders.max()), 1)
        windows = _windows(record.values, lags)
        _check_years(record, windows, orders)
        plain = regression.fitted(windows, orders, nonnegative=False).stabilised()
        additive = PeriodicAR(record, plain, np.zeros(len(record.sites), bool))
        is_nonnegative = np.nanmin(record.series, axis=0) >= 0
        multiplies = is_nonnegative & ~plain.stays_positive(additive.noise, additive.start, additive._past)
        process = additive
        if multiplies.any():
            coefficients, own_orders = plain.coefficients.copy(), None if orders is None else orders[:, multiplies]
            coefficients[:, multiplies] = regression.fitted(
                windows[:, :, multiplies], own_orders, nonnegative=True
            ).coefficients
            process = PeriodicAR(record, Dynamics(plain.means, coefficients), multiplies)
        process.comparison.warn_of_losses("A higher order may keep more.")
        return process

    @cached_property
    def comparison(self) -> Comparison:
        years = years_to_draw(self.periods * len(self.sites))
        settling = self.periods * math.ceil(SETTLING_STEPS / self.periods) + (-self.start) % self.periods
        drawn = itertools.islice(self._walk(years, seed=0), settling, settling + self.periods)
        return Comparison(self.sites, self._record.values, np.stack(list(drawn), axis=1))

    def after(self, values: ArrayLike) -> PeriodicAR:
        """The same fit, gone on by the values that have been seen since. Its stage 0 is the period after them.

        Args:
            values: An array (steps, sites), or (sites,) for one step. A NaN takes its forecast.

        Returns:
            The process for a later run, which can resume from this one's cuts.

        Raises:
            InputError: The values have another shape, or are negative at a site whose noise is a factor.
        """
        steps, count = as_numbers(values), len(self.sites)
        if steps.ndim < 2 and (count == 1 or steps.size == count):
            steps = steps.reshape(-1, count)
        if steps.shape[1:] != (count,) or np.isinf(steps).any():
            raise InputError(f"The values must be finite, as (steps, {count}) or ({count},), not {values!r:.80}.")
        later = copy(self)
        for seen in steps:
            self._check_signs(seen)
            later._past = advanced(later._past, np.where(np.isnan(seen), later._forecast(0, later._past), seen))
            later.start = (later.start + 1) % self.periods
        return later

    def sample(self, paths: int, stages: int, seed: int = 0) -> Floats:
        """Draw independent paths, which start in the period after the history's end.

        Args:
            paths: How many paths.
            stages: How many steps each has.
            seed: The seed of the draws.

        Returns:
            The values, as (paths, stages, sites).

        Raises:
            InputError: A count is not a positive whole number.
        """
        check_counts(paths=(paths, 1), stages=(stages, 1), seed=(seed, 0))
        return np.stack(list(itertools.islice(self._walk(paths, seed), stages)), axis=1)

    def plot(self, sites: Sequence[str | int] | None = None, seed: int = 0) -> Figure:
        """Set the process beside the record. It needs the `plot` extra.

        Args:
            sites: The names or numbers of up to 8 sites. By default they are the first 4.
            seed: The seed of the paths that stand for the process.

        Returns:
            A matplotlib figure with a column for each site. By period, it shows the mean with the 10th and 90th
            percentiles, and the correlation with the period before.

        Raises:
            InputError: A site is unknown, or matplotlib is missing.
        """
        from jaxmsp.processes import plots

        numbers = plots.site_numbers(self.sites, sites)
        years = plots.YEARS_TO_SETTLE + 2
        paths = self.sample(plots.PATHS, years * self.periods - self.start, seed)
        drawn = paths[:, -self.periods - 1 :, numbers]
        recorded = _windows(self._record.values[..., numbers], 1)
        titles = [self.sites[number] for number in numbers]
        return plots.beside_the_record(titles, recorded, np.stack([drawn[:, 1:], drawn[:, :-1]], axis=-1))

    def declare(self, stage: Stage, name: str, t: Any) -> Expression:
        """What `stage.process` does. Each row sets one column from the incoming lags, so presolve takes it out."""
        if not isinstance(t, Integral) or t < 0:
            raise InputError(f'The process "{name}" needs the number of the stage, from 0, not {t!r:.80}.')
        period, count = (self.start + int(t)) % self.periods, len(self.sites)
        sites, lags = np.nonzero(self._is_state)
        value = stage.variable(name, shape=count)
        noise = stage.random(f"{name}_noise", Discrete(self.noise[period]))
        forecast: Any = self.intercepts[period]
        if len(sites):
            lower = np.where(self.multiplies[sites], 0.0, -np.inf)
            past = stage.state(f"{name}_lags", initial=self._past[sites, lags], lower=lower, shape=len(sites))
            weights = self.coefficients[period, sites, lags], (sites, np.arange(len(sites)))
            forecast = sparse.csr_array(weights, shape=(count, len(sites))) @ past.incoming + forecast
            stage.constraint(past.outgoing[lags == 0] == value[sites[lags == 0]])
            if lags.any():
                stage.constraint(past.outgoing[lags > 0] == past.incoming[np.flatnonzero(lags > 0) - 1])
        factor, shock = noise * self.multiplies + ~self.multiplies, noise * ~self.multiplies
        stage.constraint(value == factor * forecast + shock)
        return value

    def noise_for(self, t: int, lags: Floats, values: Floats) -> Floats:
        """The noise that gives these values at stage `t`, after the state `lags`. A NaN stays one."""
        self._check_signs(values)
        forecast = self._forecast(t, self._as_past(lags))
        is_dry = self.multiplies & (forecast <= 0)
        for site in np.nonzero(is_dry & (values > 0))[-1][:1]:
            raise InputError(
                f'the process is 0 at site "{self.sites[site]}" in this period whatever its noise, so it cannot take '
                "another value. Fit it to a record that has this year too."
            )
        return np.where(self.multiplies, values / np.where(is_dry | ~self.multiplies, 1, forecast), values - forecast)

    def step(self, t: int, lags: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """What the rows of `declare` make of a state and a noise: the values, and the next state."""
        past = self._as_past(lags)
        values = self._disturbed(self._forecast(t, past), noise)
        return values, advanced(past, values)[..., self._is_state]

    @cached_property
    def _is_state(self) -> Bools:
        """Which of the (sites, lags) some period needs."""
        return np.arange(self.coefficients.shape[2]) < self.orders.max(axis=0)[:, None]

    def _as_past(self, lags: Floats) -> Floats:
        past = np.zeros(lags.shape[:-1] + self._is_state.shape)
        past[..., self._is_state] = lags
        return past

    def _disturbed(self, forecast: Floats, noise: Floats) -> Floats:
        return np.where(self.multiplies, forecast * noise, forecast + noise)

    def _forecast(self, t: int, past: Floats) -> Floats:
        period = (self.start + t) % self.periods
        return self.intercepts[period] + np.einsum("sl,...sl->...s", self.coefficients[period], past)

    def _walk(self, paths: int, seed: int) -> Iterator[Floats]:
        """The values (paths, sites) of each stage, without end."""
        rng, past = np.random.default_rng(seed), np.tile(self._past, (paths, 1, 1))
        for stage in itertools.count():
            noise = rng.choice(self.noise[(self.start + stage) % self.periods], paths)
            values = self._disturbed(self._forecast(stage, past), noise)
            past = advanced(past, values)
            yield values

    def _check_signs(self, values: Floats) -> None:
        for site in np.nonzero(self.multiplies & (values < 0))[-1][:1]:
            raise InputError(
                f'the value at site "{self.sites[site]}" is negative, and the process never is. Give 0 in its place, '
                "or fit the process to a record that has this value too."
            )

    def __repr__(self) -> str:
        return f"<PeriodicAR: {len(self.sites)} site(s), {self.periods} period(s), orders up to {self.orders.max()}>"


def _windows(values: Floats, lags: int) -> Floats:
    """Each value with the ones before it, the latest first, as (years, periods, sites, 1 + lags)."""
    series = np.pad(values.reshape(-1, values.shape[2]), ((lags, 0), (0, 0)), constant_values=np.nan)
    return np.lib.stride_tricks.sliding_window_view(series, lags + 1, axis=0)[..., ::-1].reshape(*values.shape, -1)


def _checked_orders(order: Any, record: Record) -> Ints | None:
    if order is None:
        return None
    shape = record.values.shape[1:]
    try:
        orders = np.broadcast_to(order, shape)
        if orders.dtype.kind in "iu" and orders.min() >= 0 and orders.max() < record.length:
            return orders
    except ValueError:
        pass
    raise InputError(
        f"order must be a whole number from 0 that is less than the history's length, or an array of them of shape "
        f"(periods, sites) = {shape}, not {order!r:.80}."
    )


def _check_years(record: Record, windows: Floats, orders: Ints | None) -> None:
    """A regression needs more years than coefficients, or nothing is left over to be its noise."""
    used = np.zeros(record.values.shape[1:], int) if orders is None else orders
    is_needed = np.arange(windows.shape[3]) <= used[..., None]
    years = (~(np.isnan(windows) & is_needed).any(axis=3)).sum(axis=0)
    for period, site in np.argwhere(years < used + 2)[:1]:
        order = used[period, site]
        what = f"a value and its {order} lag(s)" if order else "a value"
        raise InputError(
            f'Site "{record.sites[site]}" has {what} for period {period + 1} of {record.periods} in only '
            f"{years[period, site]} year(s), and needs them in {order + 2}. Give a longer record"
            + (", a lower order," if order else "")
            + " or leave the site out."
        )
