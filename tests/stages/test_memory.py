"""Very many tiny stages keep little for each."""

import gc

import highspy
import jax
import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.stages import stages

LOADS = 100 + 40 * np.sin(np.arange(12))


@pytest.fixture
def hours(monkeypatch):
    def build(stage, t):
        capacity = stage.state("capacity", initial=120, lower=0, upper=400)
        made, short = stage.variable("made", lower=0), stage.variable("short", lower=0)
        stage.constraint([capacity.outgoing == capacity.incoming, made <= capacity.incoming, made + short == LOADS[t]])
        stage.cost(3 * made + 50 * short)

    monkeypatch.setattr(stages, "MANY_LEVELS", len(LOADS))
    return msp.Model(msp.LinearGraph(len(LOADS)), build)


def instances_of_highs():
    gc.collect()
    return sum(issubclass(type(thing), highspy.Highs) for thing in gc.get_objects())


def test_no_level_holds_on_to_highs(hours):
    before = instances_of_highs()
    result = msp.solve(hours, backend="highs")
    assert result.objective == pytest.approx((3 * LOADS + 47 * np.maximum(LOADS - 120, 0)).sum())
    assert instances_of_highs() <= before


def test_a_kernels_warm_starts_and_cuts_are_small(hours):
    result = msp.solve(hours, backend="simplex")
    assert result.objective == pytest.approx((3 * LOADS + 47 * np.maximum(LOADS - 120, 0)).sum())
    for solver in result.policy._stages.solvers:
        arrays = jax.tree.leaves((solver.backend._memories, solver.backend._cuts.blocks))
        assert sum(array.nbytes for array in arrays) < 30_000


def test_fewer_or_larger_stages_keep_their_share():
    assert stages._level_memory(120, 5) == 2**30 // 120
    assert stages._level_memory(8760, 2000) == 2**30 // 8760
