"""Several models as one LP, whose data have a row for each model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmsp.errors import InputError
from jaxmsp.formats.linopy.extraction import ROW_FACTOR, Extract
from jaxmsp.formats.linopy.series import Register
from jaxmsp.formats.staging import AT_LEAST, EQUAL
from jaxmsp.model.program import Bools, Floats, Ints


class Column(NamedTuple):
    """Each datum is a number, or one for each model."""

    key: int
    cost: ArrayLike
    lower: ArrayLike
    upper: ArrayLike
    is_integer: bool = False


class Row(NamedTuple):
    key: int
    sign: int
    rhs: ArrayLike  # a number, or one for each model
    columns: Ints  # places in the ensemble's columns
    coefficients: Floats  # (columns,), or (models, columns)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Floats are (models, size). What a model lacks is 0 in it: a variable, or a row with all its entries."""

    variables: Register
    constraints: Register
    columns: Ints  # keys
    is_integer: Bools
    cost: Floats
    squares: Floats  # the cost of each column's square
    lower: Floats
    upper: Floats
    rows: Ints  # keys
    signs: Ints
    rhs: Floats
    entry_rows: Ints  # places in `rows`, ascending
    entry_columns: Ints  # places in `columns`
    coefficients: Floats

    @staticmethod
    def of(extracts: Sequence[Extract], variables: Register, constraints: Register) -> Ensemble:
        def union(keys: str) -> Ints:
            first, *others = (getattr(extract, keys) for extract in extracts)
            for other in others:
                if not np.array_equal(first, other):
                    first = np.union1d(first, other)
            return first

        def stacked(data: str, keys: str, among: Ints) -> Floats:
            table = np.zeros((len(extracts), len(among)))
            for row, extract in zip(table, extracts):
                row[among.searchsorted(getattr(extract, keys))] = getattr(extract, data)
            return table if differs(table).any() else np.broadcast_to(table[0].copy(), table.shape)

        columns, rows, entries = union("columns"), union("rows"), union("entries")
        signs = np.zeros(len(rows), np.int64)
        for extract in extracts:
            signs[rows.searchsorted(extract.rows)] = extract.signs
        for extract in extracts:
            if (is_other := signs[rows.searchsorted(extract.rows)] != extract.signs).any():
                raise InputError(f"The sign of {constraints.title(extract.rows[is_other.argmax()])} is not the same.")
        return Ensemble(
            variables,
            constraints,
            columns=columns,
            is_integer=stacked("is_integer", "columns", columns).max(axis=0) > 0,
            cost=stacked("cost", "columns", columns),
            squares=stacked("squares", "columns", columns),
            lower=stacked("lower", "columns", columns),
            upper=stacked("upper", "columns", columns),
            rows=rows,
            signs=signs,
            rhs=stacked("rhs", "rows", rows),
            entry_rows=rows.searchsorted(entries // ROW_FACTOR),
            entry_columns=columns.searchsorted(entries % ROW_FACTOR),
            coefficients=stacked("coefficients", "entries", entries),
        )

    @cached_property
    def column_steps(self) -> Ints:
        return self.variables.steps_of(self.columns)

    @cached_property
    def row_steps(self) -> Ints:
        return self.constraints.steps_of(self.rows)

    @cached_property
    def latest_steps(self) -> Ints:
        """For each row, the latest of its own step and those that it uses."""
        latest = self.row_steps.copy()
        np.maximum.at(latest, self.entry_rows, self.column_steps[self.entry_columns])
        return latest

    @cached_property
    def is_random_row(self) -> Bools:
        is_random = differs(self.rhs)
        is_random[self.entry_rows[differs(self.coefficients)]] = True
        return is_random

    def row(self, number: int, models: slice) -> Row:
        """With the data of these models."""
        entries = slice(*self.entry_rows.searchsorted([number, number + 1]))
        key, sign, columns = int(self.rows[number]), int(self.signs[number]), self.entry_columns[entries]
        return Row(key, sign, self.rhs[models, number], columns, self.coefficients[models, entries])

    def extended(self, columns: Sequence[Column], rows: Sequence[Row]) -> Ensemble:
        """With these after its own."""
        count, sizes = len(self.cost), np.array([len(row.columns) for row in rows], np.int64)

        def widened(table: Floats, data: Sequence[ArrayLike]) -> Floats:
            return np.column_stack([table, *(np.broadcast_to(datum, count) for datum in data)])

        coefficients = (np.broadcast_to(row.coefficients, (count, len(row.columns))) for row in rows)
        return replace(
            self,
            columns=np.append(self.columns, np.array([column.key for column in columns], np.int64)),
            is_integer=np.append(self.is_integer, np.array([column.is_integer for column in columns], bool)),
            cost=widened(self.cost, [column.cost for column in columns]),
            squares=widened(self.squares, [0.0] * len(columns)),
            lower=widened(self.lower, [column.lower for column in columns]),
            upper=widened(self.upper, [column.upper for column in columns]),
            rows=np.append(self.rows, np.array([row.key for row in rows], np.int64)),
            signs=np.append(self.signs, np.array([row.sign for row in rows], np.int64)),
            rhs=widened(self.rhs, [row.rhs for row in rows]),
            entry_rows=np.append(self.entry_rows, len(self.rows) + np.repeat(np.arange(len(rows)), sizes)),
            entry_columns=np.concatenate([self.entry_columns, *(row.columns for row in rows)]),
            coefficients=np.hstack([self.coefficients, *coefficients]),
        )

    def without(self, goes: Bools) -> Ensemble:
        """Without the rows that are marked."""
        kept = ~goes[self.entry_rows]
        return replace(
            self,
            rows=self.rows[~goes],
            signs=self.signs[~goes],
            rhs=self.rhs[:, ~goes],
            entry_rows=(np.cumsum(~goes) - 1)[self.entry_rows[kept]],
            entry_columns=self.entry_columns[kept],
            coefficients=self.coefficients[:, kept],
        )

    def with_bounds_for_rows(self, is_local: Bools) -> Ensemble:
        """Each series of inequalities that only bound one variable at a time becomes bounds.

        PyPSA writes every limit as a row, so this takes out most rows. A series goes whole or stays whole, which keeps
        stages of one shape. `is_local` marks the entries whose row and column are of one stage.
        """
        series = self.rows // self.constraints.steps
        is_alone = np.bincount(self.entry_rows, minlength=len(self.rows)) == 1
        is_plain = np.zeros(len(self.rows), bool)
        is_plain[self.entry_rows] = is_local & self.coefficients.all(axis=0)
        goes = ~np.isin(series, series[~(is_alone & is_plain & (self.signs != EQUAL))])
        lower, upper = self._bounds(goes)
        crossed = np.flatnonzero((lower > upper).any(axis=0))
        if len(crossed):  # their rows stay, for the diagnosis to name them
            goes &= ~np.isin(series, series[self.entry_rows[np.isin(self.entry_columns, crossed)]])
            lower, upper = self._bounds(goes)
        return replace(self, lower=lower, upper=upper).without(goes)

    def _bounds(self, bounding: Bools) -> tuple[Floats, Floats]:
        entries = np.flatnonzero(bounding[self.entry_rows])
        rows, columns = self.entry_rows[entries], self.entry_columns[entries]
        lower, upper = self.lower.copy(), self.upper.copy()
        for model, (rhs, coefficients) in enumerate(zip(self.rhs, self.coefficients)):
            limits = rhs[rows] / coefficients[entries] + 0.0  # adding 0 turns -0 into 0
            from_below = self.signs[rows] * np.sign(coefficients[entries]) == AT_LEAST
            np.maximum.at(lower[model], columns[from_below], limits[from_below])
            np.minimum.at(upper[model], columns[~from_below], limits[~from_below])
        return lower, upper


def differs(data: Floats) -> Bools:
    """Whether each datum is other in one model than in another."""
    return (data != data[0]).any(axis=0)
