"""A family's sparse linear system: what it costs, and the tables that a kernel follows to factor and solve it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxmsp.backends.kernels.ordering import fill_of, graph_of, grouped, products_of, rough_products, rows_of
from jaxmsp.model.program import Ints
from jaxmsp.subproblem.family import Family
from jaxmsp_kernels.linalg.elimination import TILE, Below, Elimination, Move, Pivot, Product, Tasks
from jaxmsp_kernels.linalg.saddle import SparseSystem

LONGEST_FOLDED = 16  # entries of a column; the ordering decides when to eliminate a longer one
ROUND_PRODUCTS = 1024  # in lock step every round costs as much as the largest, so wide ones are split
MOST_PRODUCTS = 2 * 10**9  # of single numbers; beyond that a factorisation takes seconds, and its tables gigabytes


class Pattern:
    """The unknowns of a `SparseSystem` are the rows and then the kept columns. Its edges are the pairs, the borders and
    the couplings."""

    def __init__(self, shape: tuple[int, int], rows: Ints, columns: Ints, links: int) -> None:
        """For the matrix with entries at these positions."""
        self._columns, self._row_count, self._links = columns, shape[0], links
        self._is_folded = np.bincount(columns, minlength=shape[1]) <= LONGEST_FOLDED
        self._is_folded[shape[1] - links :] = False
        self._kept, self._borders = np.flatnonzero(~self._is_folded), np.flatnonzero(~self._is_folded[columns])
        folded = np.flatnonzero(self._is_folded[columns])
        self._pairs = folded[_pairs(columns[folded], apart=1)]

        self._size, couplings = shape[0] + len(self._kept), np.stack(np.tril_indices(links, -1))
        borders = rows[self._borders], shape[0] + np.searchsorted(self._kept, columns[self._borders])
        self._edges = np.concatenate([rows[self._pairs], borders, self._size - links + couplings], axis=1)

    @staticmethod
    def of(family: Family) -> Pattern:
        return family.for_all_levels(Pattern, lambda: Pattern(*family.patterns["recourse"], family.shape.links))

    @cached_property
    def can_be_factored(self) -> bool:
        return rough_products(graph_of(self._edges, self._size)) <= MOST_PRODUCTS

    @cached_property
    def tiles(self) -> int:
        """Of the factor. A solve reads each one twice."""
        return sum(1 + below.bit_count() for below in self._fill)

    @cached_property
    def products(self) -> int:
        """Of two tiles, in one factorisation."""
        return products_of(self._fill)

    def system(self, values: Any, lock_step: bool) -> SparseSystem:
        """The tables for a matrix with these `values`."""
        groups, by_group = self._groups, np.argsort(self._groups, kind="stable")
        places = np.empty_like(groups)
        places[by_group] = TILE * groups[by_group] + _ranks(np.bincount(groups))
        order = np.full((len(self._fill), TILE), self._size)
        order.flat[places] = np.arange(self._size)

        tiles = _Tiles(rows_of(self._fill), lock_step)
        (column, row), (within_column, within_row) = np.divmod(np.sort(places[self._edges], axis=0), TILE)
        return SparseSystem(
            values=values,
            elimination=tiles.elimination(np.where(order[:, 0] < self._row_count, 1.0, -1.0)),
            is_folded=self._is_folded,  # type: ignore[arg-type]
            kept=_narrow(self._kept),
            pairs=_narrow(np.vstack([self._pairs, self._columns[self._pairs[0]]])),
            borders=_narrow(np.stack([self._borders, self._columns[self._borders]])),
            couplings=_narrow(np.flatnonzero(np.tri(self._links, k=-1))),
            placing=_moves((tiles.at(row, column) * TILE + within_column) * TILE + within_row, lock_step),
            keeping=_moves(self._kept, lock_step),
            order=_narrow(order),
            places=_narrow(places),
        )

    @cached_property
    def _groups(self) -> Ints:
        return grouped(graph_of(self._edges, self._size), np.arange(self._size) >= self._row_count)

    @cached_property
    def _fill(self) -> list[int]:
        return fill_of(graph_of(self._groups[self._edges], self._groups.max() + 1))


class _Tiles:
    """Those on the diagonal come first, then the others in the order in which a solve reads them."""

    def __init__(self, below: list[Ints], lock_step: bool) -> None:
        self._count, self._lock_step = len(below), lock_step
        self._rounds = _rounds(below, ROUND_PRODUCTS if lock_step else np.inf)
        self._pivots = np.argsort(self._rounds, kind="stable")
        self._rows = np.concatenate([below[pivot] for pivot in self._pivots])
        self._columns = np.repeat(self._pivots, [len(below[pivot]) for pivot in self._pivots])
        self._keys = np.append(np.arange(self._count) * (self._count + 1), self._columns * self._count + self._rows)
        self._by_key = np.argsort(self._keys)

    def at(self, rows: Ints, columns: Ints) -> Ints:
        return self._by_key[np.searchsorted(self._keys, columns * self._count + rows, sorter=self._by_key)]

    def elimination(self, signs: Any) -> Elimination:
        def tasks(table: Any, pivots: Ints) -> Tasks:
            return _tasks(table, np.bincount(self._rounds[pivots], minlength=self._rounds.max() + 1), self._lock_step)

        rows, columns, tiles = self._rows, self._columns, self._count + np.arange(len(self._rows))
        upper, lower = _pairs(columns, apart=0)
        products = Product(self.at(rows[lower], rows[upper]), tiles[upper], tiles[lower], signs[columns[upper]])
        return Elimination(
            tasks(Pivot(self._pivots, signs[self._pivots]), self._pivots),
            tasks(Below(tiles, rows, columns, signs[columns]), columns),
            tasks(products, columns[upper]),
            len(self._keys),
        )


def _rounds(below: list[Ints], most_products: float) -> Ints:
    """For each pivot, the first round that follows those of its children and has room for it."""
    rounds, loads = np.zeros(len(below), int), [0] * len(below)
    for pivot, rows in enumerate(below):
        products, round_ = 1 + len(rows) * (len(rows) + 1) // 2, rounds[pivot]
        while loads[round_] and loads[round_] + products > most_products:
            round_ += 1
        rounds[pivot], loads[round_] = round_, loads[round_] + products
        rounds[rows[:1]] = np.maximum(rounds[rows[:1]], round_ + 1)
    return rounds


def _tasks(table: Any, sizes: Ints, lock_step: bool) -> Tasks:
    """For rounds of these `sizes`. A last task that no round holds keeps the table from being empty."""
    padded = jax.tree.map(lambda part: _narrow(np.append(part, 0)), table)
    return Tasks(padded, _narrow(np.append(0, np.cumsum(sizes))), int(sizes.max(initial=1)) if lock_step else None)


def _moves(targets: Ints, lock_step: bool) -> Tasks:
    order = np.argsort(targets, kind="stable")  # so that the cache sees the writes coming
    return _tasks(Move(order, targets[order]), np.array([len(targets)]), lock_step)


def _pairs(owners: Ints, apart: int) -> Ints:
    """(2, pairs): each entry with every later one of the same owner, and with itself unless they must stand `apart`."""
    order = np.argsort(owners, kind="stable")
    ranks = np.argsort(order)
    partners = np.cumsum(np.bincount(owners))[owners] - ranks - apart
    first = np.repeat(np.arange(len(owners)), partners)
    return np.stack([first, order[ranks[first] + apart + _ranks(partners)]])


def _ranks(sizes: Ints) -> Ints:
    """0, 1, ... up to each size in turn."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def _narrow(array: Any) -> Any:
    """Unsigned indices cost XLA half as much to keep inside an array."""
    return array.astype(np.uint32) if array.dtype.kind == "i" else array
