"""HiGHS starts a lane from the basis of its own outcome, also after the cuts have changed."""

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.backends.highs.backend import HighsBackend
from lanes import Stage

TOWNS, OUTCOMES = 300, 4


def build(stage, t):
    rng = np.random.default_rng(0)
    stock = stage.state("stock", shape=2, initial=0, lower=0, upper=20)
    demand = stage.random("demand", msp.Discrete(rng.uniform(0, 10, (OUTCOMES, TOWNS))), shape=TOWNS)
    made, bought = (
        stage.variable(name, shape=TOWNS, lower=0, upper=most) for name, most in (("made", 5), ("bought", 99))
    )
    sent = stage.variable("sent", shape=TOWNS, lower=0, upper=3)
    stored = sum((np.arange(TOWNS) == 9 * k) * (stock.outgoing[k] - stock.incoming[k]) for k in range(2))
    stage.constraint(made + bought + sent[np.roll(np.arange(TOWNS), 1)] - sent - stored >= demand)
    stage.cost((1 + t) * (rng.uniform(1, 2, TOWNS) @ made + 5 * bought.sum()) + 0.1 * sent.sum())


def test_an_outcome_that_was_solved_at_another_state_needs_few_pivots():
    stage = Stage(msp.Model(msp.LinearGraph(3), build), iterations=2)
    highs, accuracy = HighsBackend(stage.family, [stage.cost_to_go]), stage.family.accuracy(1e-7)
    outcomes, pivots = stage.node.noise.outcomes(0, OUTCOMES)[0], []
    for level in (2.0, 11.0, 17.0):
        states = np.full((OUTCOMES, 2), level)
        packed = highs.solve(np.zeros(OUTCOMES, int), states, stage.stages.values(1, outcomes), accuracy)
        answer = stage.family.shape.unpack(packed)
        assert stage.family.scaling.cost * answer.bound == pytest.approx(stage.true_values(states, outcomes), rel=1e-7)
        pivots.append(answer.iterations.sum())
        height = stage.cost_to_go.functions()[:, 0].max() + level
        stage.cost_to_go.add(np.zeros((1, 2)), np.array([height]), np.full((1, 2), -level))
    assert max(pivots[1:]) < pivots[0] / 10
