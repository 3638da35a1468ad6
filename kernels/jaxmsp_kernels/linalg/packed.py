"""A sparse matrix whose products with one vector cost about as much as it has nonzeros, and need no scatter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmsp_kernels.linalg.indexing import pick, place, take
from jaxmsp_kernels.linalg.nonzeros import for_nonzeros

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
        tail = tail.reshape(-1, PIECE)

        def inputs_of(entries: np.ndarray) -> np.ndarray:
            """Padding points to several places, since additions to one would have to wait for each other."""
            spread = np.arange(entries.size).reshape(entries.shape) % (inputs.max(initial=0) + 1)
            return np.where(entries >= 0, np.append(inputs, 0)[entries], spread).astype(np.uint32)

        if len(tail) == 0:
            return Lines(inputs_of(head), weights(head), None, None, None, None)
        owners = np.repeat(np.arange(count, dtype=np.int32), pieces)
        return Lines(inputs_of(head), weights(head), inputs_of(tail), weights(tail), owners, first_piece)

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

    def mapped(self, dense: Array, line: Array, factor: Array, total: Array) -> Array:
        """`total` plus `factor` times `dense` times one line. Only the columns that the line touches are read."""

        def add(total: Array, inputs: Array, weights: Array) -> Array:
            def add_entry(entry: Array, total: Array) -> Array:
                return total + factor * pick(weights, entry) * pick(dense, pick(inputs, entry), axis=1)

            length = jnp.where(factor * weights != 0, jnp.arange(1, len(weights) + 1, dtype=jnp.int32), 0).max()
            return lax.fori_loop(jnp.int32(0), length, add_entry, total)

        return self._along(line, add, total)

    def combination(self, factors: Array, size: int) -> Array:
        """The sum of the lines, which have this `size`, times their `factors`. Only those that have one are read."""

        def add_line(line: Array, total: Array) -> Array:
            def add(total: Array, inputs: Array, weights: Array) -> Array:
                for at, weight in zip(inputs, weights):
                    total = place(total, at, pick(total, at) + pick(factors, line) * weight)
                return total

            return self._along(line, add, total)

        return for_nonzeros(factors, add_line, jnp.zeros(size, factors.dtype))

    def _along(self, line: Array, add: Callable[[Array, Array, Array], Array], total: Array) -> Array:
        """Call `add(total, inputs, weights)` for one line's head, and for each of its pieces."""

        def add_piece(piece: Array, total: Array) -> Array:
            return add(total, pick(self.piece_inputs, piece), pick(self.piece_weights, piece))

        total = add(total, pick(self.inputs, line), pick(self.weights, line))
        if self.owners is None:
            return total
        return lax.fori_loop(pick(self.first_piece, line), pick(self.first_piece, line + 1), add_piece, total)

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
