"""Cuts that the nodes of a lattice get from each other's lanes."""

import numpy as np
import pytest

import jaxmsp as msp
from scheduled import LARGE_TREE, scheduled

CAPACITY = 12


def lattice(seed, stages, width, zeros):
    """A store with whole demands, and its transitions. A share of those are `zeros`."""
    rng = np.random.default_rng(seed)
    weights = rng.random((stages, width, width)) * (rng.random((stages, width, width)) >= zeros) + np.eye(width) / 9
    transitions = weights / weights.sum(axis=2, keepdims=True)
    prices, demands = rng.uniform(1, 5, (stages, width)), rng.integers(0, 9, (stages, width, 2))

    def build(stage, node):
        stock = stage.state("stock", initial=3, lower=0, upper=CAPACITY)
        bought, short = stage.variable("bought", lower=0, upper=5), stage.variable("short", lower=0)
        stage.constraint(
            stock.outgoing <= stock.incoming + bought + short - stage.random("use", msp.Discrete(demands[node]))
        )
        stage.cost(prices[node] * bought + 20 * short)

    levels, later = np.arange(CAPACITY + 1), np.zeros((width, CAPACITY + 1))
    costs_to_go = {}
    for t in reversed(range(stages)):
        costs_to_go |= {(t, i): later[i] for i in range(width)}
        need = (levels - levels[:, None] + demands[t, :, :, None, None]).clip(
            0
        )  # by node, outcome, stock before and after
        costs = prices[t, :, None, None, None] * need.clip(0, 5) + 20 * (need - 5).clip(0) + later[:, None, None]
        later = transitions[t] @ costs.min(axis=3).mean(axis=1)
    return msp.Model(msp.MarkovGraph([transitions[0, 0], *transitions[1:]]), build), later[0, 3], costs_to_go


@pytest.mark.parametrize(("stages", "teams"), [(4, 1), (12, 2)])
@pytest.mark.parametrize("zeros", [0.0, 0.3, 0.8])
@pytest.mark.parametrize("seed", range(2))
def test_lent_cuts_lie_below_a_dynamic_program_and_come_near_it(seed, zeros, stages, teams):
    model, optimum, costs_to_go = lattice(seed, stages, 5, zeros)
    result = msp.solve(model, scheduled(**LARGE_TREE)(), backend="highs", iterations=25, workers=2)
    assert result.schedule.teams == teams or zeros  # a node that is never reached rules teams out
    assert 0.99 * optimum <= result.lower_bound <= optimum * (1 + 1e-9)
    points = np.arange(CAPACITY + 1.0)[:, None]
    for cuts, true in zip(result.policy._stages.costs_to_go, (costs_to_go[node] for node in sorted(costs_to_go))):
        assert (cuts.values(points) <= true + 1e-7).all()


@pytest.mark.parametrize("risk", [msp.CVaR(0.3, 0.6), msp.WorstCase()])
def test_each_node_weighs_the_lanes_by_its_own_risk(risk):
    model = lattice(0, 4, 3, 0.0)[0]
    result = msp.solve(model, scheduled(**LARGE_TREE)(), risk=risk, backend="highs", iterations=50)
    optimum = msp.solve(model, "extensive", risk=risk).objective
    assert optimum * (1 - 1e-4) <= result.lower_bound <= optimum * (1 + 1e-9)  # the rarest paths are still unseen


def test_a_wide_lattice_needs_no_visit_to_every_node():
    model, optimum, _ = lattice(0, 8, 60, 0.0)
    assert 0.99 * optimum <= msp.solve(model, iterations=20, workers=1).lower_bound <= optimum * (1 + 1e-9)
