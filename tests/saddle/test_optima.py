"""Saddle cuts and their extensive forms, against trees on which every price and probability is a plain number."""

import numpy as np
import pytest

import jaxmsp as msp
from saddle_models import Store, shop

KINDS = [(1, 1), (2, 1), (0, 2), (0, 3), (1, 2)]  # price states, and regimes


def assert_proves(result, optimum):
    assert result.status == "optimal"
    assert result.lower_bound <= optimum + 1e-7 * abs(optimum) and result.upper_bound >= optimum - 1e-7 * abs(optimum)
    assert result.objective == pytest.approx(optimum, rel=2e-4)


@pytest.mark.parametrize(("seed", "lags", "regimes"), [(seed, *KINDS[seed % len(KINDS)]) for seed in range(12)])
def test_random_stores_have_the_optima_of_their_trees(seed, lags, regimes):
    store = Store.random(seed, lags, regimes)
    try:
        optimum = msp.solve(store.tree(), "extensive").objective
    except msp.NoOptimumError:
        for method in ("extensive", "auto"):
            with pytest.raises(msp.NoOptimumError, match="infeasible"):
                msp.solve(store.model(), method)
        return
    assert msp.solve(store.model(), "extensive").objective == pytest.approx(optimum, rel=1e-8)
    assert_proves(msp.solve(store.model(), backend="highs"), optimum)


def test_the_simplex_kernel_solves_saddle_lanes_itself():
    store = Store.random(2, 1, 2)
    result = msp.solve(store.model(), backend="simplex")
    assert_proves(result, msp.solve(store.tree(), "extensive").objective)
    assert result.fallbacks == 0 and result.lp_solves["simplex"] > 0


@pytest.mark.parametrize("stages", [1, 2])
def test_a_shallow_tree_is_proven_at_once(stages):
    store = Store.random(2, 1, 2)
    store.table = store.table[:stages]
    result = msp.solve(store.model(), iterations=20)
    assert_proves(result, msp.solve(store.tree(), "extensive").objective)


def test_the_extensive_form_takes_a_risk_measure():
    store, risk = Store.random(2, 1, 2), msp.CVaR(0.3, 0.5)
    optima = [msp.solve(model, "extensive", risk=risk).objective for model in (store.model(), store.tree())]
    assert optima[0] == pytest.approx(optima[1], rel=1e-8)


def test_a_price_and_an_inflow_may_share_a_fitted_process():
    rng = np.random.default_rng(0)
    record = np.zeros((120, 2))
    for step in range(1, len(record)):
        record[step] = 0.7 * record[step - 1] + rng.normal() * np.array([4, -1]) + rng.normal(size=2)
    process = msp.PeriodicAR.fit((record + np.array([50, 10])).reshape(-1, 1, 2), order=1)

    def build(stage, t):
        price, inflow = stage.process("river", process, t)
        volume, sold = stage.state("volume", initial=10, lower=0, upper=20), stage.variable("sold", lower=0, upper=14)
        stage.constraint(volume.outgoing <= volume.incoming + inflow - sold)
        stage.cost(price * sold + 0.1 * price * inflow)

    model = msp.Model(msp.LinearGraph(3), build, sense="max")
    result, optimum = msp.solve(model, samples=4, backend="highs"), msp.solve(model, "extensive", samples=4).objective
    assert result.objective == pytest.approx(optimum, rel=2e-4) and result.objective >= optimum * (1 - 1e-7)


def test_a_price_on_a_cycle_has_the_value_of_a_dynamic_program():
    """The price is the last shock plus half the one before, so four pairs of shocks are all its states."""
    shocks, discount = np.array([1.0, 5.0]), 0.6

    def build(stage, t):
        last, price = stage.state("last", initial=1), stage.variable("price")
        stage.constraint(last.outgoing == stage.random("shock", msp.Discrete(shocks)))
        stage.constraint(price == last.outgoing + 0.5 * last.incoming)
        held, bought = stage.state("held", initial=0, lower=0, upper=2), stage.variable("bought", lower=-1, upper=1)
        stage.constraint(held.outgoing == held.incoming + bought)
        stage.cost(price * bought)

    values, levels = np.zeros((2, 3)), np.arange(3)  # by the last shock and what is held
    steps = levels - levels[:, None]
    for _ in range(100):
        prices = shocks + 0.5 * shocks[:, None]
        costs = np.where(np.abs(steps) <= 1, prices[..., None, None] * steps, np.inf) + discount * values[:, None, :]
        values = costs.min(axis=-1).mean(axis=1)
    result = msp.solve(msp.Model(msp.LinearGraph(1, discount, loop=0), build), iterations=15, backend="highs")
    assert values[0, 0] - 0.005 * abs(values[0, 0]) <= result.lower_bound <= values[0, 0] + 1e-7


def test_beliefs_on_a_cycle_have_the_value_of_a_dynamic_program():
    """On a grid of beliefs, interpolation lies below the concave optimum, and only just."""
    stay, switch, busy = 0.4, 0.1, np.linspace(0, 1, 2001)
    values = np.zeros((3, len(busy)))  # before ordering, by the stock and the belief
    for _ in range(60):
        selling = np.zeros_like(values)
        for demand, chance in ((1, 0.2), (2, 0.8)):
            mass = chance * busy + (1 - chance) * (1 - busy)
            after = (switch + (stay - switch) * chance * busy / mass) / (stay + switch)
            later = [left + (stay + switch) * np.interp(after, busy, values[left]) for left in range(3)]
            for stock in range(3):
                options = [2 * (left + demand - stock) + later[left] for left in range(max(stock - demand, 0), 3)]
                selling[stock] += mass * np.min(options, axis=0)
        values = np.array([np.min([up - stock + selling[up] for up in range(stock, 3)], axis=0) for stock in range(3)])
    optimum, result = values[0, len(busy) // 2], msp.solve(shop(stay, switch), iterations=8, backend="highs")
    assert 0.995 * optimum <= result.lower_bound <= optimum * (1 + 1e-5)
    gap = result.gap_estimate
    assert optimum - result.lower_bound <= gap.mean + gap.half_width + 1e-5 * optimum and gap.mean < 0.01 * optimum
