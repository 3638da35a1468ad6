import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from jaxmsp_kernels.argmax import argmax
from jaxmsp_kernels.cholesky import Factor
from jaxmsp_kernels.gathers import Gathers


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64():
        yield


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(allow_nan=False, allow_subnormal=False), min_size=7, max_size=7))
def test_argmax_finds_a_largest_value(values):
    with jax.enable_x64():
        assert values[int(argmax(jax.numpy.array(values)))] == pytest.approx(max(values), rel=1e-14, abs=0)


@pytest.mark.parametrize("size", [5, 60])
def test_a_factor_solves(size):
    root = np.random.default_rng(size).normal(size=(size, 2 * size))
    matrix, vector = root @ root.T, root[:, 0]
    found = Factor.of(jax.numpy.array(matrix)).solve(jax.numpy.array(vector))
    assert np.asarray(found) == pytest.approx(np.linalg.solve(matrix, vector), abs=1e-11)


@pytest.mark.parametrize("size", [5, 60])
def test_a_singular_matrix_gives_a_solution_and_no_overflow(size):
    root = 1e5 * np.random.default_rng(size).normal(size=(size, 2))
    matrix = root @ root.T
    found = Factor.of(jax.numpy.array(matrix)).solve(jax.numpy.array(root[:, 0]))
    assert matrix @ np.asarray(found) == pytest.approx(root[:, 0], rel=1e-6)


def test_gathers_multiply_like_the_sparse_matrix():
    rng = np.random.default_rng(0)
    matrix = sparse.coo_array(rng.normal(size=(12, 30)) * (rng.random((12, 30)) < np.linspace(0, 1, 12)[:, None] ** 2))
    gathers, vectors = jax.device_put(Gathers.of(matrix.row, matrix.col, 12)), rng.normal(size=(30, 3))
    product = gathers.times(gathers.weights(jax.numpy.array(matrix.data[:, None])), jax.numpy.array(vectors))
    assert np.asarray(product) == pytest.approx(matrix @ vectors)
