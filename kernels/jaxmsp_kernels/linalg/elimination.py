"""A sparse symmetric matrix, factored as L S L' with a sign S for each unknown, at a cost that follows the tiles of L.

The matrix is quasi-definite, so every order of elimination works (Vanderbei, 1995), and one order serves all lanes.
The unknowns stand in groups of `TILE` with one sign, and L is a list of dense tiles, each stored as [column, row]. The
groups of a *round* do not depend on each other. A CPU takes a round's tiles one by one, in registers. In lock step one
array operation takes them all, for all lanes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.linalg.indexing import pick, place, take

TILE = 4  # larger tiles hold too many zeros, and smaller ones spend their time on indices


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tasks:
    """One kind of operation on tiles, as a table that is sorted by round."""

    table: Any  # a record of vectors, with an entry for each task
    starts: Any  # (rounds + 1,)
    width: int | None = field(metadata={"static": True})  # in lock step, the most tasks of a round

    def add(self, round_: Array, array: Array, change: Callable[[Any], tuple[Array, Array]]) -> Array:
        """`array` after the round's tasks. `change(task)` says at which index each one adds, and what."""
        start, stop = pick(self.starts, round_), pick(self.starts, round_ + 1)
        if self.width is None:

            def add_one(task: Array, array: Array) -> Array:
                index, value = change(jax.tree.map(lambda part: pick(part, task), self.table))
                own = lax.dynamic_index_in_dim(array, index, allow_negative_indices=False)  # its axis keeps it in place
                return place(array, index, own + value[None])

            return lax.fori_loop(start, stop, add_one, array)
        tasks = start + jnp.arange(self.width, dtype=start.dtype)
        indices, values = jax.vmap(change)(jax.tree.map(lambda part: take(part, tasks), self.table))
        return array.at[jnp.where(tasks < stop, indices, len(array))].add(values, mode="drop")


class Move(NamedTuple):
    """An entry of one vector, and the place in another to which it is added."""

    source: Any
    target: Any


def moved(moves: Tasks, source: Array, target: Array) -> Array:
    """`target` after one round of moves. A scatter could not stand in a CPU's single function."""
    return moves.add(jnp.int32(0), target, lambda move: (move.target, pick(source, move.source)))


class Tiles(NamedTuple):
    """Of L."""

    inverses: Array  # (groups, TILE, TILE): of those on the diagonal
    lower: Array  # (tiles, TILE, TILE)


class Pivot(NamedTuple):
    """A tile on the diagonal. Its number is that of its group."""

    group: Any
    sign: Any


class Below(NamedTuple):
    """A tile below a pivot."""

    tile: Any
    row: Any
    column: Any
    sign: Any


class Product(NamedTuple):
    """Two tiles below one pivot, and the tile that loses their product."""

    target: Any
    upper: Any
    lower: Any
    sign: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Elimination:
    pivots: Tasks
    below: Tasks
    products: Tasks
    tiles: int = field(metadata={"static": True})

    def factor(self, entries: Array, diagonal: Array, floors: Array) -> Tiles:
        """`entries` (tiles, TILE, TILE) lie below the matrix's `diagonal` (groups, TILE). Each pivot has a floor."""

        def eliminate(round_: Array, carried: tuple[Array, Tiles]) -> tuple[Array, Tiles]:
            rest, tiles = carried

            def invert(pivot: Pivot) -> tuple[Array, Array]:
                own = pick(rest, pivot.group) + jnp.diag(pick(diagonal, pivot.group))
                return pivot.group, _inverse_factor(pivot.sign * own, pick(floors, pivot.group))

            inverses = self.pivots.add(round_, tiles.inverses, invert)

            def scale(below: Below) -> tuple[Array, Array]:
                return below.tile, below.sign * _product(pick(inverses, below.column), pick(rest, below.tile))

            lower = self.below.add(round_, tiles.lower, scale)

            def update(product: Product) -> tuple[Array, Array]:
                return product.target, -product.sign * _product(pick(lower, product.upper), pick(lower, product.lower))

            return self.products.add(round_, rest, update), Tiles(inverses, lower)

        blank = Tiles(jnp.zeros((len(diagonal), TILE, TILE), entries.dtype), jnp.zeros_like(entries))
        return self._for_rounds(eliminate, (entries, blank))[1]

    def solve(self, tiles: Tiles, vector: Array) -> Array:
        """The inverse of the factored matrix times `vector` (groups, TILE)."""

        def forward(round_: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            rest, earlier = carried

            def divide(pivot: Pivot) -> tuple[Array, Array]:
                return pivot.group, _times(pick(tiles.inverses, pivot.group), pick(rest, pivot.group))

            done = self.pivots.add(round_, earlier, divide)

            def subtract(below: Below) -> tuple[Array, Array]:
                return below.row, -_times(pick(tiles.lower, below.tile), pick(done, below.column))

            return self.below.add(round_, rest, subtract), done

        def backward(turn: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            (earlier, done), round_ = carried, len(self.pivots.starts) - 2 - turn

            def subtract(below: Below) -> tuple[Array, Array]:
                product = _transposed_times(pick(tiles.lower, below.tile), pick(done, below.row))
                return below.column, -below.sign * product

            rest = self.below.add(round_, earlier, subtract)

            def divide(pivot: Pivot) -> tuple[Array, Array]:
                product = _transposed_times(pick(tiles.inverses, pivot.group), pick(rest, pivot.group))
                return pivot.group, pivot.sign * product

            return rest, self.pivots.add(round_, done, divide)

        half = self._for_rounds(forward, (vector, jnp.zeros_like(vector)))[1]
        return self._for_rounds(backward, (half, jnp.zeros_like(vector)))[1]

    def _for_rounds(self, step: Callable[[Array, Any], Any], first: Any) -> Any:
        return lax.fori_loop(jnp.int32(0), jnp.int32(len(self.pivots.starts) - 1), step, first)


def _product(first: Array, second: Array) -> Array:
    """The tile of `second` times `first` transposed. A sum that is written out stays in the loop that reads them."""
    return reduce(jnp.add, (first[k, :, None] * second[k, None, :] for k in range(TILE)))


def _times(tile: Array, vector: Array) -> Array:
    return reduce(jnp.add, (tile[k] * vector[k] for k in range(TILE)))


def _transposed_times(tile: Array, vector: Array) -> Array:
    return reduce(jnp.add, (tile[:, k] * vector[k] for k in range(TILE)))


def _inverse_factor(tile: Array, floors: Array) -> Array:
    """The inverse of L, for the tile LL'. A pivot that rounding has made negative counts by its size."""
    rest = {(j, i): tile[j, i] for j in range(TILE) for i in range(j, TILE)}
    inverse = {(j, i): jnp.asarray(i == j, tile.dtype) for j in range(TILE) for i in range(TILE)}
    for k in range(TILE):
        scale = lax.rsqrt(jnp.maximum(jnp.abs(rest[k, k]), floors[k]))
        column = {i: scale * rest[k, i] for i in range(k + 1, TILE)}
        inverse |= {(j, k): scale * inverse[j, k] for j in range(k + 1)}
        inverse |= {(j, i): inverse[j, i] - column[i] * inverse[j, k] for j in range(k + 1) for i in column}
        rest |= {(j, i): rest[j, i] - column[j] * column[i] for j in column for i in column if i >= j}
    return jnp.stack(list(inverse.values())).reshape(TILE, TILE)
