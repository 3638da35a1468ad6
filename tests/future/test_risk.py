import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.methods.extensive_form import extensive_optimum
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


@pytest.mark.parametrize(
    ("risk", "words"),
    [(lambda costs, chances: 2 * chances, "sum 1"), (0.5, "no risk measure"), ({9: msp.WorstCase()}, "no node 9")],
)
def test_a_wrong_measure_is_refused(risk, words):
    with pytest.raises(msp.InputError, match=words):
        msp.solve(lake(), risk=risk, backend="highs")
