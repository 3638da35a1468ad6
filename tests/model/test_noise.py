import numpy as np
import pytest

from jaxmsp.model.noise import Noise, Table

SCALAR = Table(np.array([1]), np.array([[1.0], [2.0], [3.0]]), np.array([0.25, 0.0, 0.75]))
JOINT = Table(np.array([2, 0]), np.array([[10.0, 20.0], [30.0, 40.0]]), np.array([0.4, 0.6]))


def test_outcomes_are_the_product_of_the_possible_rows():
    noise = Noise((SCALAR, JOINT))
    values, probabilities = noise.outcomes()
    assert values.tolist() == [[20, 1, 10], [40, 1, 30], [20, 3, 10], [40, 3, 30]]
    assert probabilities == pytest.approx([0.1, 0.15, 0.3, 0.45])
    assert noise.outcomes(3, 100)[0].tolist() == values[3:].tolist()


def test_no_blocks_give_one_empty_outcome():
    values, probabilities = Noise().outcomes()
    assert (values.shape, probabilities.tolist()) == ((1, 0), [1])


def test_an_astronomical_count_is_exact_and_its_start_can_be_listed():
    noise = Noise(tuple(Table(np.array([i]), SCALAR.values, SCALAR.probabilities) for i in range(200)))
    assert noise.count == 2**200
    assert noise.outcomes(0, 2)[0][:, -1].tolist() == [1, 3]


def test_a_quantile_is_never_an_impossible_row():
    assert SCALAR.quantile(np.array([0, 0.24, 0.25, 0.999])).ravel().tolist() == [1, 1, 3, 3]
