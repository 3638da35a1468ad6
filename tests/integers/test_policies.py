"""An integer model's policy: its decisions, its file, and the analyses that rest on it."""

from dataclasses import replace

import numpy as np
import pytest

import jaxmsp as msp
from integer_models import workshop


@pytest.fixture(scope="module")
def trained():
    return msp.solve(workshop(2), gap=1e-7, backend="highs")


def relaxation(model):
    nodes = tuple(replace(node, program=replace(node.program, integers=())) for node in model.problem.nodes)
    return msp.Model.of(replace(model.problem, nodes=nodes))


def test_decisions_are_exactly_whole(trained):
    simulation = trained.policy.simulate(50)
    for name in ("stock", "on", "batches"):
        assert np.array_equal(simulation[name], np.round(simulation[name]))


def test_a_loaded_policy_decides_alike_and_resumes_at_its_bound(trained, tmp_path):
    assert any(cost_to_go.expanded for cost_to_go in trained.policy._stages.costs_to_go)
    trained.policy.save(tmp_path / "saved.policy")
    loaded = msp.Policy.load(tmp_path / "saved.policy", workshop(2), backend="highs")
    assert np.array_equal(loaded.simulate(50)["stock"], trained.policy.simulate(50)["stock"])
    for earlier in (tmp_path / "saved.policy", trained):
        resumed = msp.solve(workshop(2), msp.SDDP(integer_cuts="relaxed"), gap=1e-7, resume=earlier, iterations=1)
        assert (resumed.status, resumed.objective) == ("optimal", pytest.approx(trained.objective))


def test_cuts_in_digits_are_not_lost_in_silence(trained, tmp_path):
    trained.policy.save(tmp_path / "saved.policy")
    with pytest.raises(msp.InputError, match="as an integer"):
        msp.Policy.load(tmp_path / "saved.policy", relaxation(workshop(2)))
    with pytest.warns(msp.JaxmspWarning, match="binary digits"):
        trained.policy.write_cuts(tmp_path / "cuts.json")


def test_a_relaxed_policy_decides_in_whole_numbers_but_is_not_resumed():
    relaxed = msp.solve(relaxation(workshop(2)), backend="highs")
    batches = relaxed.policy.simulate(20, model=workshop(2))["batches"]
    assert np.array_equal(batches, np.round(batches))
    with pytest.raises(msp.InputError, match="other data"):
        msp.solve(workshop(2), resume=relaxed)
    by_hulls = msp.solve(relaxation(workshop(2)), "bounds", backend="highs").policy
    with pytest.raises(msp.InputError, match="cannot decide in whole numbers"):
        by_hulls.simulate(2, model=workshop(2))


def crates(initial):
    def build(stage, t):
        left = stage.state("left", initial=initial, lower=0, integer=True)
        sold = stage.variable("sold", lower=0, upper=1, integer=True)
        stage.constraint(left.outgoing == left.incoming - [3, 2, 4][t] * sold, name="balance")
        stage.cost([2.9, 2.2, 4.5][t] * sold)

    return msp.Model(msp.LinearGraph(3), build, sense="max")


def test_a_start_that_training_did_not_know():
    result = msp.solve(crates(5), backend="highs")
    assert result.policy.decide(0, {"left": 40})["left"] in (37, 40)
    with pytest.raises(msp.InputError, match="from the new initial state they go elsewhere"):
        msp.solve(crates(9), resume=result)


DEMANDS = [3, 11, 16]


def trucks():
    def build(stage, t):
        hired = stage.state("hired", initial=0, lower=0, upper=5, integer=True)
        if t == 0:
            stage.cost(4 * hired.outgoing)
        else:
            extra = stage.variable("extra", lower=0, integer=True)
            stage.constraint(5 * (hired.incoming + extra) >= stage.random("demand", msp.Discrete(DEMANDS)), name="load")
            stage.cost(7 * extra)

    return msp.Model(msp.LinearGraph(2), build)


def test_the_value_of_decisions_and_of_information():
    needed = np.ceil(np.array(DEMANDS) / 5)
    costs = [4 * hired + 7 * np.maximum(needed - hired, 0).mean() for hired in range(6)]
    assert msp.evaluate(trucks(), {"hired": 1}).value == pytest.approx(costs[1])
    assert msp.evaluate(trucks(), {"hired": 1.5}).value == np.inf
    information = msp.value_of_information(trucks())
    assert information.evpi.value == pytest.approx(min(costs) - 4 * needed.mean())
    assert information.vss.value == pytest.approx(costs[2] - min(costs))


def test_duals_are_those_with_the_integers_fixed():
    def build(stage, _):
        on = stage.variable("on", lower=0, upper=1, integer=True)
        made = stage.variable("made", lower=0)
        stage.constraint(made <= 1000 * on)
        stage.constraint(0.001 * made == 0.3, name="demand")
        stage.cost(50 * on + 2 * made)

    decision = msp.solve(msp.Model(msp.LinearGraph(1), build)).policy.decide(0)
    assert (decision.cost, decision.duals["demand"]) == pytest.approx((650, 2000))
