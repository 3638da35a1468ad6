"""The cost-to-go and its slopes as arrays, and paths that start anywhere."""

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp import examples
from saved_models import reservoir, train

DEMANDS, CHANCES = np.array([40, 60, 80, 100, 140]), np.array([0.1, 0.25, 0.3, 0.25, 0.1])


@pytest.mark.parametrize("cuts", ["single", "multi"])
def test_the_newsvendors_value_is_bounded_everywhere_and_exact_at_the_optimum(cuts):
    result = train(examples.load("newsvendor"), msp.SDDP(cuts=cuts), gap=1e-9)
    papers = np.append(np.linspace(1, 199, 12), result.first_stage["papers"])
    true = 0.25 * papers + 2.25 * np.minimum(papers[:, None], DEMANDS) @ CHANCES
    found = result.policy.cost_to_go(0, {"papers": papers})
    assert (found.value >= true - 1e-7).all() and found.value[-1] == pytest.approx(true[-1])
    further = result.policy.cost_to_go(0, {"papers": papers + 1e-4})
    assert found.slopes["papers"][:-1] == pytest.approx((further.value - found.value)[:-1] / 1e-4, abs=1e-6)


def test_arrays_of_states_keep_their_shape():
    policy = train(examples.load("hydrothermal"), iterations=2).policy
    volumes = policy.simulate(3, stages=3)["volume"][:, 2] / 2  # the policy's own states lie at kinks
    batch, one = policy.cost_to_go(2, {"volume": volumes}), policy.cost_to_go(2, {"volume": volumes[1]})
    assert (batch.value.shape, batch.slopes["volume"].shape) == ((3,), (3, 4))
    assert (one.value, one.slopes["volume[2]"]) == (batch.value[1], batch.slopes["volume"][1, 2])
    assert policy.cost_to_go(11, {"volume": volumes}).value.tolist() == [0, 0, 0]


def test_an_excluded_state_has_an_infinite_cost_and_no_slope():
    found = train(reservoir()).policy.cost_to_go(2, {"level": [0, 20]})  # after a rain of 10, gas needs 15 more
    assert found.value == pytest.approx([np.inf, 60 * (0.5 * 15 + 0.3 * 50)])
    assert found.slopes["level"] == pytest.approx([np.nan, -60 * 0.8], nan_ok=True)


def test_paths_start_at_any_node_and_state():
    policy = train(reservoir()).policy
    simulation = policy.simulate(200, start=3, state={"level": 20})
    assert simulation.nodes.tolist() == [[3]] * 200
    assert simulation.totals == pytest.approx(60 * np.maximum(60 - simulation["rain"][:, 0], 0))
    assert policy.estimate(200, start=3, state={"level": 20}).mean == pytest.approx(simulation.totals.mean())
    given = policy.simulate({"rain": [45, 10]}, start=2, state={"level": 100})
    assert given["level"][0, 0] == policy.decide(2, {"level": 100}, {"rain": 45})["level"]
    assert policy.simulate(2, state={"level": 90})["level"][0, 0] == policy.decide(0, {"level": 90})["level"]


@pytest.mark.parametrize(
    ("start", "complaint"),
    [
        ({"start": 2}, 'needs a number for the incoming state "level"'),
        ({"start": 9, "state": {"level": 1}}, "no node 9"),
        ({"state": {"level": [1, 2]}}, "one state"),
        ({"state": {"LEVEL": 1}}, '"level", which differs only in letter case'),
    ],
)
def test_a_wrong_start_is_refused(lake_policy, start, complaint):
    with pytest.raises(msp.InputError, match=complaint):
        lake_policy.simulate(2, **start)
