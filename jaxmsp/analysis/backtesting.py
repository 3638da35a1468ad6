"""A policy beside two benchmarks on the same series: perfect foresight, and a deterministic rolling forecast."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmsp.analysis.planning import Planner, foreseen
from jaxmsp.errors import InputError, NoOptimumError, check_counts
from jaxmsp.figures import BLUE, GREY, ORANGE, panels
from jaxmsp.model.builder import Model
from jaxmsp.model.ending import Ending
from jaxmsp.model.problem import Problem, Scenario
from jaxmsp.model.program import Floats
from jaxmsp.model.spelling import printable
from jaxmsp.passes import mean_data
from jaxmsp.policy import decision, endings
from jaxmsp.policy.estimate import Estimate
from jaxmsp.policy.following import is_untrained
from jaxmsp.policy.policy import FilePath, Policy, series_of
from jaxmsp.policy.series import Series
from jaxmsp.policy.simulation import Simulation
from jaxmsp.policy.valuation import values_and_slopes
from jaxmsp.stages.stages import Stages
from jaxmsp.summaries import Summary, Table, rounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

LOG = logging.getLogger("jaxmsp.simulation")
POLICY, FORESIGHT, FORECAST = COLUMNS = "policy", "perfect foresight", "rolling forecast"
MOST_TICKS = 12  # that name a path in the picture


class Backtest:
    """What `backtest` found, in the model's own units and sense.

    Attributes:
        totals: A DataFrame of paths by "policy", "perfect foresight" and "rolling forecast".
        differences: A DataFrame with a row for each benchmark: the "mean" of the policy's total minus the benchmark's,
            and its "half_width" at 95%.
        simulation: All that the policy did.
        notes: What a reader of these numbers must know.
    """

    def __init__(self, problem: Problem, series: Series, totals: Floats, simulation: Simulation) -> None:
        import pandas as pd

        self._problem, self._series, self.simulation = problem, series, simulation
        paths = pd.Index(series.labels, name="year" if series.are_years else "path")
        self.totals: DataFrame = pd.DataFrame(totals, paths, COLUMNS)
        with np.errstate(invalid="ignore"):  # where both fail, their difference is not known
            rows = [_mean_and_half_width(totals[:, 0] - other, series.overlap) for other in totals.T[1:]]
        self.differences: DataFrame = pd.DataFrame(rows, COLUMNS[1:], ["mean", "half_width"])
        self.notes = tuple(self._notes())

    def plot(self) -> Figure:
        """Each path's three totals, and beside them how far it falls short of perfect foresight."""
        figure, (left, right) = panels(2, size=(5.5, 3.8))
        totals, places = self.totals.replace([np.inf, -np.inf], np.nan), np.arange(len(self.totals))
        shortfalls = self._problem.sign * totals.sub(totals[FORESIGHT], axis=0)
        for name, colour, marker in ((FORESIGHT, GREY, "_"), (FORECAST, ORANGE, "s"), (POLICY, BLUE, "o")):
            left.plot(places, totals[name], marker, color=colour, markersize=8 if name == FORESIGHT else 4, label=name)
        for name, colour, side in ((POLICY, BLUE, -0.2), (FORECAST, ORANGE, 0.2)):
            right.bar(places + side, shortfalls[name], 0.4, color=colour)
        ticks = places[:: math.ceil(len(places) / MOST_TICKS)]
        for axes, title in ((left, "total"), (right, "worse than perfect foresight by")):
            labels = [printable(str(label)) for label in totals.index[ticks]]
            axes.set_xticks(ticks, labels, rotation=45, parse_math=False)
            axes.set(title=title, xlabel=totals.index.name)
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
        return figure

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> Summary:
        means = self.totals.mean(skipna=False)
        rows = [(POLICY, rounded(means[POLICY], 7), "")]
        for name, (mean, half_width) in self.differences.iterrows():
            spread = f" ± {rounded(half_width, 3)} (95%)" if np.isfinite(half_width) else ""
            plus = "+" if mean > 0 else ""
            rows.append((name, rounded(means[name], 7), f"{plus}{rounded(mean, 5)}{spread}"))
        better = "lower" if self._problem.sense == "min" else "higher"
        title = f"{self._problem.name}: back-test on {len(self.totals):,} {self.totals.index.name}(s)"
        table = Table(rows, header=("", "Mean total", "The policy's minus this"))
        return Summary(title, f"A {better} total is better.", [table], self.notes)

    def _notes(self) -> Iterator[str]:
        series = self._series
        for name, count in np.isinf(self.totals).sum().items():
            if count:
                yield f'"{name}" has no finite total on {count:,} of {len(self.totals):,} paths.'
        if not all(self._problem.is_last(scenario[-1][0]) for scenario in series.scenarios):
            yield "A path that ends before the model does is charged the policy's cost-to-go, in all three totals."
        if series.overlap > 1:
            yield f"The paths overlap, so the intervals count only one in {series.overlap} as independent."
        elif len(self.totals) > 1:
            yield "The intervals take the paths to be independent."
        if series.are_years:
            yield "Years that the processes were fitted to flatter the policy and the forecast."


