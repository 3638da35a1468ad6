"""The order in which the interior-point kernel eliminates a sparse stage's rows: multiple minimum degree."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from jaxmsp.model.program import Bools, Ints
from jaxmsp_kernels.linalg.cholesky import LARGEST_BY_HAND
from jaxmsp_kernels.linalg.elimination import Elimination, Round

MOST_ROUNDS = 5  # each adds to the time of compiling
DENSE_SHARE = 0.2  # a row that meets more of the others is cheaper in the dense core
LEAST_GAIN = 0.1  # the share of the rows left that a round must eliminate


def elimination(shape: tuple[int, int], rows: Ints, columns: Ints, links: int) -> Elimination:
    """For the matrix with entries at these positions."""
    count, linked = shape[0], np.isin(np.arange(shape[0]), rows[columns >= shape[1] - links])
    pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
    graph, left, rounds = pattern @ pattern.T, np.arange(count), list[tuple[Ints, Ints, Ints]]()
    while len(rounds) < MOST_ROUNDS and len(left) > LARGEST_BY_HAND:
        chosen = _independent_rows(graph, linked[left])
        if chosen.sum() < LEAST_GAIN * len(left):
            break
        meeting = graph[chosen][:, ~chosen].sorted_indices().sign()
        rounds.append((left[chosen], meeting.tocoo().row, left[~chosen][meeting.indices]))
        graph, left = graph[~chosen][:, ~chosen] + meeting.T @ meeting, left[~chosen]

    rank = np.argsort(np.concatenate([*(pivots for pivots, _, _ in rounds), left]))
    sparse_entries = [(np.append(pivots, below), np.append(pivots, pivots[owners])) for pivots, owners, below in rounds]
    core_entries = np.repeat(left, len(left)), np.tile(left, len(left))
    keys = np.concatenate([row * count + column for row, column in (*sparse_entries, core_entries)])
    by_key = np.argsort(keys)

    def places(row: Ints, column: Ints) -> Ints:
        return by_key[np.searchsorted(keys, row * count + column, sorter=by_key)]

    def products(entry_rows: Ints, groups: Ints) -> Ints:
        """The pairs of entries of one group whose product falls in the triangle, and where."""
        first, second = _pairs(groups)
        lower = rank[entry_rows[first]] >= rank[entry_rows[second]]
        first, second = first[lower], second[lower]
        return np.stack([first, second, places(entry_rows[first], entry_rows[second])])

    steps = tuple(Round(*_narrow(pivots, owners, below, products(below, owners))) for pivots, owners, below in rounds)
    everything = np.arange(count)
    return Elimination(steps, *_narrow(left, places(everything, everything), products(rows.astype(int), columns)))


def _independent_rows(graph: sparse.csr_array, linked: Bools) -> Bools:
    """Rows that meet few others, and not each other. At least one row is left."""
    degrees, chosen = np.diff(graph.indptr), np.zeros(len(linked), bool)
    barred = linked | (degrees > DENSE_SHARE * len(linked))
    for row in np.argsort(degrees, kind="stable")[:-1]:
        if not barred[row]:
            chosen[row], barred[graph.indices[graph.indptr[row] : graph.indptr[row + 1]]] = True, True
    return chosen


def _pairs(groups: Ints) -> tuple[Ints, Ints]:
    """All ordered pairs of entries of one group."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    partners = sizes[groups]
    first = np.repeat(np.arange(len(groups)), partners)
    rank = np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
    return first, order[(np.cumsum(sizes) - sizes)[groups[first]] + rank]


def _narrow(*indices: Ints) -> list[Any]:
    return [part.astype(np.int32) for part in indices]
