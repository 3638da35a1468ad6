"""The linear system of a step: for a stiffness H of the columns and a softness R of the rows,

    H (point - start) - matrix' duals = force,        matrix point + R duals = sides.

R is diagonal, and so is H but for one dense block on the links. A column that is not free stays at its start.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.linalg.cholesky import Factor
from jaxmsp_kernels.linalg.elimination import TILE, Elimination, Tasks, Tiles, moved
from jaxmsp_kernels.linalg.indexing import take
from jaxmsp_kernels.linalg.matrices import Dense

SHIFT = 8  # rounding errors, added to the diagonal to keep pivots' signs; many more would stall the last iterations


class Weights(NamedTuple):
    free: Array  # (columns,): 1 or 0
    stiffness: Array  # (columns,): the diagonal of H, without the block
    block: Array  # (links, links), with zeros for the links that are not free
    softness: Array  # (rows,)


class DenseSystem(NamedTuple):
    """For a small stage: the normal equations in the duals, as a dense matrix."""

    def factored(self, matrix: Dense, weights: Weights) -> "DenseSaddle":
        first = len(weights.free) - len(weights.block)
        block = Factor.of(weights.block + jnp.diag(weights.stiffness[first:]))
        compliance = jnp.where(jnp.arange(len(weights.free)) < first, weights.free / weights.stiffness, 0)
        through_links = block.half_solve(weights.free[first:, None] * matrix.values[:, first:].T)
        linked = Dense(through_links.T).gram(jnp.ones(len(through_links), compliance.dtype))
        normal = Factor.of(matrix.gram(compliance) + linked + jnp.diag(weights.softness))
        return DenseSaddle(compliance, weights.free[first:], block, normal)

    def solve(self, matrix: Dense, saddle: "DenseSaddle", force: Array, sides: Array, start: Array) -> "Response":
        def yielding(force: Array) -> Array:
            first = len(force) - len(saddle.free_links)
            links = saddle.block.solve(saddle.free_links * force[first:])
            return lax.dynamic_update_slice(saddle.compliance * force, links, (first,))

        step = start + yielding(force)
        duals = saddle.normal.solve(sides - matrix.times(step))
        pushes = matrix.transposed_times(duals)
        return Response(step + yielding(pushes), duals, pushes)


class DenseSaddle(NamedTuple):
    compliance: Array  # (columns,): the inverse of H, and 0 on the links
    free_links: Array
    block: Factor
    normal: Factor


class Response(NamedTuple):
    point: Array  # (columns,)
    duals: Array  # (rows,)
    pushes: Array  # (columns,): matrix' duals


class SparseSystem(NamedTuple):
    """Short columns fold into normal equations. Links and long columns are *kept* as unknowns beside the duals, with a
    negative sign, so that none fills the rows that it meets."""

    values: Any  # (entries,): of the matrix
    elimination: Elimination
    kept: Array  # (kept,): columns, with the links last
    is_folded: Array  # (columns,)
    pairs: Array  # (3, pairs): two entries of a folded column, and the column
    borders: Array  # (2, borders): an entry of a kept column, and the column
    couplings: Array  # (couplings,): the places below the diagonal of the flattened block
    placing: Tasks  # of pairs, borders and couplings, in that order, to their places among the tiles
    keeping: Tasks  # of the kept columns, to their places among all
    order: Array  # (groups, TILE): the row or kept column that stands here, or one past them for padding
    places: Array  # (rows + kept,): the inverse of that

    def factored(self, matrix: Any, weights: Weights) -> "SparseSaddle":
        free, dtype = weights.free, weights.free.dtype
        compliance = jnp.where(self.is_folded, free / weights.stiffness, 0)
        terms = jnp.concatenate(
            [
                take(self.values, self.pairs[0]) * take(self.values, self.pairs[1]) * take(compliance, self.pairs[2]),
                take(self.values, self.borders[0]) * take(free, self.borders[1]),
                -take(weights.block.ravel(), self.couplings),
            ]
        )
        blank = jnp.zeros(self.elimination.tiles * TILE**2, dtype)
        entries = moved(self.placing, terms, blank)

        on_links = (weights.block * jnp.eye(len(weights.block), dtype=dtype)).sum(axis=0)
        on_kept = take(weights.stiffness, self.kept) + jnp.pad(on_links, (len(self.kept) - len(on_links), 0))
        on_rows = matrix.squares().times(compliance) + weights.softness
        diagonal = take(jnp.concatenate([on_rows, -on_kept, jnp.ones(1, dtype)]), self.order)
        shift = SHIFT * float(jnp.finfo(dtype).eps) * diagonal
        tiles = self.elimination.factor(entries.reshape(-1, TILE, TILE), diagonal + shift, jnp.abs(shift))
        return SparseSaddle(compliance, take(free, self.kept), tiles)

    def solve(self, matrix: Any, saddle: "SparseSaddle", force: Array, sides: Array, start: Array) -> Response:
        rows, step = len(sides), start + saddle.compliance * force
        known = sides - matrix.times(step), -saddle.free_kept * take(force, self.kept), jnp.zeros(1, force.dtype)
        unknowns = self.elimination.solve(saddle.tiles, take(jnp.concatenate(known), self.order)).ravel()
        duals = take(unknowns, self.places[:rows])
        pushes = matrix.transposed_times(duals)
        kept = take(unknowns, self.places[rows:])
        step = moved(self.keeping, kept, step + saddle.compliance * pushes)
        return Response(step, duals, pushes)


class SparseSaddle(NamedTuple):
    compliance: Array  # (columns,): the inverse of H on the folded columns, else 0
    free_kept: Array
    tiles: Tiles


System = DenseSystem | SparseSystem
