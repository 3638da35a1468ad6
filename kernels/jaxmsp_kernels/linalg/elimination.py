"""Sparse normal equations: rows are eliminated in a few rounds, which leaves a small dense core.

The rows of a round share no entry, so one array operation eliminates them all. All lanes share the order and the
pattern. The entries of a lower triangle stand in one vector: each round's pivots and what is below them, then the core.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmsp_kernels.linalg.cholesky import Factor
from jaxmsp_kernels.linalg.indexing import add_at, take
from jaxmsp_kernels.linalg.matrices import Dense, Sparse

SHIFT = 8  # rounding errors, added to the diagonal to keep pivots positive; many more would stall the last iterations


class Round(NamedTuple):
    rows: Array  # (pivots,)
    owners: Array  # (entries,): the pivot that each entry stands below
    below: Array  # (entries,): its row
    updates: Array  # (3, updates): two entries below one pivot, and the place in the triangle that they change


class Elimination(NamedTuple):
    rounds: tuple[Round, ...]
    core: Array  # (core rows,), with all rows that hold a link
    diagonal: Array  # (rows,): places in the triangle
    pairs: Array  # (3, pairs): two entries of the matrix that share a column, and the place of their product


class SparseFactor(NamedTuple):
    """M = LDL' for the rounds, and a dense factor of what they leave."""

    plan: Elimination
    pivots: list[Array]
    multipliers: list[Array]
    core: Factor

    @staticmethod
    def of(matrix: Sparse, weights: Array, through_links: Array, diagonal: Array) -> "SparseFactor":
        """Factor W diag(weights) W' + through_links' through_links + diag(diagonal)."""
        plan: Elimination = matrix.elimination
        size, (left, right, places) = len(plan.core), plan.pairs
        terms = take(matrix.values * take(weights, matrix.columns), left) * take(matrix.values, right)
        length = sum(len(round_.rows) + len(round_.below) for round_ in plan.rounds) + size**2
        triangle = add_at(jnp.zeros(length, terms.dtype), places, terms)
        shift = SHIFT * float(jnp.finfo(terms.dtype).eps) * (diagonal + take(triangle, plan.diagonal))
        triangle = add_at(triangle, plan.diagonal, diagonal + shift)

        pivots, multipliers, end = [], [], 0
        for rows, owners, _, (left, right, places) in plan.rounds:
            start, middle, end = end, end + len(rows), end + len(rows) + len(owners)
            pivots.append(jnp.maximum(triangle[start:middle], take(shift, rows)))
            multipliers.append(triangle[middle:end] / take(pivots[-1], owners))
            products = take(multipliers[-1], left) * take(triangle[middle:end], right)
            triangle = add_at(triangle, places, -products)
        lower, linked = triangle[end:].reshape(size, size), Dense(take(through_links.T, plan.core))
        core = lower + jnp.tril(lower, -1).T + linked.gram(jnp.ones(len(through_links), lower.dtype))
        return SparseFactor(plan, pivots, multipliers, Factor.of(core))

    def solve(self, vector: Array) -> Array:
        """M^-1 times a vector."""
        rounds = list(zip(self.plan.rounds, self.pivots, self.multipliers))
        for (rows, owners, below, _), _, multipliers in rounds:
            vector = add_at(vector, below, -multipliers * take(take(vector, rows), owners))
        solution = add_at(jnp.zeros_like(vector), self.plan.core, self.core.solve(take(vector, self.plan.core)))
        for (rows, owners, below, _), pivots, multipliers in reversed(rounds):
            own = add_at(take(vector, rows) / pivots, owners, -multipliers * take(solution, below))
            solution = add_at(solution, rows, own)
        return solution
