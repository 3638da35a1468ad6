"""`unbounded` and `infeasible` are said only with a proof, and of what they were proven for."""

import numpy as np
import pytest
from scipy import stats

import jaxmsp as msp
from jaxmsp.cost_to_go.risk import measures_by_node
from jaxmsp.passes.recession import Recession


def outcome_of(model, method="auto", **options):
    """The optimum, or why there is none."""
    try:
        return msp.solve(model, method, backend="highs", gap=1e-7, **options).objective
    except msp.NoOptimumError as error:
        return error.status


def grain(size, fine):
    """Each tonne taken in earns 1. Each beyond a quota of 1 or 2 times `size` is fined later."""

    def build(stage, t):
        tonnes = stage.state("tonnes", initial=0, lower=0)
        if t == 0:
            stage.cost(-tonnes.outgoing)
            return
        excess = stage.variable("excess", lower=0)
        stage.constraint(excess >= tonnes.incoming - size * stage.random("quota", msp.Discrete([1, 2])))
        stage.cost(fine * excess)

    return msp.Model(msp.LinearGraph(2), build)


@pytest.mark.parametrize("size", [1, 1e9, 1e12])
def test_a_distant_optimum_is_found(size):
    assert outcome_of(grain(size, 1.5)) == pytest.approx(-1.25 * size)


@pytest.mark.parametrize("size", [1e-3, 1e12])
def test_a_gain_that_no_fine_offsets_is_unbounded(size):
    assert outcome_of(grain(size, 0.999)) == "unbounded"


def test_breaking_even_without_limit_is_not_unbounded():
    assert outcome_of(grain(10, 1.0)) == pytest.approx(-15)


def test_a_huge_demand_is_met():
    def build(stage, t):
        cans = stage.state("cans", initial=0, lower=0)
        rushed = stage.variable("rushed", lower=0)
        if t == 1:
            stage.constraint(cans.incoming + rushed >= stage.random("demand", msp.Discrete([2e11, 5e11])))
        stage.cost(cans.outgoing + 3 * rushed)

    assert outcome_of(msp.Model(msp.LinearGraph(2), build)) == pytest.approx(5e11)


def depot(stages, salvage, most_sold=None):
    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0)
        bought, sold = stage.variable("bought", lower=0), stage.variable("sold", lower=0, upper=most_sold)
        demand = stage.random("demand", msp.Discrete([3, 5, 8, 13]))
        stage.constraint(stock.outgoing == stock.incoming + bought - demand - sold)
        stage.cost((1 if t == 0 else 4) * bought - (salvage if t == stages - 1 else 0) * stock.outgoing)

    return msp.Model(msp.LinearGraph(stages), build)


@pytest.mark.parametrize("method", ["auto", "doasa", "bounds"])
def test_a_last_stage_that_gains_from_its_outgoing_state_is_unbounded(method):
    assert outcome_of(depot(3, salvage=5), method) == "unbounded"


def test_a_ray_through_many_stages_is_found_in_the_first_iterations():
    with pytest.raises(msp.NoOptimumError, match="stock at node 29 can improve") as caught:
        msp.solve(depot(30, salvage=2), backend="highs", iterations=2)
    assert caught.value.status == "unbounded"


def test_an_unbounded_first_stage_needs_no_training(monkeypatch):
    def build(stage, t):
        level = stage.state("level", initial=0, lower=0, upper=1000)
        spill = stage.variable("spill", lower=0)
        stage.constraint(level.outgoing == level.incoming + stage.random("rain", msp.Discrete([1, 2.1, 4.3])) - spill)
        if t == 0:
            stage.cost(-stage.variable("loan", lower=0))

    seen = []
    with pytest.raises(msp.NoOptimumError, match="loan can improve"):
        msp.solve(msp.Model(msp.LinearGraph(20), build), backend="highs", progress=seen.append)
    assert not seen


def spot_market(prices):
    def build(stage, t):
        stage.state("idle", initial=0, lower=0, upper=1)
        if t == 1:
            stage.cost(stage.random("price", msp.Discrete(prices)) * stage.variable("taken", lower=2))

    return msp.Model(msp.LinearGraph(2), build)


