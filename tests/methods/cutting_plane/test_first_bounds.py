"""A run has a bound from its first iteration, and says truly what that rests on."""

from dataclasses import replace

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.methods.extensive.form import extensive_optimum
from jaxmsp.stages.lower_bounds import interval_lower_bounds, solved_lower_bounds
from random_models import LAKE_OPTIMUM, lake, random_model

RESTS_ON_IT = "holds only if the future bound"


def store(stages):
    """What is left at the end is sold back at cost, so no constant lies below the cost-to-go at every state."""

    def build(stage, t):
        stock, owed = stage.state("stock", initial=5, lower=0), stage.state("owed", initial=0, lower=0)
        ordered = stage.state("ordered", initial=0, lower=0, upper=0 if t == stages - 1 else None)
        served = stage.variable("served", lower=0)
        stage.constraint(stock.outgoing == stock.incoming + ordered.incoming - served)
        stage.constraint(owed.outgoing == owed.incoming + stage.random("demand", msp.Discrete([0, 60])) - served)
        if t == stages - 1:
            stage.cost(20 * (owed.outgoing - stock.outgoing))
        else:
            stage.cost(20 * ordered.outgoing + stock.outgoing + 9 * owed.outgoing)

    return msp.Model(msp.LinearGraph(stages), build)


def test_a_given_future_bound_gives_a_bound_at_once():
    model = store(9)
    first = msp.solve(model, iterations=1, future_bound=-1e5, backend="highs")
    assert -1e5 <= first.lower_bound <= extensive_optimum(model.problem)
    assert RESTS_ON_IT in " ".join(first.notes)
    last = msp.solve(model, gap=1e-7, future_bound=-1e5, backend="highs")
    assert last.objective == pytest.approx(extensive_optimum(model.problem))


@pytest.mark.parametrize("method", ["auto", "bounds", "extensive"])
@pytest.mark.parametrize("bound", [0, -50])
def test_a_future_bound_that_is_not_needed_is_not_said_to_be(method, bound):
    result = msp.solve(lake(), method, future_bound=bound, gap=1e-7, backend="highs")
    assert result.objective == pytest.approx(LAKE_OPTIMUM)
    assert RESTS_ON_IT not in " ".join(result.notes)
    assert "not needed" in " ".join(result.notes)


@pytest.mark.parametrize("method", ["auto", "doasa", "bounds"])
@pytest.mark.parametrize("model", [lake(), store(4)], ids=["lake", "store"])
def test_a_future_bound_that_a_policy_beats_is_an_input_error(model, method):
    with pytest.raises(msp.InputError, match="future bound 1000000 is wrong"):
        msp.solve(model, method, future_bound=1e6, backend="highs")


def test_costs_that_are_never_negative_give_no_negative_bound():
    def build(stage, t):
        level = stage.state("level", initial=0, lower=0, upper=1e4)
        short = stage.variable("short", lower=0)
        stage.constraint(level.outgoing <= level.incoming + short + stage.random("net", msp.Discrete([-5, 90])))
        stage.cost((1e6 if t else 1) * short)

    assert msp.solve(msp.Model(msp.LinearGraph(30), build), iterations=1, backend="highs").lower_bound >= 0


def test_a_lower_bound_that_only_the_rows_give_is_derived_by_lps():
    def build(stage, t):
        stock, sold = stage.state("stock", initial=0, lower=0), stage.variable("sold", lower=0)
        stage.constraint(sold <= stock.incoming)
        stage.constraint(sold <= stage.random("demand", msp.Discrete([4, 10])))
        stage.cost(stock.outgoing - 3 * sold)

    model = msp.Model(msp.LinearGraph(3), build)
    assert interval_lower_bounds(model.problem).tolist() == [-np.inf, -np.inf, 0]
    assert solved_lower_bounds(model.problem, -1e9) == pytest.approx([-60, -30, 0])


@pytest.mark.parametrize("method", ["cupps", "bounds"])
def test_a_lattice_has_a_bound_before_all_its_nodes_are_visited(method):
    def build(stage, _):
        stock, sold = stage.state("stock", initial=0, lower=0, upper=9), stage.variable("sold", lower=0)
        stage.constraint(sold <= stage.random("demand", msp.Discrete([4, 10])))
        stage.constraint(sold <= stock.incoming)
        stage.cost(stock.outgoing - 3 * sold)

    mixing = np.full((8, 8), 1 / 8)
    model = msp.Model(msp.MarkovGraph([[1.0], mixing[:1], mixing, mixing]), build)
    assert -81 - 1e-12 <= msp.solve(model, method, iterations=1, backend="highs").lower_bound <= -31.5


@pytest.mark.parametrize("graph", ["chain", "markov", "tree"])
@pytest.mark.parametrize("seed", range(4))
def test_lower_bounds_lie_below_the_cost_to_go_at_any_state(seed, graph):
    problem, rng = random_model(seed, graph=graph).problem, np.random.default_rng(seed)
    lower_bounds = np.maximum(interval_lower_bounds(problem), solved_lower_bounds(problem, np.inf))
    for number, node in enumerate(problem.nodes):
        if not problem.is_last(number):
            onward = replace(problem, first=node.successors, initial=rng.uniform(0, 10, 2))
            assert lower_bounds[number] <= extensive_optimum(onward) + 1e-7
