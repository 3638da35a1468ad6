from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import jaxmsp as msp
from jaxmsp.stages import lower_bounds
from jaxmsp.stages.lower_bounds import cost_to_go_lower_bounds


def lower_bound(build, stages=2):
    return cost_to_go_lower_bounds(msp.Model(msp.LinearGraph(stages), build).problem, [0])[0]


def test_continuous_sides_and_costs_are_relaxed_to_their_ranges():
    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0, upper=100)
        if t:
            sold = stage.variable("sold", lower=0)
            stage.constraint(sold <= stage.random("demand", stats.uniform(10, 20)))
            stage.constraint(sold <= stock.incoming)
            stage.cost(-stage.random("price", stats.uniform(1, 2)) * sold)

    assert lower_bound(build) == pytest.approx(-90)


def test_a_random_coefficient_takes_its_most_favourable_value():
    def build(stage, t):
        land = stage.state("land", initial=0, lower=0, upper=10)
        if t:
            sold = stage.variable("sold", lower=0)
            stage.constraint(sold == stage.random("yield", stats.uniform(2, 3)) * land.incoming)
            stage.cost(-1 * sold)

    assert lower_bound(build) == pytest.approx(-50)


def test_states_that_only_rows_bound():
    def build(stage, t):
        wealth = stage.state("wealth", initial=3, lower=0)
        stage.constraint(wealth.outgoing <= stage.random("growth", stats.uniform(1, 1)) * wealth.incoming)
        if t == 3:
            stage.cost(-1 * wealth.outgoing)

    assert lower_bound(build, 4) == pytest.approx(-3 * 2**4)


def test_the_rows_of_the_predecessor_hold_jointly():
    def build(stage, t):
        x = stage.state("x", initial=0, lower=0, upper=10, shape=3)
        if t == 0:
            stage.constraint(x.outgoing.sum() <= 10)
        else:
            stage.cost(-1 * x.incoming.sum())

    assert lower_bound(build) == pytest.approx(-10)


def test_a_sampler_needs_no_range_where_costs_are_positive():
    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0)
        if t:
            short = stage.variable("short", lower=0)
            demand = stage.random("demand", msp.Sampler(lambda rng, count: rng.normal(size=count)))
            stage.constraint(short >= demand - stock.incoming)
            stage.cost(4 * short + 7)

    assert lower_bound(build) == pytest.approx(7)


def test_a_cost_without_limit_asks_for_a_bound():
    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0)
        stage.cost(2 * stock.outgoing - stock.incoming)

    with pytest.raises(msp.InputError, match="future_bound="):
        lower_bound(build)


def test_the_relaxation_lies_below_every_outcome(monkeypatch):
    def build(stage, t):
        x = stage.state("x", initial=1, lower=-2, upper=3)
        a, b = (stage.random(name, msp.Discrete([-1.5, 0.5, 2])) for name in "ab")
        up, down = stage.variable("up", lower=0, upper=4 + a), stage.variable("down", lower=-5, upper=0)
        stage.constraint(x.outgoing == a * x.incoming + up + (3 + b) * down)
        stage.constraint((2 + a) * up - down <= 6 + b)
        stage.cost(a * up + b * down + b * x.outgoing + a * b)

    exact = lower_bound(build)
    monkeypatch.setattr(lower_bounds, "FEW_OUTCOMES", 0)
    assert -np.inf < lower_bound(build) <= exact


def test_a_cycle_sums_its_discounted_costs():
    def build(stage, t):
        stage.cost(stage.state("x", initial=1, lower=-2, upper=3).outgoing)

    problem = msp.Model(msp.LinearGraph(1), build).problem
    looping = replace(problem, nodes=(replace(problem.nodes[0], successors={0: 0.75}),))
    assert cost_to_go_lower_bounds(looping, [0])[0] == pytest.approx(-2 * 0.75 / 0.25)


def test_a_model_with_1e70_outcomes(instances):
    assert cost_to_go_lower_bounds(msp.read(instances / "smps" / "ssn").problem, [0])[0] == pytest.approx(0, abs=1e-9)
