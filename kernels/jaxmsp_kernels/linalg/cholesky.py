"""Solving with a positive semidefinite matrix that is nearly singular, as an interior-point method's always are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.linalg.indexing import pick
from jaxmsp_kernels.linalg.matrices import Dense

LARGEST_BY_HAND = 40  # up to here a loop in the kernel is faster than a call to LAPACK


class Factor(NamedTuple):
    """For a small matrix M = LL', the inverse of L. For a large one, L."""

    triangle: Array

    @staticmethod
    def of(matrix: Array) -> "Factor":
        size, epsilon = len(matrix), float(jnp.finfo(matrix.dtype).eps)
        shift = (16 + size) * epsilon * (matrix * jnp.eye(size, dtype=matrix.dtype)).sum(axis=0)
        matrix += jnp.diag(shift)  # this keeps every pivot above its rounding error
        if size > LARGEST_BY_HAND:
            return Factor(lax.linalg.cholesky(matrix, symmetrize_input=False))

        def eliminate(k: Array, rows: Array) -> Array:
            row = pick(rows, k)
            row *= lax.rsqrt(jnp.maximum(pick(row, k), pick(shift, k)))
            index = jnp.arange(size, dtype=k.dtype)[:, None]
            return jnp.where(index == k, row[None, :], rows - jnp.where(index > k, row[:size, None], 0) * row[None, :])

        beside_identity = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
        return Factor(lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, beside_identity)[:, size:])

    def half_solve(self, columns: Array) -> Array:
        """L^-1 times a matrix."""
        if len(self.triangle) > LARGEST_BY_HAND:
            return lax.linalg.triangular_solve(self.triangle, columns, left_side=True, lower=True)
        return (self.triangle[:, :, None] * columns[None, :, :]).sum(axis=1)

    def solve(self, vector: Array) -> Array:
        """M^-1 times a vector."""
        if len(self.triangle) > LARGEST_BY_HAND:
            half = self.half_solve(vector[:, None])
            return lax.linalg.triangular_solve(self.triangle, half, left_side=True, lower=True, transpose_a=True)[:, 0]
        return Dense(self.triangle).transposed_times(Dense(self.triangle).times(vector))
