import numpy as np
import pytest
from scipy.optimize import linprog

from jaxmsp.passes.rise import kinks, least_rise


def bowl(rng, count, states, height):
    """Tangents of a parabola, some of them twice."""
    points = rng.uniform(-3, 3, (count, states)).round(1)
    return np.column_stack([height - (points**2).sum(axis=1), 2 * points])


@pytest.mark.parametrize("states", [1, 2, 4])
@pytest.mark.parametrize("seed", range(3))
def test_the_least_rise_is_that_of_one_lp_for_each_old_cut(states, seed):
    rng = np.random.default_rng(seed)
    new, old = bowl(rng, 30, states, 100), bowl(rng, 20, states, 0)
    box = rng.uniform(-4, -1, states), rng.uniform(0, 4, states)
    rows, bounds = np.c_[new[:, 1:], -np.ones(len(new))], [*zip(*box), (None, None)]
    true = min(linprog([*-cut[1:], 1], rows, -new[:, 0], bounds=bounds).fun - cut[0] for cut in old)
    assert true > 0
    assert least_rise(new, old, box, lambda: None) == pytest.approx(true, rel=1e-9)


def test_parallel_and_hidden_functions_make_no_kink():
    affine = np.array([[0.0, -1], [-1, -1], [-5, 0], [-2, 1], [-2, 1], [-100, 3]])
    assert kinks(affine, (np.array([-4.0]), np.array([9.0]))).tolist() == [-4, 1, 9]
