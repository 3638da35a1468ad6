import numpy as np
import pytest

import jaxmsp as msp

QUARTERS = msp.PeriodicAR.fit(np.random.default_rng(0).uniform(1, 2, (8, 4, 1)), order=0)


def seasonal(stages, loop, step):
    def build(stage, t):
        stage.cost(stage.process("rain", QUARTERS, step(t)).sum())

    return msp.Model(msp.LinearGraph(stages, 0.9, loop=loop), build)


@pytest.mark.parametrize(
    ("stages", "loop", "step"),
    [(4, 0, int), (5, 1, int), (8, 0, lambda t: t % 4), (12, 0, lambda t: t // 3), (2, 0, lambda t: 2 * t)],
)
def test_whole_years_may_repeat(stages, loop, step):
    assert len(seasonal(stages, loop, step).problem.cycles) == 1


@pytest.mark.parametrize(
    ("stages", "loop", "step"),
    [(5, 0, int), (5, 0, lambda t: t % 4), (4, 1, int), (4, 3, int), (2, 0, int), (9, 0, lambda t: t // 3)],
)
def test_a_cycle_that_breaks_the_seasons_is_refused_at_its_last_edge(stages, loop, step):
    with pytest.raises(msp.InputError, match=f"4 periods a year.*node {loop} follows node {stages - 1}"):
        seasonal(stages, loop, step)
