"""An LP, and the one way in which it is put together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxmsp.model.program import Floats, Ints
from jaxmsp_kernels.core.certificates import Rows
from jaxmsp_kernels.core.lanes import Lane


class LP(NamedTuple):
    """min cost'x  subject to  lower <= x <= upper,  row_lower <= matrix x <= row_upper."""

    cost: Floats
    lower: Floats
    upper: Floats
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats

    @staticmethod
    def of_lane(lanes: Lane) -> LP:
        """The first lane of a batch, without its cuts and its curvature."""
        cost, lower, upper, row_lower, row_upper = (vector[0] for vector in lanes[:5])
        return LP(cost, lower, upper, lanes.matrix.of_lane(0), row_lower, row_upper)

    @property
    def has_crossed_bounds(self) -> bool:
        ranges = (self.lower, self.upper), (self.row_lower, self.row_upper)
        return any(((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any() for lower, upper in ranges)

    def rows_at(self, point: Floats) -> Rows:
        count, products = len(self.row_lower), self.matrix.data * point[self.matrix.indices]
        rows = np.repeat(np.arange(count), np.diff(self.matrix.indptr))
        activity, terms = (np.bincount(rows, parts, count) for parts in (products, np.abs(products)))
        return Rows(activity, terms, self.row_lower, self.row_upper)

    def with_rows(self, matrix: Any, lower: ArrayLike, upper: ArrayLike = np.inf) -> LP:
        """With more rows at the end. A narrower `matrix` bears on the last columns."""
        rows = sparse.csr_array(matrix)
        (count, own), width = rows.shape, len(self.cost)
        rows = sparse.csr_array((rows.data, rows.indices + (width - own), rows.indptr), (count, width))
        return self._replace(
            matrix=sparse.vstack([self.matrix, rows], format="csr"),
            row_lower=np.append(self.row_lower, np.broadcast_to(lower, count)),
            row_upper=np.append(self.row_upper, np.broadcast_to(upper, count)),
        )

    def with_cuts(self, cuts: Floats) -> LP:
        """Each cut has its entries for the last columns, and then its lower side."""
        return self.with_rows(cuts[:, :-1], cuts[:, -1])

    def with_columns(self, cost: Floats, matrix: Any = None) -> LP:
        """With more columns at the end, which are at least 0. Without a `matrix` they stand in no row."""
        columns = sparse.csr_array((len(self.row_lower), len(cost))) if matrix is None else matrix
        return self._replace(
            cost=np.append(self.cost, cost),
            lower=np.append(self.lower, np.zeros(len(cost))),
            upper=np.append(self.upper, np.full(len(cost), np.inf)),
            matrix=sparse.hstack([self.matrix, columns], format="csr"),
        )

    def scaled(self, rows: Floats, columns: Floats, money: float = 1.0) -> LP:
        """With each row multiplied by its factor, each variable counted in its unit, and costs in units of `money`."""
        matrix = self.matrix.copy()
        matrix.data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
        bounds, sides = (self.lower / columns, self.upper / columns), (self.row_lower * rows, self.row_upper * rows)
        return LP(self.cost * columns / money, *bounds, matrix, *sides)

    def within(self, reach: float) -> LP:
        """Without the bounds and sides that lie further out. Certify its answers on the LP as given."""
        lower, row_lower = (np.where(side < -reach, -np.inf, side) for side in (self.lower, self.row_lower))
        upper, row_upper = (np.where(side > reach, np.inf, side) for side in (self.upper, self.row_upper))
        return LP(self.cost, lower, upper, self.matrix, row_lower, row_upper)


class Triplets:
    """A sparse matrix in the making. Entries at one position add up."""

    def __init__(self) -> None:
        self._parts: list[Sequence[np.ndarray]] = [(np.empty(0, int), np.empty(0, int), np.empty(0))]

    def add(self, rows: Ints | int, columns: Ints | int, values: Floats | float) -> None:
        shape = np.broadcast(rows, columns, values).shape
        self._parts.append([np.full(shape, part).ravel() for part in (rows, columns, values)])

    def matrix(self, height: int, width: int) -> sparse.csr_array:
        rows, columns, values = map(np.concatenate, zip(*self._parts))
        return sparse.csr_array((values, (rows, columns)), shape=(height, width))

    def column_sums(self, width: int) -> Floats:
        _, columns, values = map(np.concatenate, zip(*self._parts))
        return np.bincount(columns, values, width).astype(float)


class Builder:
    """An LP in the making, block by block. Adding columns or rows returns their numbers."""

    def __init__(self) -> None:
        self.entries = Triplets()
        self._costs = Triplets()
        self._columns, self._rows = [np.empty((2, 0))], [np.empty((2, 0))]  # their lower and upper ends
        self._width = self._height = 0

    def add_columns(self, lower: Floats, upper: Floats, cost: Floats | float = 0.0) -> Ints:
        columns = self._width + np.arange(len(lower))
        self._columns.append(np.array([lower, upper]))
        self._width += len(lower)
        self.add_costs(columns, cost)
        return columns

    def add_costs(self, columns: Ints, cost: Floats | float) -> None:
        self._costs.add(0, columns, cost)

    def add_rows(self, lower: Floats, upper: Floats) -> Ints:
        rows = self._height + np.arange(len(lower))
        self._rows.append(np.array([lower, upper]))
        self._height += len(lower)
        return rows

    def add_matrix(self, rows: Ints, columns: Ints, matrix: Any) -> None:
        block = sparse.coo_array(matrix)
        self.entries.add(rows[block.row], columns[block.col], block.data)

    def add_lp(self, lp: LP) -> tuple[Ints, Ints]:
        """A block that shares nothing with the others yet. Returns its rows and its columns."""
        rows, columns = self.add_rows(lp.row_lower, lp.row_upper), self.add_columns(lp.lower, lp.upper, lp.cost)
        self.add_matrix(rows, columns, lp.matrix)
        return rows, columns

    def lp(self) -> LP:
        (lower, upper), (row_lower, row_upper) = np.hstack(self._columns), np.hstack(self._rows)
        cost, matrix = self._costs.column_sums(self._width), self.entries.matrix(self._height, self._width)
        return LP(cost, lower, upper, matrix, row_lower, row_upper)
