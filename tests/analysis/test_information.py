import math

import numpy as np
import pytest
from scipy import stats

import jaxmsp as msp
from jaxmsp.analysis import information
from jaxmsp.analysis.information import Value, evaluate, value_of_information
from random_models import random_model

YIELDS = np.outer([1.2, 1, 0.8], [2.5, 3, 20])


def farmer(as_tree=False):
    """The farmer of Birge and Louveaux, who maximises profit."""

    def build(stage, label):
        acres = stage.state("acres", shape=3, initial=0, lower=0, upper=500)
        if label == "plant":
            stage.constraint(acres.outgoing.sum() <= 500)
            stage.cost(-([150, 230, 260] @ acres.outgoing))
            return
        crop = (YIELDS[label] if as_tree else stage.random("yield", msp.Discrete(YIELDS))) * acres.incoming
        bought = stage.variable("bought", shape=2, lower=0)
        sold = stage.variable("sold", shape=4, lower=0, upper=[np.inf, np.inf, 6000, np.inf])
        stage.constraint(crop[:2] + bought - sold[:2] >= [200, 240])
        stage.constraint(sold[2:].sum() <= crop[2])
        stage.cost([170, 150, 36, 10] @ sold - [238, 210] @ bought)

    years = dict.fromkeys(range(3), 1 / 3) if as_tree else {0: 1}
    return msp.Model(msp.Graph({"plant": years} | {year: {} for year in years}, "plant"), build, sense="max")


def shop(demand, may_run_out=True):
    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0, upper=100)
        if t == 0:
            stage.cost(stock.outgoing)
        else:
            short = stage.variable("short", lower=0, upper=None if may_run_out else 0)
            stage.constraint(stock.incoming + short >= stage.random("demand", demand))
            stage.cost(4 * short)

    return msp.Model(msp.LinearGraph(2), build)


def covers(found, value):
    return not found.exact and abs(found.value - value) <= 2 * found.half_width


@pytest.mark.parametrize("as_tree", [False, True])
def test_the_published_values_of_the_farmer(as_tree):
    found = vars(value_of_information(farmer(as_tree), backend="highs"))
    published = {"stochastic": 108390, "mean_value": 107240, "wait_and_see": 115405.56, "vss": 1150, "evpi": 7015.56}
    assert {name: value.value for name, value in found.items()} == pytest.approx(published, abs=0.01)
    assert all(value.exact for value in found.values())


def test_a_decision_whole_or_in_part():
    def worth(decision):
        return evaluate(farmer(), decision, backend="highs").value

    assert worth({"acres": [120, 80, 300]}) == pytest.approx(107240)
    assert worth({"acres[2]": 250}) == pytest.approx(108390)
    assert worth({"acres": [300, 300, 0]}) == worth({"acres": [-1, 0, 0]}) == -math.inf
    with pytest.raises(msp.InputError, match='closest name is "acres"'):
        worth({"acre": 1})


def test_many_outcomes_are_streamed_in_one_pass(monkeypatch):
    monkeypatch.setattr(information, "solve", None)
    demands = np.linspace(0, 100, 50_001)
    found = evaluate(shop(msp.Discrete(demands)), {"stock": 60}, samples="all", backend="highs")
    assert found == Value(pytest.approx(60 + 4 * np.maximum(demands - 60, 0).mean()))


def test_continuous_noise_gives_estimates():
    found = value_of_information(shop(stats.uniform(0, 100)), paths=300, backend="highs")
    assert covers(found.stochastic, 87.5)
    assert covers(found.mean_value, 100)
    assert covers(found.wait_and_see, 50)
    assert covers(found.vss, 12.5)
    assert covers(found.evpi, 37.5)
    assert "estimate" in str(found.vss)


def test_an_infeasible_mean_value_decision_has_infinite_vss():
    found = value_of_information(shop(msp.Discrete([10, 30]), may_run_out=False), backend="highs")
    assert (found.vss, found.evpi) == (Value(math.inf), Value(pytest.approx(10)))


def test_sampled_foresight_agrees_with_exact_on_a_discounted_markov_chain(monkeypatch):
    def build(stage, node):
        stock = stage.state("stock", initial=0, lower=0, upper=9)
        bought = stage.variable("bought", lower=0)
        demand = stage.random("demand", msp.Discrete([1, 6] if node[0] else [2]))
        stage.constraint(stock.outgoing == stock.incoming + bought - demand)
        stage.cost((3 if node[0] == 0 else [1, 8][node[1]]) * bought)

    model = msp.Model(msp.MarkovGraph([[1], [[0.5, 0.5]], [[0.8, 0.2], [0.3, 0.7]]], 0.9), build)
    exact = value_of_information(model, backend="highs")
    monkeypatch.setattr(information, "tree_size", lambda problem: math.inf)
    estimated = value_of_information(model, paths=300, backend="highs")
    assert exact.evpi.exact
    assert covers(estimated.evpi, exact.evpi.value)
    assert covers(estimated.wait_and_see, exact.wait_and_see.value)


def test_what_has_no_answer_is_refused():
    with pytest.raises(msp.InputError, match="finite horizon"):
        value_of_information(random_model(0, graph="cycle"))
    with pytest.raises(msp.InputError, match="first stage of this model is random"):
        evaluate(msp.Model(msp.LinearGraph(1), lambda stage, t: stage.random("w", msp.Discrete([1, 2]))), {})


def early_buyer(first_price):
    """The later price is 1 or 9 and the demand 0 or 2, so the mean data buy 1 whenever the first price is below 5."""

    def build(stage, t):
        stock, bought = stage.state("stock", initial=0, lower=0, upper=2), stage.variable("bought", lower=0)
        demand = stage.random("demand", msp.Discrete([0, 2] if t else [0]))
        stage.constraint(stock.outgoing <= stock.incoming + bought - demand)
        stage.cost(stage.random("price", msp.Discrete([1, 9]) if t else first_price) * bought)

    return msp.Model(msp.LinearGraph(2), build)


def test_a_random_first_stage_gets_a_mean_value_plan_for_each_outcome():
    found = value_of_information(early_buyer(msp.Discrete([2, 4, 6])), backend="highs")
    assert found.stochastic == Value(pytest.approx((4 + 5 + 5) / 3))
    assert found.mean_value == Value(pytest.approx((4.5 + 6.5 + 5) / 3))
    assert found.wait_and_see == Value(pytest.approx((1 + 4) / 2))


def test_a_continuous_first_stage_gives_paired_estimates():
    found = value_of_information(early_buyer(stats.uniform(3, 1)), paths=60, samples=20, backend="highs")
    assert covers(found.mean_value, 6)
    assert covers(found.vss, 1)
