"""A short model that ends on a long one's cuts has the long one's optimum."""

import json
from pathlib import Path

import pytest

import jaxmsp as msp
from saved_models import train


def lake(stages, sign=1, end=lambda stage, level: None, name="level"):
    """Gas alone cannot meet the demand, so the cuts include feasibility cuts."""

    def build(stage, t):
        level, gas = stage.state(name, initial=70, lower=0, upper=120), stage.variable("gas", lower=0, upper=58)
        stage.constraint(level.outgoing <= level.incoming + stage.random("rain", msp.Discrete([10, 45, 90])) + gas - 80)
        stage.cost(sign * [35, 60, 20, 30, 25][t] * gas)
        if t == stages - 1:
            end(stage, level)

    return msp.Model(msp.LinearGraph(stages, 0.9), build, sense="min" if sign > 0 else "max")


@pytest.mark.parametrize(("long_sign", "short_sign", "cuts"), [(1, 1, "single"), (-1, -1, "multi"), (1, -1, "single")])
def test_a_policy_gives_the_end_value(long_sign, short_sign, cuts):
    policy = train(lake(5, long_sign), msp.SDDP(cuts=cuts), gap=1e-9).policy
    short = train(lake(2, short_sign, lambda stage, level: stage.end_value(policy, node=1)), gap=1e-9)
    assert short.objective == pytest.approx(train(lake(5, short_sign), "extensive").objective)
    assert "The end value is the cuts" in " ".join(short.notes)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_file_with_the_cuts_of_one_node_gives_it_for_a_state_of_another_name(sign):
    lines = [(3000, -40), (1000, -10)]
    cuts = [{"intercept": sign * height, "coefficients": {"volume[1]": sign * slope}} for height, slope in lines]
    Path("cuts.json").write_text(json.dumps([{"node": "7", "single_cuts": cuts}]))

    def from_file(stage, level):
        stage.end_value(msp.read_cuts("cuts.json"), node=7, state={"volume[1]": level.outgoing / 2})

    def by_hand(stage, level):
        stage.cost(sign * (cost := stage.variable("later")))
        stage.constraint([cost >= height + slope * level.outgoing / 2 for height, slope in lines])

    assert train(lake(2, sign, from_file)).objective == pytest.approx(
        train(lake(2, sign, by_hand), "extensive").objective
    )
    with pytest.raises(msp.InputError, match=r'no node "8"\. The nodes of the file are "7"'):
        lake(2, end=lambda stage, level: stage.end_value(msp.read_cuts("cuts.json"), node=8))


def test_a_state_that_the_stage_lacks_is_named():
    policy = train(lake(5), iterations=2).policy
    with pytest.raises(msp.InputError, match='depends on the state "level", which this stage has not declared'):
        lake(2, end=lambda stage, level: stage.end_value(policy, node=1), name="lake")
