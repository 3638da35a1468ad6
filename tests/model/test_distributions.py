import math

import numpy as np
import pytest
from scipy import stats

import jaxmsp as msp


def noise_of(distribution, **options):
    def build(stage, _):
        stage.random("before", msp.Discrete([7]))
        stage.random("w", distribution, **options)

    return msp.Model(msp.LinearGraph(1), build).problem.nodes[0].noise


@pytest.mark.parametrize(
    ("distribution", "shape", "count", "mean"),
    [
        (msp.Discrete([1, 3], [0.75, 0.25]), None, 2, [1.5]),
        (msp.Discrete([1, 3]), 3, 8, [2, 2, 2]),
        (msp.Discrete([[1, 2], [3, 6]]), 2, 2, [2, 4]),
        (msp.Discrete([[1, 2], [3, 6]]), (2, 2), 4, [2, 4, 2, 4]),
        (stats.binom(4, 0.25), None, 5, [1]),
        (stats.binom([1, 2], p=0.5), None, 6, [0.5, 1]),
        (stats.rv_discrete(values=([0.5, 2.5], [0.5, 0.5]))(loc=1), None, 2, [2.5]),
        (stats.poisson(3), None, math.inf, [3]),
        (stats.uniform(0, 1), None, math.inf, [0.5]),
        (stats.norm([1, 5], scale=[1, 2]), None, math.inf, [1, 5]),
        (stats.Uniform(a=0, b=2), 2, math.inf, [1, 1]),
        (stats.Normal(mu=[1, 5], sigma=1), None, math.inf, [1, 5]),
        (stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 1]]), None, math.inf, [1, 2]),
        (stats.dirichlet([1, 3]), None, math.inf, [0.25, 0.75]),
        (msp.Sampler(lambda rng, count: rng.normal(2, 1, (count, 1, 2))), None, math.inf, [2, 2]),
    ],
)
def test_count_and_mean(distribution, shape, count, mean):
    noise, rng = noise_of(distribution, shape=shape), np.random.default_rng(0)
    assert noise.count == count
    assert noise.draw(rng, 20_000).mean(axis=0) == pytest.approx([7, *mean], abs=0.05)
    assert np.isfinite(noise.at_uniforms(np.zeros((1, len(noise.blocks))), rng)).all()


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
def test_a_new_style_discrete_distribution_is_a_table():
    values, probabilities = noise_of(stats.Binomial(n=2, p=0.5)).outcomes()
    assert values[:, 1].tolist() == [0, 1, 2]
    assert probabilities == pytest.approx([0.25, 0.5, 0.25])


@pytest.mark.parametrize(("distribution", "message"), [(stats.norm(0, -1), "invalid"), (stats.gamma, "lacks")])
def test_bad_parameters(distribution, message):
    with pytest.raises(msp.InputError, match=f'stage 0.*"w".*{message}'):
        noise_of(distribution)
