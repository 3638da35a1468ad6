import numpy as np
import pytest

import jaxmsp as msp
from random_models import LAKE_OPTIMUM


def depots(sense="min", demand=(3000, 0.004), capacity=9000):
    """Its units differ widely, so that a dual that is left scaled shows."""

    def build(stage, t):
        stock = stage.state("stock", shape=2, initial=[1000, 0.001], lower=0, upper=[2e4, 1])
        made = stage.variable("made", shape=2, lower=0)
        bought = stage.variable("bought", shape=2, lower=0)
        wanted = stage.random("wanted", msp.Discrete([[7100, 0.003], [12300, 0.005]] if t else [demand]))
        stage.constraint(stock.incoming + made + bought - stock.outgoing == wanted, name="demand")
        stage.constraint(made @ [1, 1e6] <= (9000 if t else capacity), name="capacity")
        stage.constraint(bought.sum() <= 1e6)
        stage.cost((1 if sense == "min" else -1) * ([2, 3e6] @ made + [11, 17e6] @ bought))

    return msp.Model(msp.LinearGraph(2, discount=0.9), build, sense=sense)


def solved(model, backend="highs"):
    return msp.solve(model, gap=1e-10, backend=backend)


def test_one_decision(lake_policy):
    decision = lake_policy.decide(3, state={"level": 20}, random={"rain": 10})
    assert dict(decision) == pytest.approx({"level": 0, "release": 30, "spill": 0, "gas": 50, "rain": 10})
    assert (decision.cost, decision.cost_to_go) == pytest.approx((3000, 0))
    assert dict(decision.duals) == pytest.approx({"water": -60, "demand": 60})
    assert lake_policy.decide("3", {"level": 20}, {"rain": 10})["gas"] == decision["gas"]


def test_a_batch_keeps_its_order_and_shares_single_values(lake_policy):
    decision = lake_policy.decide(3, {"level": [60, 0, 20, 0]}, {"rain": 10})
    assert decision["gas"] == pytest.approx([10, 70, 50, 70])
    first = lake_policy.decide(0, random={"rain": [10, 45, 90]})
    assert np.mean(first.cost + first.cost_to_go) == pytest.approx(LAKE_OPTIMUM)


def test_arrays_go_by_name_or_by_element():
    policy = solved(depots()).policy
    whole = policy.decide(1, {"stock": [[0, 0], [500, 0.001]]}, {"wanted": [4000, 0.002]})
    parts = policy.decide(1, {"stock[0]": 500, "stock[1]": 0.001}, {"wanted": [4000, 0.002]})
    assert whole["made"] == pytest.approx(np.array([[4000, 0.002], [3500, 0.001]]))
    assert parts["made"] == pytest.approx(whole["made"][1])
    assert parts["made[0]"] == pytest.approx(3500)
    assert list(whole.duals) == ["demand", "capacity"]


@pytest.mark.parametrize(("sense", "backend"), [("min", "highs"), ("max", "highs"), ("max", "auto")])
def test_duals_are_derivatives_of_the_objective(sense, backend):
    result = solved(depots(sense), backend)

    def slope(step, **changed):
        return (msp.solve(depots(sense, **changed), "extensive").objective - result.objective) / step

    expected = [slope(1, demand=(3001, 0.004)), slope(1e-6, demand=(3000, 0.004001)), slope(1, capacity=9001)]
    decided, simulated = result.policy.decide(0).duals, result.policy.simulate(3).duals
    assert all(expected)
    assert [*decided["demand"], decided["capacity"]] == pytest.approx(expected, rel=1e-5)
    assert [*simulated["demand"][2, 0], simulated["capacity"][2, 0]] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("node", "state", "random", "message"),
    [
        (9, {}, {}, "no node 9"),
        (1, None, {"rain": 1}, 'needs a number for the incoming state "level"'),
        (1, {"level": 1}, None, 'needs a number for the random value "rain"'),
        (1, {"levle": 1}, {"rain": 1}, 'no incoming state "levle". The closest name is "level"'),
        (0, {"level": np.nan}, {"rain": 1}, "needs a number"),
        (1, {"level": np.inf}, {"rain": 1}, "must be finite"),
        (1, {"level": "full"}, {"rain": 1}, "must be numbers"),
        (1, {"level": [[1]]}, {"rain": 1}, r"has shape \(1, 1\)"),
        (1, {"level": [1, 2]}, {"rain": [1, 2, 3]}, "2 states, but 3 outcomes"),
        (1, {"level": []}, {"rain": 1}, "empty"),
        (1, 70, {"rain": 1}, "in a dict"),
        (0, np.array([1, 2]), {"rain": 1}, "in a dict"),
    ],
)
def test_mistakes(lake_policy, node, state, random, message):
    with pytest.raises(msp.InputError, match=message):
        lake_policy.decide(node, state, random)


def test_an_infeasible_entry_is_diagnosed(lake_policy):
    with pytest.raises(msp.NoOptimumError, match=r"(?s)level = -50 when rain = 10, so entry 1 .*water"):
        lake_policy.decide(2, {"level": [5, -50]}, {"rain": 10})
