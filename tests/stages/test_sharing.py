"""The bounds that stored duals give the lanes which are not solved."""

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.cost_to_go.risk import Expectation
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.stages.cases import Cases
from jaxmsp_kernels.passes.steps import Budget

POINTS, OUTCOMES = 7, 40


def lakes(seed, graph, random, penalty):
    """Only the right-hand side and the constant are random, and whatever else `random` names."""
    rng = np.random.default_rng(seed)

    def build(stage, _):
        level = stage.state("level", shape=3, initial=5, lower=0, upper=10)
        release, short = stage.variable("release", shape=3, lower=0), stage.variable("short", lower=0)
        rain, need, shock = stage.random("weather", msp.Discrete(rng.uniform(0, [2, 25, 1], (OUTCOMES, 3))))
        kept, rent, fee = (shock * (name == random) for name in ("technology", "incoming cost", "cost"))
        stage.constraint(level.outgoing <= (1 - kept / 2) * level.incoming + rain - release)
        stage.constraint(release @ rng.uniform(0.5, 1.5, 3) + short >= need)
        stage.cost(penalty * short + (1 + fee) * release[0] + (rent - 0.3) * level.incoming[1] + 4 * shock)

    return msp.Model(graph, build)


@pytest.mark.parametrize("penalty", [9.0, 1e7])
@pytest.mark.parametrize("random", [None, "technology", "incoming cost", "cost"])
@pytest.mark.parametrize("graph", [msp.LinearGraph(3), msp.MarkovGraph([[1.0], [[0.4, 0.6]], [[1, 0], [0.5, 0.5]]])])
@pytest.mark.parametrize("seed", range(2))
def test_a_stored_dual_is_exact_where_it_was_found_and_nowhere_too_high(seed, graph, random, penalty):
    model, rng = lakes(seed, graph, random, penalty), np.random.default_rng(seed)
    stages = msp.solve(model, "sddp", backend="highs", iterations=1).policy._stages
    passes = Passes(Cases(stages, averaged=False), [Expectation()] * (len(model.problem.nodes) + 1))
    nodes = rng.choice(np.flatnonzero(model.problem.depths == 1), POINTS)
    trial, elsewhere = (TrialPoints(nodes, rng.uniform(-2, 12, (POINTS, 3)).clip(0, 10)) for _ in range(2))
    (branches, true), (_, there) = passes.expand(trial), passes.expand(elsewhere)
    everything, room = np.ones(len(branches.cases), bool), 1e-9 * (penalty + np.abs(true.bound))

    rough = passes.backward(trial, branches, Budget(rng.random(len(everything)) < 0.05))
    moved = (elsewhere.states - trial.states)[branches.parents]
    assert rough.unsolved > 0 and np.isfinite(rough.minorants.bound).all()
    assert (rough.minorants.bound <= true.bound + room).all()
    assert (rough.minorants.bound + (rough.minorants.slope * moved).sum(axis=1) <= there.bound + room).all()

    passes.backward(trial, branches, Budget(everything))
    again = passes.backward(trial, branches, Budget(np.arange(len(everything)) == 0))
    assert again.unsolved > len(everything) / 2
    assert (np.abs(again.minorants.bound - true.bound) <= room).all()
