"""A sparse matrix whose products with one vector cost about as much as it has nonzeros, and need no scatter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmsp_kernels.linalg.indexing import pick, place, take

PIECE = 4  # entries in a piece of a long line
PIECE_COST = 8  # what a piece costs in a product, counted in entries of the head
WIDEST_HEAD = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lines:
    """The rows of a matrix, or its columns. All have a head of one width, and the longer ones go on in pieces."""

    inputs: Any  # (lines, width): where each entry stands along its line
    weights: Any  # (lines, width): 0 for padding
    piece_inputs: Any  # (pieces, PIECE); this and the rest are None if no line has a piece
    piece_weights: Any
    owners: Any  # (pieces,): the line of each piece, in rising order
    first_piece: Any  # (lines + 1,)

    @staticmethod
    def of(
        lines: np.ndarray, inputs: np.ndarray, count: int, weights: Callable[[np.ndarray], Any], lock_step: bool
    ) -> "Lines":
        """From the position of each entry. `weights` turns entries' numbers, with -1 for padding, into their values.

        In lock step the head holds all, since adding pieces to their lines would take a scatter.
        """
        sizes, order = np.bincount(lines, minlength=count), np.argsort(lines, kind="stable")
        width = min(range(1, WIDEST_HEAD + 1), key=lambda w: w * count + PIECE_COST * _pieces(sizes, w).sum())
        if lock_step:
            width = sizes.max(initial=1)
        pieces = _pieces(sizes, width)
        first_piece = np.append(0, np.cumsum(pieces)).astype(np.int32)
        own, ranks = lines[order], np.arange(len(lines)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        head, tail, in_head = np.full((count, width), -1), np.full(first_piece[-1] * PIECE, -1), ranks < width
        head[own[in_head], ranks[in_head]] = order[in_head]
        tail[first_piece[own[~in_head]] * PIECE + ranks[~in_head] - width] = order[~in_head]
        padded, tail = np.append(inputs, 0).astype(np.uint32), tail.reshape(-1, PIECE)
        if len(tail) == 0:
            return Lines(padded[head], weights(head), None, None, None, None)
        owners = np.repeat(np.arange(count, dtype=np.int32), pieces)
        return Lines(padded[head], weights(head), padded[tail], weights(tail), owners, first_piece)

    def times(self, vector: Array) -> Array:
        """The product of each line with `vector`."""
        sums = (self.weights * take(vector, self.inputs)).sum(axis=1)
        if self.owners is None:
            return sums
        pieces = (self.piece_weights * take(vector, self.piece_inputs)).sum(axis=1)

        def add(piece: Array, sums: Array) -> Array:
            line = pick(self.owners, piece)
            return place(sums, line, pick(sums, line) + pick(pieces, piece))

        return lax.fori_loop(jnp.int32(0), jnp.int32(len(pieces)), add, sums)

    def mapped(self, dense: Array, line: Array) -> Array:
        """`dense` times one line. Only the columns of `dense` that the line touches are read."""

        def product(inputs: Array, weights: Array) -> Array:
            return sum(weight * pick(dense, column, axis=1) for column, weight in zip(inputs, weights))  # type: ignore[return-value]

        def add(piece: Array, total: Array) -> Array:
            return total + product(pick(self.piece_inputs, piece), pick(self.piece_weights, piece))

        head = product(pick(self.inputs, line), pick(self.weights, line))
        if self.owners is None:
            return head
        return lax.fori_loop(pick(self.first_piece, line), pick(self.first_piece, line + 1), add, head)

    def entrywise(self, function: Callable[[Array], Array]) -> "Lines":
        weights, piece_weights = jax.tree.map(function, (self.weights, self.piece_weights))
        return replace(self, weights=weights, piece_weights=piece_weights)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    by_row: Lines
    by_column: Lines

    @staticmethod
    def of(
        shape: tuple[int, int],
        rows: np.ndarray,
        columns: np.ndarray,
        weights: Callable[[np.ndarray], Any],
        lock_step: bool,
    ) -> "Packed":
        return Packed(
            Lines.of(rows, columns, shape[0], weights, lock_step), Lines.of(columns, rows, shape[1], weights, lock_step)
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.by_row.inputs), len(self.by_column.inputs)

    def times(self, vector: Array) -> Array:
        return self.by_row.times(vector)

    def transposed_times(self, vector: Array) -> Array:
        return self.by_column.times(vector)

    def magnitudes(self) -> "Packed":
        return Packed(self.by_row.entrywise(jnp.abs), self.by_column.entrywise(jnp.abs))

    def squares(self) -> "Packed":
        return Packed(self.by_row.entrywise(jnp.square), self.by_column.entrywise(jnp.square))


def _pieces(sizes: np.ndarray, width: int) -> np.ndarray:
    return -(-np.maximum(sizes - width, 0) // PIECE)
