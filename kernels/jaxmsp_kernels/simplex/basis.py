"""A simplex basis with its explicit inverse, and a few slots for cuts.

The variables are the columns y, then the activity of each row, then the activity of each slot:

    [ matrix  -I   0 ]
    [ slots    0  -I ] v = 0.

Few cuts are tight at a vertex, however many states there are, so a few slots hold them. A slot holds a copy of its
cut, so a stored basis stays dual feasible as cuts come and go.

The inverse is stored whole, but most of it is zero. A pivot reads the few columns that the entering variable touches,
and rewrites only the rows in which its solved column has a nonzero.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.core.cuts import empty_cut
from jaxmsp_kernels.core.tolerances import SINGLE_ROUNDING, SINGULAR_PIVOT, SMALL_PIVOT
from jaxmsp_kernels.linalg.argmax import argmax
from jaxmsp_kernels.linalg.indexing import add_from, pick, place, take
from jaxmsp_kernels.linalg.nonzeros import combination, for_nonzeros
from jaxmsp_kernels.linalg.packed import Packed

AT_LOWER, AT_UPPER = -1, -2
WORN_OUT = 2**20  # the age of an inverse that must be rebuilt before it is used again
CANCELLED = 4000  # machine epsilons; a difference this small beside its terms is a zero, which keeps the inverse sparse
LARGEST_DENSE = 40  # up to this size, rewriting all of an inverse is faster than finding its nonzeros


class Basis(NamedTuple):
    heads: Array  # (size,): the basic variable at each position, where size = rows + slots
    places: Array  # (columns + size,): each variable's position, or AT_LOWER or AT_UPPER
    inverse: Array  # (size, size)
    norms: Array  # (size,): the squared length of each row of the inverse
    slots: Array  # (slots, links + 1): a cut in each row, always in float64
    sources: Array  # (slots,): where each cut stood among the lane's
    age: Array  # pivots since the inverse was computed afresh


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """The equations above. `matrix` (size, variables) has all of them but the slots' cuts, which a basis holds."""

    matrix: Packed
    slots: int = field(metadata={"static": True})
    links: int = field(metadata={"static": True})
    lock_step: bool = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @property
    def rows(self) -> int:
        return self.size - self.slots

    @property
    def columns(self) -> int:
        return self.matrix.shape[1] - self.size

    @property
    def first_link(self) -> int:
        return self.columns - self.links

    @property
    def follows_nonzeros(self) -> bool:
        return self.size > LARGEST_DENSE and not self.lock_step

    def slack_basis(self, dtype: jnp.dtype) -> Basis:
        return Basis(
            heads=self.columns + jnp.arange(self.size, dtype=jnp.int32),
            places=jnp.maximum(jnp.arange(self.columns + self.size, dtype=jnp.int32) - self.columns, AT_LOWER),
            inverse=-jnp.eye(self.size, dtype=dtype),
            norms=jnp.ones(self.size, dtype),
            slots=jnp.tile(empty_cut(self.links), (self.slots, 1)),
            sources=jnp.zeros(self.slots, jnp.int32),
            age=jnp.int32(0),
        )

    def place(self, array: Array, index: Array, value: Array) -> Array:
        """`array` with one slice replaced. In lock step a selection fuses with other work, and a scatter does not."""
        if not self.lock_step:
            return place(array, index, value)
        here = lax.broadcasted_iota(jnp.int32, array.shape, 0) == index
        return jnp.where(here, jnp.broadcast_to(value.astype(array.dtype), array.shape), array)

    def _add_from(self, vector: Array, first: int, values: Array) -> Array:
        if self.lock_step:
            return vector + jnp.pad(values, (first, len(vector) - first - len(values)))
        return add_from(vector, first, values)

    def combination(self, weights: Array, rows: Array) -> Array:
        return combination(weights, rows) if self.follows_nonzeros else weights @ rows

    def times(self, basis: Basis, vector: Array) -> Array:
        links = jnp.pad(vector[self.first_link : self.columns], (0, 1))
        in_slots = (basis.slots.astype(vector.dtype) * links[None, :]).sum(axis=1)
        return self._add_from(self.matrix.times(vector), self.rows, in_slots)

    def transposed_times(self, basis: Basis, vector: Array) -> Array:
        on_links = (vector[self.rows :] @ basis.slots.astype(vector.dtype))[:-1]
        return self._add_from(self.matrix.transposed_times(vector), self.first_link, on_links)

    def tableau_row(self, basis: Basis, row: Array) -> Array:
        """`transposed_times` for a row of the inverse, which is mostly zero."""
        if not self.follows_nonzeros:
            return self.transposed_times(basis, row)
        on_links = combination(row[self.rows :], basis.slots.astype(row.dtype))[:-1]
        return add_from(self.matrix.by_row.combination(row, self.matrix.shape[1]), self.first_link, on_links)

    def solved_column(self, basis: Basis, variable: Array) -> Array:
        """The inverse times one variable's column."""
        if self.lock_step:
            unit = jnp.arange(len(basis.places), dtype=jnp.int32) == variable
            return basis.inverse @ self.times(basis, unit.astype(basis.inverse.dtype))
        return self.moved(basis, jnp.zeros_like(basis.norms), variable, jnp.ones((), basis.norms.dtype))

    def moved(self, basis: Basis, vector: Array, variable: Array, factor: Array) -> Array:
        """`vector` plus `factor` times one variable's solved column, for a lane that is not in lock step."""
        vector, link = self.matrix.by_column.mapped(basis.inverse, variable, factor, vector), variable - self.first_link

        def with_slots() -> Array:
            weights = factor * pick(basis.slots, link, axis=1).astype(vector.dtype)
            return vector + (basis.inverse[:, self.rows :] * weights[None, :]).sum(axis=1)

        return lax.cond((link >= 0) & (link < self.links) & (factor != 0), with_slots, lambda: vector)

    def exchange(self, basis: Basis, position: Array, entering: Array, column: Array) -> Basis:
        """The basis with `entering`, whose solved column is `column`, at `position`."""
        pivot = pick(column, position)
        row = pick(basis.inverse, position) / pivot
        is_position = jnp.arange(self.size, dtype=jnp.int32) == position
        if self.follows_nonzeros:
            noise = _cancelled(jnp.minimum(jnp.abs(pivot), 1))
            factors = jnp.where(is_position | (jnp.abs(column) > noise), column, 0)

            def update(index: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
                inverse, norms = so_far
                new = jnp.where(index == position, row, _difference(pick(inverse, index), pick(factors, index) * row))
                inverse = place(inverse, index, new)
                # The norm reads the row back: a second use of the old inverse would make XLA copy it.
                return inverse, place(norms, index, jnp.square(pick(inverse, index)).sum())

            inverse, norms = for_nonzeros(factors, update, (basis.inverse, basis.norms))
        else:
            inverse = jnp.where(is_position[:, None], row[None, :], basis.inverse - column[:, None] * row[None, :])
            norms = (inverse * inverse).sum(axis=1)
        places = self.place(
            self.place(basis.places, pick(basis.heads, position), jnp.int32(AT_LOWER)), entering, position
        )
        small = pivot**2 < SMALL_PIVOT**2 * (column * column).sum()
        age = jnp.where(small, WORN_OUT, basis.age + 1).astype(jnp.int32)
        return Basis(
            self.place(basis.heads, position, entering), places, inverse, norms, basis.slots, basis.sources, age
        )

    def with_cut(self, basis: Basis, position: Array, cut: Array, source: Array) -> Basis:
        """The basis with `cut` in the slot whose activity is basic at `position`. One row of the inverse changes."""
        own_row, link = pick(basis.heads, position) - self.columns, basis.heads - self.first_link
        weights = jnp.where((link >= 0) & (link < self.links), take(cut, link), 0).astype(basis.inverse.dtype)
        unit = jnp.arange(self.size, dtype=jnp.int32) == own_row
        row = self.combination(weights, basis.inverse) - unit.astype(weights.dtype)
        return basis._replace(
            inverse=self.place(basis.inverse, position, row),
            norms=self.place(basis.norms, position, (row * row).sum()),
            slots=self.place(basis.slots, own_row - self.rows, cut),
            sources=self.place(basis.sources, own_row - self.rows, source),
        )

    def rebuilt(self, old: Basis) -> Basis:
        """As much of `old` as is regular, with a fresh inverse: its columns enter a slack basis in turn."""

        def enter(index: Array, basis: Basis) -> Basis:
            variable = pick(old.heads, index)
            column = self.solved_column(basis, variable)
            sizes = jnp.where(take(old.places, basis.heads) < 0, jnp.abs(column), 0)  # of pivots on unwanted slacks
            position = argmax(sizes)
            enters = (variable < self.columns) & (pick(sizes, position) > SINGULAR_PIVOT)
            return self.exchange(basis, position, *self.entering_or_not(basis, position, variable, column, enters))

        slack = self.slack_basis(old.inverse.dtype)._replace(slots=old.slots, sources=old.sources)
        fresh = lax.fori_loop(jnp.int32(0), jnp.int32(self.size), enter, slack)
        places = jnp.where(fresh.places >= 0, fresh.places, jnp.minimum(old.places, AT_LOWER))
        return fresh._replace(places=places, age=jnp.int32(0))

    def entering_or_not(
        self, basis: Basis, position: Array, variable: Array, column: Array, enters: Array
    ) -> tuple[Array, Array]:
        """The variable and its solved column if it `enters`, else those of the variable that is at `position` now.

        Exchanging a variable for itself changes nothing. That spares a branch, around which XLA would copy the inverse.
        """
        unit = jnp.arange(self.size, dtype=jnp.int32) == position
        return jnp.where(enters, variable, pick(basis.heads, position)), jnp.where(
            enters, column, unit.astype(column.dtype)
        )


def _difference(first: Array, second: Array) -> Array:
    difference = first - second
    return jnp.where(jnp.abs(difference) > _cancelled(first), difference, 0)


def _cancelled(size: Array) -> Array:
    return min(CANCELLED * float(jnp.finfo(size.dtype).eps), SINGLE_ROUNDING) * jnp.abs(size)
