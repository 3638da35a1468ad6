"""CSV tables whose errors name the file and the line, and the matrices that link one table to another."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

from jaxmsp import InputError


@dataclass(frozen=True)
class Row:
    place: str
    cells: dict[str, str]

    def text(self, column: str) -> str:
        if column not in self.cells:
            raise InputError(f'{self.place}: there is no value in a column "{column}".')
        return self.cells[column]

    def number(self, column: str) -> float:
        """NaN where the table says "na"."""
        text = self.text(column)
        try:
            return math.nan if text == "NA" else float(text)
        except ValueError:
            raise InputError(f'{self.place}: "{text}" in the column "{column}" is not a number.') from None


@dataclass(frozen=True)
class Table:
    path: Path
    rows: list[Row]

    def __len__(self) -> int:
        return len(self.rows)

    def texts(self, column: str) -> list[str]:
        return [row.text(column) for row in self.rows]

    def numbers(self, column: str) -> np.ndarray:
        return np.array([row.number(column) for row in self.rows])

    def matrix(self, columns: Sequence[str]) -> np.ndarray:
        return np.column_stack([self.numbers(column) for column in columns])

    def where(self, **wanted: object) -> Table:
        """The rows that hold these values, of which there must be some."""
        rows = self.rows
        for column, value in wanted.items():
            rows = [row for row in rows if row.text(column) == str(value)]
        if not rows:
            conditions = " and ".join(f"{column} {value}" for column, value in wanted.items())
            raise InputError(f"{self.path}: no row has {conditions}.")
        return Table(self.path, rows)

    def row(self, **wanted: object) -> Row:
        return self.where(**wanted).rows[0]


def read_table(path: Path, separator: str = ",", first_columns: Sequence[str] = ()) -> Table:
    """A table in capitals, since sources spell one name in several ways. A comment runs from % to the line's end.

    `first_columns` replaces the first names of the header.
    """
    try:
        text = path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. docs/benchmarks.md says what each source needs.") from None
    lines = {}
    for number, line in enumerate(text.upper().splitlines(), start=1):
        cells = [cell.strip() for cell in line.partition("%")[0].split(separator)]
        if any(cells):
            lines[number] = cells
    if len(lines) < 2:
        raise InputError(f"{path}: a table needs a header and at least one row.")
    header = [*first_columns, *lines.pop(min(lines))[len(first_columns) :]]
    return Table(path, [Row(f"{path}, line {number}", dict(zip(header, cells))) for number, cells in lines.items()])


def incidence(places: Sequence[object], items: Sequence[object]) -> sparse.csr_array:
    """A matrix that sums the items at each place. `items` gives each item's place, which may be none of these."""
    return sparse.csr_array(np.array([[item == place for item in items] for place in places], dtype=float))
