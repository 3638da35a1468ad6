"""The estimator of the gap, against the cost of the policy on every path."""

import numpy as np
import pytest

import jaxmsp as msp
from drought_models import Droughts
from jaxmsp.cost_to_go.risk import measures_by_node
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.survey import Survey
from jaxmsp.passes.swarm import Swarm
from jaxmsp.passes.whole_tree import WholeTree
from jaxmsp.stages.cases import Cases
from random_models import random_model


def half_trained(model, risk=None, iterations=2):
    """The passes of a policy, its bound, and its exact gap."""
    result = msp.solve(model, "cupps", risk=risk, iterations=iterations, backend="highs")
    passes = Passes(Cases(result.policy._stages, averaged=False), measures_by_node(model.problem, risk))
    bound = model.problem.sign * result.objective
    return passes, bound, WholeTree(passes, *passes.solve_root()[:2]).value - bound


@pytest.mark.parametrize("risk", [None, msp.CVaR(0.3), msp.Entropic(0.1)], ids=str)
@pytest.mark.parametrize("graph", ["chain", "markov", "tree"])
def test_with_room_for_every_path_the_estimate_is_the_gap(graph, risk):
    passes, bound, gap = half_trained(random_model(1, graph=graph, sense="max"), risk)
    found = Survey(passes, bound, 100_000, np.random.default_rng(0)).gap
    assert gap > 1e-3 and found.mean == pytest.approx(gap, rel=1e-5) and found.half_width < 1e-4


def test_few_paths_estimate_the_gap_without_bias():
    passes, bound, gap = half_trained(Droughts.drawn(3, lakes=2, stages=5).model(), iterations=4)
    found = [Survey(passes, bound, 16, np.random.default_rng(seed)).gap for seed in range(30)]
    means = [estimate.mean for estimate in found]
    assert np.mean(means) == pytest.approx(gap, abs=3 * np.std(means) / len(means) ** 0.5)
    assert sum(abs(estimate.mean - gap) <= estimate.half_width for estimate in found) >= 25


def test_thinning_keeps_each_weight_on_average_and_favours_the_rare():
    rng, groups, weights = np.random.default_rng(0), 50_000, np.array([0.5, 0.3, 0.15, 0.04, 0.0099, 1e-4])
    states, ones = np.tile(np.arange(6), groups), np.ones(6 * groups)
    swarm = Swarm(groups, np.repeat(np.arange(groups), 6), states, weights[states], ones, ones)
    kept = swarm.thinned(3, np.arange(6.0), rng)
    assert kept.totals(kept.weight) == pytest.approx(1) and np.bincount(kept.group).max() <= 4
    assert np.bincount(kept.state, kept.weight) / groups == pytest.approx(weights, rel=0.06)
    assert (kept.state == 5).sum() > 0.1 * groups


def test_a_cycle_is_estimated_whole_though_its_paths_are_cut_short():
    def build(stage, _):
        stage.state("idle", initial=0, lower=0, upper=0)
        stage.cost(stage.variable("paid", lower=2, upper=5) - stage.variable("back", lower=0, upper=1))

    model = msp.Model(msp.LinearGraph(1, discount=0.999, loop=0), build)
    result = msp.solve(model, "cupps", iterations=1, future_bound=0, backend="highs")
    assert result.objective + result.gap_estimate.mean == pytest.approx(1 / (1 - 0.999), rel=1e-4)
    assert any("follows a cycle" in note for note in result.notes)


def test_its_cuts_close_a_gap_that_only_runs_of_rare_droughts_open():
    case = Droughts.drawn(3, lakes=2, stages=5)
    passes, bound, gap = half_trained(case.model())
    for seed in range(12):
        Survey(passes, bound, 64, np.random.default_rng(seed)).add_cuts(CutGenerator())
    assert gap > 0.1 * case.optimum()
    branches, first, _ = passes.solve_root()
    assert passes.weighing.average(passes.root, branches, first.bound)[0] == pytest.approx(case.optimum(), rel=1e-3)
