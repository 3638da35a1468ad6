import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from jaxmsp.backends.kernels.systems import Pattern
from jaxmsp_kernels.core.cuts import BLOCK, UNROLLED_LINKS, most_violated
from jaxmsp_kernels.core.lanes import Request
from jaxmsp_kernels.linalg.argmax import argmax
from jaxmsp_kernels.linalg.cholesky import Factor
from jaxmsp_kernels.linalg.gathers import Gathers
from jaxmsp_kernels.linalg.matrices import Sparse
from jaxmsp_kernels.linalg.packed import Lines
from jaxmsp_kernels.linalg.saddle import Weights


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


@pytest.mark.parametrize("lock_step", [False, True])
@pytest.mark.parametrize(("rows", "density"), [(150, 0.008), (50, 0.5), (60, 0.0)])
def test_a_sparse_system_solves_like_the_dense_equations(rows, density, lock_step):
    rng, links, columns = np.random.default_rng(rows), 6, 2 * rows
    dense = sparse.random_array((rows, columns), density=density, rng=rng).toarray()
    dense[:, 0] = density * rng.normal(size=rows)
    matrix, free = sparse.coo_array(dense), rng.random(columns) < 0.8
    root = free[-links:, None] * rng.normal(size=(links, links))
    weights = Weights(free * 1.0, 0.1 + rng.random(columns), root @ root.T, rng.random(rows))
    force, sides, start = (rng.normal(size=size) for size in (columns, rows, columns))
    system = Pattern(matrix.shape, matrix.row, matrix.col, links).system(matrix.data, lock_step)

    def solve(system, matrix, weights):
        return system.solve(matrix, system.factored(matrix, weights), force, sides, start)

    found = jax.jit(solve)(system, Sparse(matrix.data, matrix.row, matrix.col, matrix.shape), weights)
    step, duals = np.asarray(found.point) - start, np.asarray(found.duals)
    stiffness = np.diag(weights.stiffness) + np.pad(weights.block, (columns - links, 0))
    assert (stiffness @ step - dense.T @ duals)[free] == pytest.approx(force[free], abs=1e-9)
    assert dense @ found.point + weights.softness * duals == pytest.approx(sides, abs=1e-9)
    assert not step[~free].any()


def test_dense_columns_and_dense_links_leave_the_factor_sparse():
    size = 2000
    chain = sparse.diags_array([np.ones(size), np.ones(size - 1)], offsets=[0, 1])
    matrix = sparse.hstack([np.ones((size, 4)), chain, np.ones((size, 4))], format="coo")
    assert Pattern(matrix.shape, matrix.row, matrix.col, 4).tiles < 2 * size  # a dense factor has 125,000


def test_gathers_multiply_like_the_sparse_matrix():
    rng = np.random.default_rng(0)
    matrix = sparse.coo_array(rng.normal(size=(12, 30)) * (rng.random((12, 30)) < np.linspace(0, 1, 12)[:, None] ** 2))
    gathers, vectors = jax.device_put(Gathers.of(matrix.row, matrix.col, 12)), rng.normal(size=(30, 3))
    product = gathers.times(gathers.weights(jax.numpy.array(matrix.data[:, None])), jax.numpy.array(vectors))
    assert np.asarray(product) == pytest.approx(matrix @ vectors)


@pytest.mark.parametrize("lock_step", [False, True])
def test_single_lines_of_a_packed_matrix_multiply_like_the_dense_one(lock_step):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(70, 30)) * (rng.random((70, 30)) < np.linspace(0, 1, 70)[:, None] ** 6)
    rows, columns = dense.nonzero()
    dense[rows[::5], columns[::5]] = 0  # entries that an outcome has made 0
    values = np.append(dense[rows, columns], 0)
    lines = jax.device_put(Lines.of(rows, columns, 70, lambda entries: values[entries], lock_step))
    factors, other = rng.normal(size=70) * (rng.random(70) < 0.4), rng.normal(size=(9, 30))
    assert np.asarray(jax.jit(lambda: lines.combination(jax.numpy.array(factors), 30))()) == pytest.approx(
        factors @ dense
    )
    mapped = jax.jit(lambda line: lines.mapped(jax.numpy.array(other), line, -2.0, jax.numpy.ones(9)))
    assert np.array([mapped(np.int32(line)) for line in range(70)]) == pytest.approx(1 - 2 * dense @ other.T)
