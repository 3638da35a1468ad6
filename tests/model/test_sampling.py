import numpy as np
import pytest
from scipy import stats

import jaxmsp as msp
from random_models import lake

UNIFORM = msp.Model(msp.LinearGraph(2), lambda stage, t: stage.random("w", stats.uniform(), shape=2)).problem


def sample(samples, seed, node=0):
    return samples.applied_to(UNIFORM, seed).nodes[node].noise.outcomes()[0]


@pytest.mark.parametrize("count", [None, "all", 3])
def test_small_noise_is_used_whole(count):
    problem = lake().problem
    assert msp.Samples(count).applied_to(problem, seed=0) is problem


@pytest.mark.parametrize("scheme", ["latin", "sobol"])
def test_each_stratum_gets_one_point(scheme):
    strata = np.sort(np.floor(16 * sample(msp.Samples(16, scheme), seed=0)), axis=0)
    assert strata.T.tolist() == [list(range(16))] * 2


@pytest.mark.parametrize("scheme", ["latin", "sobol", "random"])
def test_a_sample_depends_on_the_seed_and_the_node(scheme):
    samples = msp.Samples(5, scheme)
    assert np.array_equal(sample(samples, 1), sample(samples, 1))
    assert not np.array_equal(sample(samples, 1), sample(samples, 2))
    assert not np.array_equal(sample(samples, 1), sample(samples, 1, node=1))


def test_infinite_noise_cannot_be_used_whole():
    with pytest.raises(msp.InputError, match="Node 0 has infinitely many"):
        sample(msp.Samples("all"), seed=0)


@pytest.mark.parametrize("options", [{"count": 0}, {"count": 2.5}, {"scheme": "halton"}])
def test_bad_settings(options):
    with pytest.raises(msp.InputError, match="must be"):
        msp.Samples(**options)
