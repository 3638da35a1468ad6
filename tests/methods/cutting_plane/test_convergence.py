"""What a run says when its bound stalls, or when float64 can take it no further."""

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.examples import load
from jaxmsp.passes import forward
from jaxmsp.passes.whole_tree import WholeTree
from random_models import lake


def ageing_machine(warranty, discount):
    """Repairs cost 2 a step once the warranty has run out."""

    def build(stage, _):
        left = stage.state("left", initial=warranty, lower=0, upper=warranty)
        repair = stage.variable("repair", lower=0, upper=1)
        stage.constraint(left.outgoing == left.incoming - 1 + repair)
        stage.cost(2 * repair)

    return msp.Model(msp.LinearGraph(1, discount=discount, loop=0), build)


@pytest.mark.parametrize("method", ["sddp", "cupps"])
def test_costs_that_begin_after_the_longest_pass_are_found(monkeypatch, method):
    monkeypatch.setattr(forward, "LONGEST_PATH", 5)
    result = msp.solve(ageing_machine(20, 0.9), method, backend="highs")
    assert (result.status, result.objective) == ("converged", pytest.approx(2 * 0.9**20 / 0.1, rel=5e-3))


def test_costs_that_few_paths_live_to_see_are_found():
    result = msp.solve(ageing_machine(9, 0.5), backend="highs")
    assert result.objective == pytest.approx(2 * 0.5**9 / 0.5, rel=0.02)


def test_a_cycle_with_hardly_any_discount_does_not_converge(monkeypatch):
    monkeypatch.setattr(forward, "LONGEST_PATH", 5)
    result = msp.solve(ageing_machine(20, 1 - 1e-6), "sddp", backend="highs")
    assert result.status == "stopped" and "discount is too slight" in result.reason


def leaking(stays):
    def build(stage, node):
        stage.state("idle", initial=0, lower=0, upper=1)
        stage.cost(3 if node == "leak" else 0)

    return msp.Model(msp.Graph({"leak": {"leak": stays, "fixed": 1 - stays}, "fixed": {}}, first="leak"), build)


def test_a_risk_measure_that_never_leaves_a_cycle_ends_the_run():
    result = msp.solve(leaking(0.5), risk=msp.CVaR(0.25), backend="highs")
    assert (result.status, result.iterations) == ("stopped", 100) and "may be infinite" in result.reason


def test_a_risk_measure_that_only_prolongs_a_cycle_converges():
    result = msp.solve(leaking(0.4), risk=msp.CVaR(0.5), backend="highs")
    assert (result.status, result.objective) == ("converged", pytest.approx(3 / (1 - 0.8), rel=1e-3))


def test_an_optimum_of_zero_among_large_costs_is_returned():
    def build(stage, t):
        held = stage.state("held", initial=0, lower=-3e6, upper=3e6)
        price = stage.random("price", msp.Discrete([7.1 - 2.3, 7.1, 7.1 + 2.3]))
        stage.cost((7.1 if t < 3 else 0) * held.outgoing - price * held.incoming)

    result = msp.solve(msp.Model(msp.LinearGraph(4), build), backend="highs")
    assert result.status in ("optimal", "converged")
    assert [result.lower_bound, result.upper_bound] == pytest.approx([0, 0], abs=1e-5)


def with_policy_cost_off_by(error, monkeypatch):
    exact = WholeTree.value.fget
    monkeypatch.setattr(WholeTree, "value", property(lambda tree: exact(tree) + error))
    return msp.solve(load("newsvendor"), backend="highs")  # it maximises, and the optimum is 100.5


def test_a_gap_that_no_cut_closes_is_reported_with_its_bounds(monkeypatch):
    result = with_policy_cost_off_by(1, monkeypatch)
    assert (result.status, result.lower_bound, result.upper_bound) == (
        "stopped",
        pytest.approx(99.5),
        pytest.approx(100.5),
    )
    assert any("float64" in note for note in result.notes)


def test_bounds_that_cross_leave_the_weaker_one(monkeypatch):
    result = with_policy_cost_off_by(-1, monkeypatch)
    assert (result.status, result.lower_bound) == ("stopped", None)
    assert result.objective == result.upper_bound >= 100.5
    assert any("tolerance" in note for note in result.notes)


def test_a_bound_that_stalls_far_from_the_policy_has_not_converged():
    def build(stage, t):
        level = stage.state("level", initial=0, lower=0, upper=1, shape=4)
        distance = stage.variable("distance", lower=0, shape=4)
        target = stage.random("target", msp.Discrete(np.random.default_rng(t).random((5, 4))))
        stage.constraint(distance >= level.incoming - target)
        stage.constraint(distance >= target - level.incoming)
        stage.cost(distance.sum())

    result = msp.solve(msp.Model(msp.LinearGraph(3), build), stop=msp.Stalling(10, 1), backend="highs")
    assert result.status == "stopped" and "has not converged" in result.reason


def test_a_future_bound_that_was_not_used_is_not_blamed_for_crossed_bounds(monkeypatch):
    exact = WholeTree.value.fget
    monkeypatch.setattr(WholeTree, "value", property(lambda tree: exact(tree) - 1))
    result = msp.solve(lake(), future_bound=-5, backend="highs")
    assert result.status == "stopped" and any("was not needed" in note for note in result.notes)
