"""A CSV file or a pandas object as columns with titles, so that one piece of code can make sense of both."""

from __future__ import annotations

import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning
from jaxmsp.formats.spreadsheet import BLANKS, HEADER_LINES, Row, Sheet, folded
from jaxmsp.model.program import Floats

KEYS = {  # the titles of columns that say when, or on which path, a row is
    "date": ("date", "datetime", "time", "timestamp", "snapshot"),
    "year": ("year",),
    "period": ("month", "week", "quarter", "period"),
    "day": ("day",),
    "path": ("path", "scenario"),
    "stage": ("stage", "step"),
}
UNTITLED = "(index)"  # the title of a first column that has none, as pandas writes an index

_DATUM = re.compile(r"[-+\u2212]?[.,]?\d[\d\s.,:/'\u2019+eETZ-]*")  # a number or a date in digits


class Table(ABC):
    source: str  # for messages
    header: list[str]

    @abstractmethod
    def place(self, row: int) -> str: ...

    @abstractmethod
    def cells(self, title: str) -> list[Any]:
        """A column as it is: text from a file, and any objects from pandas."""

    @abstractmethod
    def numbers(self, titles: Sequence[str]) -> Floats:
        """As (rows, titles), with NaN for a gap."""

    def key(self, kind: str) -> str | None:
        return next((title for word in KEYS[kind] for title in self.header if folded(title) == word), None)

    def value_titles(self, *keys: str | None) -> list[str]:
        """The other columns, without those that hold only words, such as remarks."""
        titles = [title for title in self.header if title not in (*keys, UNTITLED)]
        for title in [title for title in titles if _are_words(self.cells(title))]:
            message = f'{self.source}: the column "{title}" holds text and no number, so it is not read.'
            warnings.warn(message, JaxmspWarning, stacklevel=2)
            titles.remove(title)
        if not titles:
            raise InputError(f"{self.source}: there is no column of values.")
        return titles

    def whole_numbers(self, title: str, least: int, most: int) -> list[int]:
        values = self.numbers([title])[:, 0]
        if (is_wrong := ~((values >= least) & (values <= most) & (values == values.round()))).any():
            row = int(is_wrong.argmax())
            raise InputError(
                f'{self.place(row)}: "{title}" must be a whole number from {least} to {most}, '
                f'not "{self.cells(title)[row]}".'
            )
        return values.astype(int).tolist()


def as_table(data: Any) -> Table | None:
    """None for anything but the name of a file or a pandas object."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        return _File(Path(data))
    return _Frame(data) if hasattr(data, "iloc") else None


def are_counted(titles: Sequence[str]) -> bool:
    """Whether the titles count up from 0 or 1."""
    numbers = [int(title) if title.isdecimal() and len(title) < 10 else -1 for title in titles]
    return numbers in (list(range(len(titles))), list(range(1, len(titles) + 1)))


class _Frame(Table):
    def __init__(self, data: Any) -> None:
        frame = data.to_frame("value" if data.name is None else data.name) if data.ndim == 1 else data
        self.source, self._labels = f"The {type(data).__name__}", frame.index
        levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
        columns = [(UNTITLED if level.name is None else level.name, level) for level in levels]
        columns = [column for column in columns if column[0] not in frame.columns] + list(frame.items())
        self._columns = {str(title): column for title, column in columns}
        self.header = [str(title) for title, _ in columns]
        if len(self._columns) < len(columns):
            twice = max(self.header, key=self.header.count)
            raise InputError(f'{self.source}: the column "{twice}" occurs twice. Give each column and level a name.')
        if frame.empty:
            raise InputError(f"{self.source} is empty.")

    def place(self, row: int) -> str:
        return f"{self.source}, row {self._labels[row]}"

    def cells(self, title: str) -> list[Any]:
        return self._columns[title].tolist()

    def numbers(self, titles: Sequence[str]) -> Floats:
        return np.column_stack([self._floats(title) for title in titles])

    def _floats(self, title: str) -> Floats:
        import pandas as pd

        column = pd.Series(self._columns[title].array)
        values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
        if (is_wrong := ~np.isfinite(values) & column.notna().to_numpy()).any():
            row = int(is_wrong.argmax())
            raise InputError(f'{self.place(row)}: "{title}" must be a finite number or NaN, not "{column[row]}".')
        return values


class _File(Sheet, Table):
    """A sheet whose columns are not known beforehand."""

    def __init__(self, path: Path) -> None:
        self.source = str(path)
        super().__init__(path, ())

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.rows[row].line}"

    def cells(self, title: str) -> list[Any]:
        return [row.cells[title] for row in self.rows]

    def numbers(self, titles: Sequence[str]) -> Any:
        return np.array(super().numbers(titles), float)

    def _header(self) -> tuple[str, int, list[str]]:
        """The last of the first lines that titles a key, or else the line above the data. All its titles are wanted."""
        separator, records = self._split()
        keys = {word for words in KEYS.values() for word in words}
        keyed = [record for record in records if keys & {*map(folded, record[1])} and _width(record[1]) > 1]
        line, titles = keyed[-1] if keyed else self._above_the_data(records)
        titles = titles[: _width(titles)]
        if not titles[0] and any(cells[0] for at, cells in records if at > line):
            titles[0] = UNTITLED
        for column, title in enumerate(titles):
            if not title and any(any(cells[column : column + 1]) for at, cells in records if at > line):
                raise InputError(f"{self.path}, line {line}: column {column + 1} has no title.")
        self.header = list(filter(None, titles))
        for title in self.header:
            self._wanted[folded(title)].append(title)
        return separator, line, titles

    def _above_the_data(self, records: list[tuple[int, list[str]]]) -> tuple[int, list[str]]:
        first = next((place for place, (_, cells) in enumerate(records) if _is_data(cells)), None)
        if first is None:
            raise InputError(f"{self.path}: there is no table of numbers, with a date or another key in each row.")
        line, cells = records[first]
        if first and _width(records[first - 1][1]) >= _width(cells):
            return records[first - 1]
        if _DATUM.fullmatch(cells[0]) and not are_counted(cells):  # there is no header at all
            return line - 1, [str(column) for column in range(_width(cells))]
        return line, cells  # titles that are numbers

    def _split(self) -> tuple[str, list[tuple[int, list[str]]]]:
        """The separator and the first records. A comma comes last, since it may be a decimal mark."""
        for separator in "\t;|,":
            records = list(islice(self._records(separator), HEADER_LINES))
            if 2 * sum(len(cells) > 1 for _, cells in records) > len(records):
                break
        return separator, records

    def _row(self, line: int, cells: list[str], columns: dict[str, int], titles: list[str]) -> Row:
        if len(cells) < len(titles):
            raise InputError(
                f"{self.path}, line {line}: there are {len(cells)} cell(s), but the header has {len(titles)}. "
                "Leave a gap's cell blank, and keep its separator."
            )
        return super()._row(line, cells, columns, titles)


def _are_words(cells: list[Any]) -> bool:
    if any(re.search(r"\d", str(cell)) for cell in cells):
        return False
    return any(isinstance(cell, str) and cell.casefold() not in BLANKS for cell in cells)


def _width(cells: list[str]) -> int:
    return max((column + 1 for column, cell in enumerate(cells) if cell), default=0)


def _is_data(cells: list[str]) -> bool:
    """Whether a record starts with a number or a date, or holds only numbers after a label."""
    filled = [cell for cell in cells[1:] if cell.casefold() not in BLANKS]
    if len(cells) > 1 and _DATUM.fullmatch(cells[0]):
        return True
    return bool(filled) and all(_DATUM.fullmatch(cell) for cell in filled)
