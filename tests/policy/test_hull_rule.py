"""The policy of `bounds`, and what a policy knows of its training."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxmsp as msp
from jaxmsp.cost_to_go.hull import FIRST_ROOM, Hull
from jaxmsp.policy.files import archive

VERSION_2 = Path(__file__).with_name("standby-2.policy")


def standby(price=0.0, need=None):
    """Free standby capacity makes the cuts flat, though only 6 or more avoids the fine."""

    def build(stage, t):
        ready = stage.state("ready", initial=2, lower=0, upper=9)
        missing = stage.variable("missing", lower=0)
        if t > 0:
            stage.constraint(ready.incoming + missing >= stage.random("need", need or msp.Discrete([1, 6])))
        stage.cost(7 + price * ready.outgoing + 5 * missing)

    return msp.Model(msp.LinearGraph(3), build)


def reloaded(policy, model):
    policy.save("a.policy")
    return msp.Policy.load("a.policy", model, "highs")


def test_decisions_are_within_the_gap_where_the_cuts_are_flat():
    result = msp.solve(standby(), "bounds", backend="highs")
    assert (result.status, result.upper_bound) == ("optimal", pytest.approx(21))
    assert result.first_stage["ready"] >= 6
    for policy in (result.policy, reloaded(result.policy, standby())):
        assert policy.decide(0)["ready"] == result.first_stage["ready"]
        assert policy.estimate(50).mean == pytest.approx(21)
        assert policy.simulate(20, model=standby()).totals == pytest.approx(21)


def test_the_file_of_version_2_still_decides_and_resumes():
    assert msp.Policy.load(VERSION_2, standby(), "highs").simulate(20).totals == pytest.approx(21)
    assert msp.solve(standby(), "bounds", backend="highs", resume=VERSION_2).upper_bound == pytest.approx(21)


@pytest.mark.parametrize(
    "damage",
    [
        lambda header, arrays: arrays.update(hulls=arrays["hulls"][1:]),
        lambda header, arrays: arrays.update(hulls=arrays["hulls"] * np.nan),
        lambda header, arrays: arrays.update(hull_sizes=arrays["hull_sizes"][::-1]),
        lambda header, arrays: header["upper"].update(lipschitz=-1),
        lambda header, arrays: header["training"].update(risk=[{"name": "CVaR", "tail": 7}]),
    ],
)
def test_damaged_hulls_and_measures_are_refused(damage):
    header, arrays = archive.read(VERSION_2)
    damage(header, arrays)
    archive.write("a.policy", header, arrays)
    with pytest.raises(msp.InputError, match="damaged"):
        msp.Policy.load("a.policy", standby())


def test_a_policy_of_cuts_keeps_version_1():
    msp.solve(standby(), backend="highs", output="a.policy")
    assert archive.read("a.policy")[0]["version"] == 1


def test_the_cuts_decide_at_states_that_the_hulls_never_lead_to():
    def build(stage, t):
        level = stage.state("level", initial=0, lower=0)
        used, spilt = stage.variable("used", lower=0, upper=2), stage.variable("spilt", lower=0)
        stage.constraint(level.outgoing == level.incoming + 1 - used - spilt)
        stage.cost(spilt - used)

    policy = msp.solve(msp.Model(msp.LinearGraph(3), build), "bounds", backend="highs").policy
    assert policy.decide(1, {"level": 1000})["spilt"] == 0


def test_a_dropped_point_is_kept_for_the_policy():
    hull = Hull(1)
    for point in range(3 * FIRST_ROOM):
        hull.add(np.array([point], float), 0.0, lasting=False)
        hull.add(np.array([point], float), 0.0, lasting=False)
    assert len(hull) < 3 * FIRST_ROOM
    assert sorted(hull.whole()[:, 1]) == list(range(3 * FIRST_ROOM))


def test_exported_cuts_warn_that_the_hulls_are_left_out():
    with pytest.warns(msp.JaxmspWarning, match="upper functions"):
        msp.Policy.load(VERSION_2, standby(), "highs").write_cuts("cuts.json")


@pytest.mark.parametrize(("risk", "optimum"), [(msp.CVaR(0.5), 69), ({0: msp.WorstCase()}, 61.5), (None, 54)])
def test_the_inner_bound_is_of_the_measure_that_was_trained_with(risk, optimum):
    model = standby(price=4)
    trained = msp.solve(model, risk=risk, backend="highs").policy
    for policy in (trained, reloaded(trained, model)):
        assert optimum <= msp.inner_bound(policy) == pytest.approx(msp.inner_bound(policy, risk=risk))
        assert msp.solve(model, risk=policy.risk, backend="highs").objective == pytest.approx(optimum)


def test_a_measure_that_a_file_cannot_hold_is_asked_for():
    def worst(costs, probabilities):
        return np.eye(len(costs))[costs.argmax()]

    trained = msp.solve(standby(price=4), risk=worst, backend="highs").policy
    loaded = reloaded(trained, standby(price=4))
    assert (trained.risk, loaded.risk) == (worst, None)
    with pytest.raises(msp.InputError, match="risk="):
        msp.inner_bound(loaded)
    assert msp.inner_bound(loaded, risk=worst) == pytest.approx(msp.inner_bound(trained))
    assert msp.inner_bound(trained) >= 69


def test_continuous_noise_has_no_inner_bound_after_loading():
    model = standby(price=1, need=stats.uniform(1, 5))
    policy = reloaded(msp.solve(model, samples=5, iterations=2, backend="highs").policy, model)
    with pytest.raises(msp.InputError, match="continuous"):
        msp.inner_bound(policy)
