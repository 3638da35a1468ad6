"""A sparse matrix times many vectors, by gathers alone. The lanes are the last axis, so every load serves them all."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmsp_kernels.linalg.indexing import take

UNROLLED = 4  # entries of a row that one pass over the lanes sums


class Gathers(NamedTuple):
    """Rows of about one length form a bucket, padded to that length."""

    entries: tuple[Array, ...]  # each (length, rows): which of the matrix's entries stands here; -1 for padding
    inputs: tuple[Array, ...]  # each (length, rows): its column
    order: Array  # (all rows,): where each row stands once the buckets are joined

    @staticmethod
    def of(rows: np.ndarray, columns: np.ndarray, count: int) -> "Gathers":
        """From the positions of the entries, and the number of rows. Padding at most doubles a row."""
        sizes, by_row = np.bincount(rows, minlength=count), np.append(np.argsort(rows, kind="stable"), -1)
        lengths = np.where(
            sizes <= UNROLLED, np.maximum(sizes, 1), 2 ** np.ceil(np.log2(np.maximum(sizes, 1))).astype(int)
        )
        entries = []
        for length in np.unique(lengths):
            ranks, own = np.arange(length)[:, None], lengths == length
            entries.append(
                by_row[np.where(ranks < sizes[own], (np.cumsum(sizes) - sizes)[own] + ranks, -1)].astype(np.int32)
            )
        inputs = [np.append(columns, 0)[bucket].astype(np.int32) for bucket in entries]
        order = np.argsort(np.argsort(lengths, kind="stable")).astype(np.int32)
        return Gathers(tuple(entries), tuple(inputs), order)  # type: ignore[arg-type]

    def weights(self, values: Array) -> tuple[Array, ...]:
        """The matrix's `values`, (entries, lanes) or (entries, 1), laid out for `times`."""
        padded = jnp.pad(values, ((0, 1), (0, 0)))
        return tuple(take(padded, jnp.where(bucket < 0, len(values), bucket)) for bucket in self.entries)

    def times(self, weights: tuple[Array, ...], vectors: Array) -> Array:
        """(columns, lanes) to (rows, lanes)."""
        sums = []
        for weight, inputs in zip(weights, self.inputs):
            strands = range(min(len(inputs), UNROLLED))
            sums.append(sum(weight[k::UNROLLED] * take(vectors, inputs[k::UNROLLED]) for k in strands).sum(axis=0))  # type: ignore[union-attr]
        return take(jnp.concatenate(sums), self.order)
