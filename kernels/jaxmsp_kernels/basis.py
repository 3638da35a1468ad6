"""A simplex basis with its dense inverse, and a few slots for cuts.

The variables are the columns y, then the activity of each row, then the activity of each slot:

    [ matrix  -I   0 ]
    [ slots    0  -I ] v = 0.

At most `links` cuts are tight at a vertex, so one slot more than that always leaves room for a violated cut. A slot
holds a copy of its cut, so a stored basis stays dual feasible as cuts come and go.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.argmax import argmax
from jaxmsp_kernels.cuts import empty_cut, on_columns
from jaxmsp_kernels.indexing import pick, place, take
from jaxmsp_kernels.matrices import Dense

AT_LOWER, AT_UPPER = -1, -2
OLDEST_INVERSE = 200  # pivots after which an inverse has gathered enough rounding error to be rebuilt
SMALL_PIVOT = 1e-5  # beside its column; one such pivot wears an inverse out
SINGULAR = 1e-10  # a column whose best pivot is smaller is left out of a rebuilt basis


class Basis(NamedTuple):
    heads: Array  # (size,): the basic variable at each position, where size = rows + slots
    places: Array  # (columns + size,): each variable's position, or AT_LOWER or AT_UPPER
    inverse: Array  # (size, size)
    slots: Array  # (links + 1, links + 1): a cut in each row, always in float64
    age: Array  # pivots since the inverse was computed afresh

    @property
    def normals(self) -> Array:
        """The slots' coefficients, in the precision of the inverse."""
        return self.slots[:, :-1].astype(self.inverse.dtype)


def slack_basis(rows: int, columns: int, links: int, dtype: jnp.dtype) -> Basis:
    size = rows + links + 1
    return Basis(
        heads=columns + jnp.arange(size, dtype=jnp.int32),
        places=jnp.maximum(jnp.arange(columns + size, dtype=jnp.int32) - columns, AT_LOWER),
        inverse=-jnp.eye(size, dtype=dtype),
        slots=jnp.tile(empty_cut(links), (links + 1, 1)),
        age=jnp.int32(0),
    )


def times(matrix: Dense, basis: Basis, vector: Array) -> Array:
    """The whole constraint matrix times a vector over all variables."""
    columns, links = matrix.values.shape[1], len(basis.slots) - 1
    products = matrix.times(vector[:columns]), Dense(basis.normals).times(vector[columns - links : columns])
    return jnp.concatenate(products) - vector[columns:]


def transposed_times(matrix: Dense, basis: Basis, vector: Array) -> Array:
    rows, columns = matrix.values.shape
    pull = on_columns(Dense(basis.normals).transposed_times(vector[rows:]), columns)
    return jnp.concatenate([matrix.transposed_times(vector[:rows]) + pull, -vector])


def solved_column(matrix: Dense, basis: Basis, variable: Array) -> Array:
    """The inverse times one variable's column."""
    columns, links = matrix.values.shape[1], len(basis.slots) - 1
    link = variable - (columns - links)
    in_slots = jnp.where(link >= 0, pick(basis.normals, link, axis=1), 0)
    structural = jnp.concatenate([pick(matrix.values, variable, axis=1), in_slots])
    slack = jnp.where(jnp.arange(len(basis.heads)) == variable - columns, -1, 0)
    return Dense(basis.inverse).times(jnp.where(variable < columns, structural, slack))


def exchange(basis: Basis, position: Array, entering: Array, column: Array, leaves_to: Array | int) -> Basis:
    """The basis with `entering`, whose solved column is `column`, at `position`."""
    row = pick(basis.inverse, position) / pick(column, position)
    inverse = place(basis.inverse - column[:, None] * row[None, :], position, row)
    places = place(place(basis.places, pick(basis.heads, position), jnp.int32(leaves_to)), entering, position)
    small = pick(column, position) ** 2 < SMALL_PIVOT**2 * (column @ column)
    age = basis.age + jnp.where(small, OLDEST_INVERSE + 1, 1).astype(jnp.int32)
    return Basis(place(basis.heads, position, entering), places, inverse, basis.slots, age)


def with_cut(basis: Basis, position: Array, cut: Array) -> Basis:
    """The basis with `cut` in the slot whose activity is basic at `position`. One row of the inverse changes."""
    size, links = len(basis.heads), len(cut) - 1
    columns = len(basis.places) - size
    own_row = pick(basis.heads, position) - columns
    link = basis.heads - (columns - links)
    weights = jnp.where((link >= 0) & (link < links), take(cut, link), 0).astype(basis.inverse.dtype)
    row = Dense(basis.inverse).transposed_times(weights) - (jnp.arange(size) == own_row).astype(weights.dtype)
    slots = place(basis.slots, own_row - (size - links - 1), cut)
    return basis._replace(inverse=place(basis.inverse, position, row), slots=slots)


def rebuilt(matrix: Dense, old: Basis) -> Basis:
    """As much of `old` as is regular for `matrix`, with a fresh inverse: its columns enter a slack basis in turn."""
    rows, columns = matrix.values.shape
    slack = slack_basis(rows, columns, len(old.slots) - 1, old.inverse.dtype)
    sides = jnp.where(slack.places >= 0, slack.places, jnp.minimum(old.places, AT_LOWER))

    def enter(index: Array, basis: Basis) -> Basis:
        variable = pick(old.heads, index)
        column = solved_column(matrix, basis, variable)
        sizes = jnp.where(take(old.places, basis.heads) < 0, jnp.abs(column), 0)  # of the pivots on unwanted slacks
        position = argmax(sizes)
        side = pick(old.places, pick(basis.heads, position))
        enters = (variable < columns) & (pick(sizes, position) > SINGULAR)
        return lax.cond(enters, lambda: exchange(basis, position, variable, column, side), lambda: basis)

    fresh = lax.fori_loop(0, len(old.heads), enter, slack._replace(places=sides, slots=old.slots))
    return fresh._replace(age=jnp.int32(0))