def backtest(
    policy: Policy,
    series: Mapping[str, Any] | FilePath,
    *,
    stages: int | None = None,
    model: Model | None = None,
    start: object = None,
    state: Mapping[str, Any] | None = None,
) -> Backtest:
    """Set a policy beside perfect foresight and a deterministic rolling forecast, on the same series.

    Perfect foresight knows the whole path. The rolling forecast plans at each stage as if all later data were at
    their means, given what it has seen, and carries out that stage of its plan. HiGHS solves an LP for each plan.

    Args:
        policy: The policy to judge.
        series: The paths, in any form that `Policy.simulate` takes: a record, arrays, a CSV file or "validation".
        stages: Follow only this many stages. A record needs it if the model has a cycle.
        model: A model of the same structure, with other data, to run on.
        start: The node at which the paths start, in place of the model's first.
        state: The state that enters it, by name.

    Returns:
        The `totals` of each path, their paired `differences` with intervals, the policy's `simulation`, and `plot()`.

    Raises:
        InputError: The series do not fit the model, or the nodes of one stage are too unlike to have mean data.
    """
    if not isinstance(policy, Policy):
        raise InputError(f"backtest needs a Policy, such as result.policy, not {policy!r:.80}.")
    check_counts(stages=(1 if stages is None else stages, 1))
    policy = policy if model is None else policy._applied_to(model)
    policy._problem.require_convex("backtest", "Give the series to policy.simulate.")
    problem = decision.starting_at(policy._problem, policy._stages, start, state)
    given = series_of(problem, series, stages)
    simulation, accounts = policy._replay(problem, given, keep=None), _Accounts(problem, policy._stages)
    totals = np.empty((len(given.scenarios), len(COLUMNS)))
    for path, scenario in enumerate(given.scenarios):
        LOG.debug("planning along path %s of %s", f"{path + 1:,}", f"{len(totals):,}")
        of_policy = accounts.of_policy(scenario, simulation, path)
        totals[path] = of_policy, accounts.of_foresight(scenario), accounts.of_forecast(scenario)
    return Backtest(problem, given, problem.sign * totals + 0.0, simulation)


class _Accounts:
    """The discounted cost of a path, for a minimum. It includes the cuts' cost-to-go at the state where it ends."""

    def __init__(self, problem: Problem, stages: Stages) -> None:
        self._problem, self._stages, self._planner = problem, stages, Planner(problem)
        self._guide, self._ending = cache(self._guide_after), cache(partial(endings.ending_after, stages))

    def of_policy(self, scenario: Scenario, simulation: Simulation, path: int) -> float:
        if not simulation.feasible[path]:
            return math.inf
        program, last = self._problem.nodes[scenario[-1][0]].program, len(scenario) - 1
        state = np.array([simulation[program.variables[column]][path, last] for column in program.outgoing])
        return self._problem.sign * simulation.totals[path] + self._after(scenario, state)

    def of_foresight(self, scenario: Scenario) -> float:
        steps, last = zip(scenario, self._weights(scenario)), scenario[-1][0]
        links = [(self._problem.nodes[number].program, outcome, weight) for (number, outcome), weight in steps]
        if not self._problem.is_last(last):
            links.append((self._ending(last).program(), np.empty(0), 1.0))
        return foreseen(mean_data.chain(self._problem, links))

    def of_forecast(self, scenario: Scenario) -> float:
        total, state = 0.0, self._problem.initial
        for (number, outcome), discount in zip(scenario, np.cumprod(self._weights(scenario))):
            try:
                cost, state = self._planner.plan(number, state, outcome, self._guide(number))
            except NoOptimumError:
                return math.inf
            total += discount * cost
        return total + self._after(scenario, state)

    def _after(self, scenario: Scenario, state: Floats) -> float:
        if self._problem.is_last(last := scenario[-1][0]):
            return 0.0
        return math.prod(self._weights(scenario)) * values_and_slopes(self._stages, last, state[None])[0].item()

    def _weights(self, scenario: Scenario) -> list[float]:
        """The discount of each step against the one before."""
        before = [self._problem.first, *(self._problem.nodes[number].successors for number, _ in scenario[:-1])]
        return [sum(successors.values()) for successors in before]

    def _guide_after(self, number: int) -> Ending | None:
        """The policy's cuts, for the ties that remain once a forecast has chosen to pay as late as it can, such as
        whether to spill water that it does not expect to need. So a solver's arbitrary choice flatters no policy."""
        if self._problem.is_last(number) or is_untrained(self._stages, number):
            return None
        return endings.guide_after(self._stages, number)


def _mean_and_half_width(differences: Floats, overlap: int) -> tuple[float, float]:
    mean, independent = float(differences.mean()), len(differences) // overlap
    if independent < 2 or not np.isfinite(mean):
        return mean, math.nan
    return mean, Estimate.from_moments(mean, float(differences.var(ddof=1)), independent).half_width
