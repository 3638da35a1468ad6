"""A large policy's file holds only what decides."""

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.policy.files.thinning import MOST_BYTES

STATES = 500


def build(stage, t):
    stock = stage.state("stock", shape=STATES, initial=0, lower=0, upper=1)
    stage.cost(stock.outgoing.sum() - 2 * stock.incoming[0])


def test_a_large_policy_is_saved_without_its_idle_cuts_and_decides_alike(tmp_path):
    model, rng = msp.Model(msp.LinearGraph(2), build), np.random.default_rng(0)
    policy = msp.solve(model, backend="highs").policy
    cuts = policy._stages.costs_to_go[0]
    arrays, cuts.select = cuts.arrays(), True
    count = MOST_BYTES // (16 * STATES) + 1
    affine, points = rng.normal(size=(count, 1 + STATES)), rng.random((count, STATES))
    highest = (affine[:, :1] + affine[:, 1:] @ points.T).argmax(axis=0)[:, None]
    cuts.restore(arrays | {"cuts": affine, "owners": np.zeros(count, int), "points": points, "highest": highest})

    policy.save(tmp_path / "large.policy")
    loaded = msp.Policy.load(tmp_path / "large.policy", model)._stages.costs_to_go[0]
    assert (tmp_path / "large.policy").stat().st_size < MOST_BYTES / 4
    assert loaded.functions() == pytest.approx(cuts.functions(), abs=0, rel=0)
