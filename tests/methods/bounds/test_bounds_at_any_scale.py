"""The upper bound is true, and true of the policy, whatever the units and however loose the bounds."""

from itertools import product

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.methods.extensive.form import extensive_optimum
from random_models import random_model

NO_LIMIT = (1e9, 1e12, 1e14, 1e20, 1e30, None)
STAGES = 4


def depot(seed, limit, unit=1.0, money=1.0):
    """Two goods that share a lorry, and each stage's equally likely demands. No good policy stocks 500 of either."""
    rng = np.random.default_rng(seed)
    demands, prices = rng.integers(1, 30, (STAGES, 2, 2)) * unit, rng.integers(1, 9, (STAGES, 2)) * money / unit
    lorry, holding = rng.choice([35 * unit, np.inf]), rng.choice([0, 0.2]) * money / unit

    def build(stage, t):
        stock = stage.state("stock", shape=2, initial=3 * unit, lower=0, upper=limit and limit * unit)
        buy, short = (stage.variable(name, shape=2, lower=0) for name in ("buy", "short"))
        demand = stage.random("demand", msp.Discrete(demands[t]))
        stage.constraint(stock.outgoing == stock.incoming + buy + short - demand)
        if lorry < np.inf:
            stage.constraint(buy.sum() <= lorry)
        stage.cost(prices[t] @ buy + 25 * money / unit * short.sum() + holding * stock.outgoing.sum())

    return msp.Model(msp.LinearGraph(STAGES), build), demands


def exact_cost(policy, demands):
    paths = np.array([demands[range(STAGES), picks] for picks in product(range(2), repeat=STAGES)])
    return policy.simulate({"demand": paths}).totals.mean()


def check_depot(seed, backend="highs"):
    rng = np.random.default_rng([seed, 1])
    unit, money = 10.0 ** rng.integers(-4, 10, 2)
    optimum = money * extensive_optimum(depot(seed, 500)[0].problem)
    model, demands = depot(seed, NO_LIMIT[seed % len(NO_LIMIT)], unit, money)
    result = msp.solve(model, "bounds", backend=backend, iterations=60, output="depot.policy")
    assert all(step.policy_bound is None or step.policy_bound >= optimum * (1 - 1e-9) for step in result.history)
    assert result.status == "optimal"
    assert result.upper_bound == pytest.approx(optimum, rel=1.01e-4)
    for policy in (result.policy, msp.Policy.load("depot.policy", model, "highs")):
        assert optimum * (1 - 1e-7) <= exact_cost(policy, demands) <= result.upper_bound * (1 + 1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_units_and_loose_bounds_change_nothing(seed):
    check_depot(seed)


@pytest.mark.parametrize("iterations", [1, 2, 3])
def test_the_policy_of_an_unfinished_run_costs_at_most_its_upper_bound(iterations):
    model, demands = depot(7, 100)
    result = msp.solve(model, "bounds", backend="highs", iterations=iterations)
    assert exact_cost(result.policy, demands) <= result.upper_bound + 1e-7


@pytest.mark.parametrize(("seed", "graph"), list(enumerate(["chain", "markov", "tree"])))
def test_badly_scaled_models_without_recourse_are_bracketed(seed, graph):
    optimum = extensive_optimum(random_model(seed, graph=graph, recourse=False).problem)
    result = msp.solve(random_model(seed, graph=graph, recourse=False, badly_scaled=True), "bounds", backend="highs")
    assert result.status == "optimal"
    assert result.lower_bound - 1e-6 <= optimum <= result.upper_bound + 1e-6


def test_a_huge_bound_that_binds_is_reached():
    def build(stage, t):
        held = stage.state("held", initial=0, lower=0, upper=1e12)
        trade = stage.variable("trade")
        stage.constraint(held.outgoing == held.incoming + trade + stage.random("gift", msp.Discrete([1, 3])))
        stage.cost([1, 2, 4][t] * trade)

    result = msp.solve(msp.Model(msp.LinearGraph(3), build), "bounds", backend="highs", iterations=30)
    assert result.status == "optimal"
    assert result.upper_bound == pytest.approx(-3e12)


@pytest.mark.parametrize("limit", [1e14, None])
def test_a_cycle_needs_no_tight_bound(limit):
    def build(stage, _):
        stock = stage.state("stock", initial=0, lower=0, upper=limit)
        buy = stage.variable("buy", lower=0)
        stage.constraint(stock.outgoing == stock.incoming + buy - stage.random("demand", msp.Discrete([2, 6])))
        stage.cost(3 * buy)

    model = msp.Model(msp.LinearGraph(1, discount=0.5, loop=0), build)
    result = msp.solve(model, "bounds", backend="highs", iterations=60)
    assert result.status == "optimal"
    assert result.lower_bound - 1e-9 <= 3 * 4 / 0.5 <= result.upper_bound + 1e-9


def test_no_constant_is_asked_for_where_states_are_infeasible():
    def build(stage, t):
        waste = stage.state("waste", initial=25, lower=0, upper=None if t < 2 else 0)
        burnt = stage.variable("burnt", lower=0, upper=10)
        stage.constraint(waste.outgoing == waste.incoming - burnt)
        stage.cost((3 - t) * burnt)

    model = msp.Model(msp.LinearGraph(3), build)
    with pytest.raises(msp.InputError, match=r"No Lipschitz constant holds.*infeasible.*Give none"):
        msp.solve(model, msp.Bounds(lipschitz=1e5), backend="highs")
    assert msp.solve(model, "bounds", backend="highs").upper_bound == pytest.approx(3 * 5 + 2 * 10 + 10)
