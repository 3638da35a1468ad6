"""Cycles with a slight discount, against dynamic programs."""

from dataclasses import replace

import numpy as np
import pytest

import jaxmsp as msp
from whole_lakes import Lake

HOURLY = 0.98 ** (1 / 365)  # a day's discount at 2% a year


def solved(lake, copies=None, **options):
    return msp.solve(lake.model(copies), risk=lake.risk, backend="highs", **options)


def assert_brackets(result, optimum):
    """Of a maximum, at every iteration."""
    for progress in result.history:
        assert progress.objective >= optimum - 1e-7 * abs(optimum)
        assert progress.policy_bound is None or progress.policy_bound <= optimum + 1e-7 * abs(optimum)


@pytest.mark.parametrize(
    "lake",
    [
        Lake.drawn(0, steps=12, discount=0.98),
        Lake.drawn(1, steps=6, markets=2, discount=0.95),
        Lake.drawn(2, steps=12, discount=0.95, risk=msp.CVaR(0.3, 0.5)),
        Lake.drawn(3, steps=1, discount=0.999, size=4),
    ],
    ids=["mean", "markets", "risk", "one node"],
)
def test_one_state_is_proven_optimal(lake):
    result, optimum = solved(lake), lake.exact()[0]
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-4))
    assert_brackets(result, optimum)


def test_the_work_does_not_grow_with_the_horizon():
    near, far = (Lake.drawn(4, steps=24, discount=discount, size=8) for discount in (0.9, HOURLY))
    results = solved(near), msp.solve(far.model())
    assert (results[1].status, results[1].fallbacks) == ("optimal", 0)
    assert_brackets(results[1], far.exact()[0])
    assert results[1].iterations <= results[0].iterations + 2


@pytest.mark.parametrize("seed", range(4))
def test_any_graph_keeps_its_bounds(seed):
    """Random edges give cycles without a period, several cycles, ways out, and nodes before and after them."""
    rng = np.random.default_rng(seed)
    edges = {0: {1: 1.0}, 5: {}}
    for node in range(1, 5):
        other = int(rng.integers(1 if node < 3 or seed % 2 else 3, 6))
        edges[node] = {other: 0.05} | {node % 4 + 1 if seed % 2 else [2, 1, 4, 3][node - 1]: 0.94}
    prices = {node: float(rng.integers(2, 20)) for node in edges}
    lake = replace(Lake.drawn(seed, steps=1, size=6), edges=edges, prices=prices)
    result, optimum = solved(lake, iterations=30), lake.exact()[0]
    assert_brackets(result, optimum)
    assert result.objective == pytest.approx(optimum, rel=0.01)


def test_two_states_are_lifted_too():
    lake = Lake.drawn(0, steps=6, discount=0.99, size=3)
    result, optimum = solved(lake, copies=2, iterations=5), 2 * lake.exact()[0]
    assert_brackets(result, optimum)
    assert result.objective == pytest.approx(optimum, rel=0.02)  # without a lift, 95% of the first error would be left


def test_states_without_a_future_are_cut_off():
    def build(stage, t):
        level = stage.state("level", initial=6, lower=0, upper=10)
        sold = stage.variable("sold", lower=[3, 0][t], upper=6)
        stage.constraint(level.outgoing <= level.incoming + [0, 4][t] - sold)
        stage.cost([1, 5][t] * sold)

    result = msp.solve(msp.Model(msp.LinearGraph(2, 0.99, loop=0), build, sense="max"), backend="highs")
    optimum = (3 + 0.99 * 5) / (1 - 0.99**2) + 0.99 * 5 * 3  # the three units that are left over go at the first chance
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-4))


def test_a_resumed_run_keeps_its_detail():
    lake = Lake.drawn(0, steps=8, discount=0.95, size=10)
    assert solved(lake, resume=solved(lake)).iterations <= 2


def test_a_bound_that_cannot_be_lifted_ends_the_run_and_says_why():
    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0)
        bought = stage.variable("bought", lower=0)
        stage.constraint(stock.outgoing == stock.incoming + bought - 1)
        stage.cost(bought)

    result = msp.solve(msp.Model(msp.LinearGraph(1, 0.9999, loop=0), build))
    assert result.status == "stopped" and "bounds of their real size" in result.reason


def test_costs_that_begin_after_many_laps_are_found():
    def build(stage, t):
        stock = stage.state("stock", initial=40, lower=0, upper=40)
        bought = stage.variable("bought", lower=0, upper=1)
        stage.constraint(stock.outgoing == stock.incoming + bought - 1)
        stage.cost(bought)

    result = msp.solve(msp.Model(msp.LinearGraph(1, 0.95, loop=0), build), simulate=2)
    assert result.objective == pytest.approx(0.95**40 / 0.05, rel=0.01)