def test_an_unbounded_outcome_without_weight_gives_no_verdict():
    model = spot_market([-1, 3, 4, 5])
    assert outcome_of(model, "extensive", risk=msp.CVaR(0.5)) == pytest.approx(9)
    with pytest.raises(msp.InputError, match="no weight"):
        outcome_of(model, risk=msp.CVaR(0.5))


@pytest.mark.parametrize("risk", [msp.CVaR(0.8), msp.CVaR(0.5, weight=0.9)], ids=str)
def test_an_unbounded_outcome_with_weight_makes_the_model_unbounded(risk):
    assert outcome_of(spot_market([-1, 3, 4, 5]), risk=risk) == "unbounded"


@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_a_samples_verdict_says_so(method):
    def build(stage, t):
        cover = stage.state("cover", initial=0, lower=0)
        if t == 0:
            stage.cost(-cover.outgoing)
            return
        loss = stage.random("loss", msp.Discrete([0, 1e7], [1 - 1e-6, 1e-6]))
        stage.cost(loss * cover.incoming + stage.random("fees", stats.uniform(0, 1)))

    with pytest.raises(msp.NoOptimumError, match="on a sample of the outcomes"):
        msp.solve(msp.Model(msp.LinearGraph(2), build), method, samples=20, backend="highs")


@pytest.mark.parametrize("culprit", [1, 3, 4])
def test_the_stage_that_no_state_can_serve_is_blamed(culprit):
    def build(stage, t):
        coal = stage.state("coal", initial=40, lower=0, upper=45)
        delivered, burnt = stage.variable("delivered", lower=0, upper=8), stage.variable("burnt", lower=0)
        stage.constraint(coal.outgoing == coal.incoming + delivered - burnt)
        stage.constraint(burnt >= stage.random("heat", msp.Discrete([9, 130 if t == culprit else 13])))
        stage.cost(delivered)

    with pytest.raises(msp.NoOptimumError, match=rf"Node {culprit} is infeasible .* when heat = 130"):
        msp.solve(msp.Model(msp.LinearGraph(6), build), backend="highs")


def trader(seed, units=(1.0, 1.0, 1.0)):
    """Two goods at random prices, with some limits left out. About half of these models have an optimum."""
    rng, (first, second, money) = np.random.default_rng(seed), units
    unit, stages = np.array([first, second]), int(rng.integers(2, 5))

    def limit(chance):
        return np.where(rng.random(2) < chance, rng.uniform(2, 9, 2), np.inf) * unit

    def build(stage, t):
        held = stage.state("held", shape=2, initial=unit, lower=0, upper=limit(0.2))
        bought = stage.variable("bought", shape=2, lower=0, upper=limit(0.3))
        sold = stage.variable("sold", shape=2, lower=0, upper=limit(0.4))
        price, need = stage.random("market", msp.Discrete(rng.uniform([1, 0], [3, 2.5], (3, 2))))
        stage.constraint(held.outgoing == rng.uniform(0.8, 1.1) * held.incoming + bought - sold - need * unit)
        worth = money * rng.uniform(0.8, 1.2, 2) / unit
        stage.cost(price * (worth @ bought) - 0.8 * price * (worth @ sold))

    return msp.Model(msp.LinearGraph(stages), build)


@pytest.mark.parametrize("seed", range(24))
def test_verdicts_and_optima_are_those_of_the_extensive_form(seed):
    risk = [None, msp.CVaR(0.5, weight=0.5), msp.CVaR(0.6)][seed % 3]
    expected = outcome_of(trader(seed), "extensive", risk=risk)
    try:
        found = outcome_of(trader(seed), risk=risk)
    except msp.InputError:
        assert seed % 3 == 2
        assert not isinstance(expected, str)
    else:
        assert found == (expected if isinstance(expected, str) else pytest.approx(expected, rel=1e-6))


@pytest.mark.parametrize("seed", range(24))
def test_a_ray_is_found_in_any_units_exactly_if_there_is_one(seed):
    risk = [None, msp.WorstCase(), msp.CVaR(0.6)][seed % 3]
    expected = outcome_of(trader(seed), "extensive", risk=risk)
    problem = trader(seed, 10 ** np.random.default_rng(seed).uniform(-4, 9, 3)).problem
    variable = Recession(problem, measures_by_node(problem, risk)).ray_from_root(10_000)
    assert expected == "infeasible" or (variable is not None) == (expected == "unbounded")
