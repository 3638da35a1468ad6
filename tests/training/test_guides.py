"""Trial states from an earlier policy, from series and from another model."""

import numpy as np
import pytest

import jaxmsp as msp
from random_models import random_model
from saved_models import reservoir, train


def lake(start=300, stages=5, leak=0, name="level"):
    """From a full lake no path of the model needs gas, so its own passes learn nothing of a low one."""

    def build(stage, t):
        level = stage.state(name, initial=start, lower=0, upper=300)
        gas = stage.variable("gas", shape=3, lower=0, upper=[10, 10, np.inf])
        rain = stage.random("rain", msp.Discrete([60, 70, 80]))
        stage.constraint(level.outgoing == level.incoming + rain + gas.sum() - 90 - leak)
        stage.cost([1, 3, 100] @ gas)

    return msp.Model(msp.LinearGraph(stages), build)


@pytest.mark.parametrize("method", ["auto", "bounds"])
def test_series_get_exact_cuts_even_when_the_optimum_is_proven_at_once(method):
    drought = {"rain": np.full(5, 2)}
    result = train(lake(), method, forward=drought)
    level = 300 - 3 * (90 - 2)
    true = train(lake(level, 2), "extensive").objective
    assert (result.status, result.objective) == ("optimal", pytest.approx(0))
    assert result.policy.cost_to_go(2, {"level": level}).value == pytest.approx(true, rel=1e-3)
    assert true > 0


def test_another_model_leads_the_forward_pass_and_leaves_the_optimum_alone():
    leaky, true = lake(leak=80), train(lake(20, 2), "extensive").objective
    result = train(lake(), forward=leaky)
    assert train(lake()).policy.cost_to_go(2, {"level": 20}).value < 0.5 * true
    assert result.policy.cost_to_go(2, {"level": 20}).value == pytest.approx(true, rel=0.2)
    assert result.objective == pytest.approx(0)
    with pytest.raises(msp.InputError, match="node 0 has other states"):
        train(lake(), forward=lake(name="lake"))


@pytest.mark.parametrize(("graph", "recourse"), [("chain", False), ("markov", True)])
def test_a_warm_start_believes_nothing_of_an_unrelated_policy(graph, recourse):
    train(random_model(7), iterations=3, output="a.policy")
    model = random_model(1, graph=graph, recourse=recourse)
    result = train(model, gap=1e-7, warm_start="a.policy")
    assert (result.status, result.objective) == ("optimal", pytest.approx(train(model, "extensive").objective))


def test_a_warm_start_is_nearer_after_one_iteration():
    model, earlier = reservoir((46, 12, 88)), train(reservoir(), gap=1e-9)
    cold, warm = (train(model, "doasa", iterations=1, warm_start=policy).objective for policy in (None, earlier))
    optimum = train(model, "extensive").objective
    assert 0 <= optimum * (1 + 1e-9) - warm < 0.2 * (optimum - cold)
    with pytest.raises(msp.InputError, match="its nodes have other states"):
        train(lake(name="lake"), warm_start=earlier)
    with pytest.raises(msp.InputError, match="makes no cuts at given states"):
        train(model, "sdlp", warm_start=earlier)
