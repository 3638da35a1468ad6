import numpy as np

import jaxmsp as msp
from jaxmsp.cost_to_go.risk import measures_by_node
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.forward import follow
from jaxmsp.passes.passes import Passes
from jaxmsp.stages.cases import Cases
from jaxmsp.stages.stages import Stages, open_context

STAGES = 4


def test_one_pass_finds_what_every_stage_and_outcome_needs():
    def build(stage, t):
        size = stage.state("size", shape=(STAGES, 2), initial=0, lower=0)
        if t == 0:
            stage.cost(size.outgoing.sum())
            return
        stage.constraint(size.outgoing == size.incoming)
        stage.constraint(size.incoming[t - 1] >= stage.random("need", msp.Discrete(np.diag([t, t + 0.5]))))

    problem = msp.Model(msp.LinearGraph(STAGES + 1), build).problem
    stages = Stages(problem, open_context(msp.Backend("highs")))
    passes = Passes(Cases(stages, averaged=True), measures_by_node(problem, None))
    trace = follow(passes, 1, np.random.default_rng(0))
    assert np.isinf(trace.costs).all() and len(trace.steps) == STAGES
    for step in reversed(trace.steps):
        CutGenerator().add_cuts(passes, step.trial)
    assert np.allclose(stages.decide_start().outgoing.reshape(STAGES, 2), np.arange(1, STAGES + 1)[:, None] + [0, 0.5])
