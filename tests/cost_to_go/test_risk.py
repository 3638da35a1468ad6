from functools import partial

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.cost_to_go.risk import risk_weights
from jaxmsp.methods.extensive.form import extensive_optimum
from random_models import lake


@pytest.mark.parametrize("seed", range(10))
def test_cvar_is_rockafellar_and_uryasevs_minimum(seed):
    rng = np.random.default_rng(seed)
    costs, chances, tail = rng.integers(0, 5, 7).astype(float), rng.dirichlet(np.ones(7)), rng.uniform(0.05, 1)
    least = min(level + chances @ np.maximum(costs - level, 0) / tail for level in costs)
    assert msp.CVaR(tail, 0.3)(costs, chances) @ costs == pytest.approx(0.7 * chances @ costs + 0.3 * least)


def test_measures_can_differ_by_node_and_include_the_root():
    risk = {"root": msp.WorstCase(), 1: msp.CVaR(0.5, 0.4)}
    exact = extensive_optimum(lake().problem, [(0, 1), (0.4, 0.5), (0, 1), (0, 1), (1, 0)])
    assert msp.solve(lake(), risk=risk, gap=1e-8, backend="highs").objective == pytest.approx(exact)


def test_a_users_measure_is_a_function():
    def half_worst(costs, probabilities):
        return (probabilities + (np.arange(len(costs)) == costs.argmax())) / 2

    exact = extensive_optimum(lake().problem, (0.5, 0))
    assert msp.solve(lake(), risk=half_worst, gap=1e-8, backend="highs").objective == pytest.approx(exact)


def test_a_coherent_function_passes_whatever_the_level_of_the_costs():
    def semideviation(costs, chances):
        above = costs > chances @ costs
        return chances * (1 + above - chances @ above)

    rng = np.random.default_rng(0)
    for level, spread in ((0, 1e-9), (1e12, 1e-3), (-1e9, 1), (0, 1e15)):
        for _ in range(50):
            costs, chances = level + spread * rng.integers(0, 4, 6), rng.dirichlet(np.ones(6))
            for measure in (semideviation, partial(msp.CVaR(0.3))):
                assert risk_weights(measure, costs, chances).sum() == pytest.approx(1)


def exponential(aversion, costs, chances):
    tilted = chances * np.exp(aversion * (costs - costs.max()))
    return tilted / tilted.sum()


def median(costs, chances):
    return np.arange(len(costs)) == np.argsort(costs)[len(costs) // 2]


@pytest.mark.parametrize(
    ("risk", "words"),
    [
        (lambda costs, chances: 2 * chances, "sum 1"),
        (0.5, "no risk measure"),
        ({9: msp.WorstCase()}, "no node 9"),
        (lambda: msp.WorstCase(), "dict"),
        (lambda node: 0.5, "no risk measure"),
        (partial(exponential, 1e-3), "not coherent"),
        (partial(exponential, 10.0), "not coherent"),
        (median, "not coherent"),
        (lambda costs, chances: msp.WorstCase()(-costs, chances), "not coherent"),
    ],
)
def test_a_wrong_measure_is_refused(risk, words):
    with pytest.raises(msp.InputError, match=words):
        msp.solve(lake(), risk=risk, backend="highs")
