import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from jaxmsp.backends.kernels.ordering import elimination
from jaxmsp_kernels.core.cuts import BLOCK, UNROLLED_LINKS, most_violated
from jaxmsp_kernels.core.lanes import Request
from jaxmsp_kernels.linalg.argmax import argmax
from jaxmsp_kernels.linalg.cholesky import Factor
from jaxmsp_kernels.linalg.elimination import SparseFactor
from jaxmsp_kernels.linalg.gathers import Gathers
from jaxmsp_kernels.linalg.matrices import Sparse


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64():
        yield


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(allow_nan=False, allow_subnormal=False), min_size=7, max_size=7))
def test_argmax_finds_a_largest_value(values):
    with jax.enable_x64():
        assert values[int(argmax(jax.numpy.array(values)))] == pytest.approx(max(values), rel=1e-14, abs=0)


@pytest.mark.parametrize("links", [3, UNROLLED_LINKS + 1])
@pytest.mark.parametrize("height", [0, -100])
def test_the_most_violated_cut_is_found_among_the_lanes_own_blocks(links, height):
    rng = np.random.default_rng(links)
    blocks, point = rng.normal(size=(5, links + 1, BLOCK)), rng.normal(size=links)
    blocks[1:4, -1] += height
    blocks[[0, 4], -1] += 100
    own = np.hstack(blocks[1:4]).T
    misses = own[:, -1] - own[:, :-1] @ point
    request = Request.unpack(jax.numpy.array([1.0, 3, 0, np.inf]), 0)
    cut, miss = most_violated(jax.numpy.array(blocks), request, jax.numpy.array(point), 0)
    assert cut.tolist() == own[misses.argmax()].tolist() and float(miss) == pytest.approx(misses.max(), rel=1e-13)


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


@pytest.mark.parametrize(("rows", "density", "rounds"), [(150, 0.008, 2), (50, 0.5, 0), (60, 0.0, 1)])
def test_a_sparse_factor_solves_like_the_dense_equations(rows, density, rounds):
    rng, links = np.random.default_rng(rows), 3
    matrix = sparse.random_array((rows, 2 * rows), density=density, rng=rng, format="coo")
    plan = elimination(matrix.shape, matrix.row, matrix.col, links)
    weights, diagonal, vector = rng.random(2 * rows), rng.random(rows), rng.normal(size=rows)
    dense = matrix.toarray()
    through_links = rng.normal(size=(links, links)) @ dense[:, -links:].T

    def solve(matrix):
        return SparseFactor.of(matrix, *jax.device_put((weights, through_links, diagonal))).solve(
            jax.device_put(vector)
        )

    found = jax.jit(solve)(Sparse(matrix.data, matrix.row, matrix.col, matrix.shape, plan))
    normal = dense * weights @ dense.T + through_links.T @ through_links + np.diag(diagonal)
    assert len(plan.rounds) >= rounds
    assert np.asarray(found) == pytest.approx(np.linalg.solve(normal, vector), rel=1e-9)


def test_gathers_multiply_like_the_sparse_matrix():
    rng = np.random.default_rng(0)
    matrix = sparse.coo_array(rng.normal(size=(12, 30)) * (rng.random((12, 30)) < np.linspace(0, 1, 12)[:, None] ** 2))
    gathers, vectors = jax.device_put(Gathers.of(matrix.row, matrix.col, 12)), rng.normal(size=(30, 3))
    product = gathers.times(gathers.weights(jax.numpy.array(matrix.data[:, None])), jax.numpy.array(vectors))
    assert np.asarray(product) == pytest.approx(matrix @ vectors)
