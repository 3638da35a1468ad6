"""A fit beside its record, and moved on to today."""

import warnings

import numpy as np
import pytest

import jaxmsp as msp


def dear_years(years=200, periods=12):
    """Each year has a level of its own, which the noise of one period hides."""
    rng = np.random.default_rng(0)
    return 100 + rng.normal(0, 10, (years, 1)) + rng.normal(0, 15, (years, periods))


def mean_of_each_stage(chain):
    means, chances = [], chain.graph.first
    while chances:
        means.append(sum(chance * chain.value(label) for label, chance in chances.items()))
        after = {}
        for label, chance in chances.items():
            for successor, weight in chain.graph.edges[label].items():
                after[successor] = after.get(successor, 0) + chance * weight
        chances = after
    return means


def test_a_fit_without_memory_warns_of_the_spread_that_it_loses():
    record = dear_years()
    with pytest.warns(msp.JaxmspWarning, match="annual totals, the process keeps only"):
        process = msp.PeriodicAR.fit(record[..., None], order=0)
    wanted = [record.sum(axis=1).std(), np.sqrt(record.var(axis=0).sum())]
    assert process.comparison.spread.iloc[0, :2].tolist() == pytest.approx(wanted, rel=0.06)
    with pytest.warns(msp.JaxmspWarning, match="keeps only"):
        assert msp.MarkovChain.fit(record, states=2).comparison.spread["kept"].item() < 0.6


def test_a_fit_of_the_right_kind_keeps_both_and_says_nothing():
    rng, series = np.random.default_rng(1), np.zeros((1200, 2))
    for step in range(1, len(series)):
        series[step] = 0.6 * series[step - 1] + rng.normal() + rng.normal(size=2)
    with warnings.catch_warnings(action="error"):
        comparison = msp.PeriodicAR.fit(series.reshape(-1, 12, 2), order=1).comparison
    assert comparison.spread["kept"].to_numpy() == pytest.approx(1, abs=0.15)
    assert comparison.correlation.to_numpy() == pytest.approx(np.corrcoef(series.T)[0, 1], abs=0.06)
    assert len(comparison.plot().axes) == 3


@pytest.mark.filterwarnings("ignore:.*underrate the risk")
def test_a_chain_starts_from_today_and_follows_a_curve():
    chain, curve = msp.MarkovChain.fit(dear_years(periods=5), states=4), [97, 140, 80, 120]
    today = chain.starting_at(97, stage=1)
    (first,) = today.graph.first
    assert (first, today.value(first)) == (chain.nearest([[100, 97]])[0][1], 97)
    assert mean_of_each_stage(today.following(curve)) == pytest.approx(curve)
    assert today.following(curve).graph.edges == today.graph.edges


@pytest.mark.filterwarnings("ignore:.*underrate the risk")
def test_a_process_goes_on_by_the_values_seen_since():
    process = msp.PeriodicAR.fit(dear_years()[..., None], order=1)
    later = process.after([90, 150])
    forecast = process.intercepts[2, 0] + process.coefficients[2, 0, 0] * 150
    assert (process.start, later.start) == (0, 2)
    assert later.sample(20_000, 1).mean() == pytest.approx(forecast, rel=0.01)
