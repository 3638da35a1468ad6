"""Estimates on every kind of graph, against values that are known otherwise."""

import math
from dataclasses import replace

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.methods.extensive.form import extensive_optimum
from jaxmsp.model.noise import Noise
from jaxmsp.policy import paths
from jaxmsp.policy.estimate import Estimate
from jaxmsp.policy.policy import Policy
from jaxmsp.stages.stages import Stages, open_context
from random_models import LAKE_OPTIMUM, lake, random_model


def covers(estimate, value):
    return abs(estimate.mean - value) <= 2 * estimate.half_width + 1e-7 * abs(value)


def untrained(problem):
    return Policy(problem, Stages(problem, open_context(msp.Backend("highs"))))


def toll(stage, label):
    stage.cost(stage.variable("toll", lower=stage.random("least", msp.Discrete([1]))))


@pytest.mark.parametrize(("graph", "sense"), [("chain", "min"), ("markov", "max"), ("tree", "min")])
def test_the_estimate_covers_the_optimum(graph, sense):
    model = random_model(3, graph=graph, sense=sense)
    estimate = msp.solve(model, gap=1e-7, backend="highs").policy.estimate(25_000, seed=1)
    assert estimate.paths == 25_000
    assert covers(estimate, extensive_optimum(model.problem))


def test_the_default_backend_estimates_the_lake():
    assert covers(msp.solve(lake(), gap=1e-8).policy.estimate(20_000), LAKE_OPTIMUM)


def test_a_cycle_loses_no_tail():
    policy = msp.solve(msp.Model(msp.LinearGraph(1, 0.9, loop=0), toll), iterations=3, backend="highs").policy
    estimate = policy.estimate(5000)
    assert covers(estimate, 10)
    assert estimate.half_width < 0.01  # cutting the paths off where they start to end would lose 0.1
    assert policy.simulate(2, stages=100).totals == pytest.approx([10 * (1 - 0.9**100)] * 2)


def test_several_first_nodes_and_kept_probabilities():
    problem = msp.Model(msp.Graph({"a": {}, "b": {}}, first={"a": 0.2, "b": 0.7}), toll).problem
    heavy = replace(problem.nodes[0], noise=Noise.of(np.array([[3.0], [5.0]]), np.array([0.55, 0.55])))
    estimate = untrained(replace(problem, nodes=(heavy, problem.nodes[1]))).estimate(50_000)
    assert covers(estimate, 0.2 * 4.4 + 0.7)


def test_states_that_differ_by_stage(instances):
    result = msp.solve(msp.read(instances / "smps" / "pltexpa-3-6"), backend="highs")
    assert covers(result.policy.estimate(5000), result.objective)


def test_equal_lanes_are_solved_once(lake_policy):
    counts = lake_policy._stages.context.counts
    before = counts["highs"]
    lake_policy.estimate(10_000)
    assert counts["highs"] - before <= 3 + 9 + 27 + 81


def test_an_estimate_is_that_of_the_simulation_with_its_seed(lake_policy, monkeypatch):
    monkeypatch.setattr(paths, "BATCH", 40)
    estimate, plain = lake_policy.estimate(100, seed=4), Estimate.of(lake_policy.simulate(100, seed=4).totals)
    assert (estimate.mean, estimate.half_width) == pytest.approx((plain.mean, plain.half_width))
    assert estimate != lake_policy.estimate(100, seed=5)


def test_an_untrained_policy_says_so_and_an_infeasible_path_is_infinite():
    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0, upper=5)
        stage.constraint(stock.incoming >= t * stage.random("need", msp.Discrete([0, 1])), name="reserve")
        stage.cost(-stock.outgoing)

    policy = untrained(msp.Model(msp.LinearGraph(3), build, sense="max").problem)
    with pytest.warns(msp.JaxmspWarning, match="no cuts at node 0, 1,"):
        assert policy.estimate(50).mean == -math.inf
    with pytest.warns(msp.JaxmspWarning) as caught:
        simulation = policy.simulate(50)
    assert "reserve" in str(caught[-1].message)
    failed = simulation["need"][:, 1] == 1
    assert 0 < failed.sum() < 50
    assert np.isnan(simulation["stock"][failed, 1:]).all()
    assert np.isnan(simulation.costs[failed, 2]).all()
    assert not simulation.feasible[failed].any()
    with pytest.warns(msp.JaxmspWarning, match="no cuts at node 0"):
        assert math.isnan(policy.decide(0, random={"need": 0}).cost_to_go)


@pytest.mark.parametrize("count", [1, 2.5, "9"])
def test_a_wrong_count_is_refused(lake_policy, count):
    with pytest.raises(msp.InputError, match="paths must be a whole number"):
        lake_policy.estimate(count)
