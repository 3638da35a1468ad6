"""A CSV file or a pandas object as columns with titles, so that one piece of code can make sense of both."""

from __future__ import annotations

import re
import warnings
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning, listing
from jaxmsp.formats.spreadsheet import BLANKS, HEADER_LINES, Row, Sheet, folded
from jaxmsp.model.program import Floats
from jaxmsp.model.spelling import printable, unknown
from jaxmsp.processes import layout
from jaxmsp.processes.dates import has_clock, is_date
from jaxmsp.processes.titles import (
    KEYS,
    LABELS,
    TIMES,
    UNTITLED,
    Columns,
    bare,
    checked_columns,
    is_description,
    is_summary,
)

GAP_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999)
TOTAL_ROUNDING = 0.01  # of the usual step between neighbouring columns


class Table(ABC):
    source: str  # for messages
    header: list[str]
    named: dict[str, list[str]]  # the titles that the user gave for each role
    notes: list[str]  # on how it is read
    assumes_years = False  # whether its years span two of the calendar's, and their labels do not say which

    @abstractmethod
    def place(self, row: int) -> str: ...

    @abstractmethod
    def cells(self, title: str) -> list[Any]:
        """A column as it is: text from a file, and any objects from pandas."""

    @abstractmethod
    def only(self, rows: Sequence[int]) -> Table:
        """The table of these rows. Its notes are this one's."""

    @abstractmethod
    def _numbers(self, titles: Sequence[str]) -> Floats: ...

    def note(self, remark: str) -> None:
        if remark not in self.notes:
            self.notes.append(remark)

    def warn(self, guess: str) -> None:
        """A note that the user must see, since the table could mean something else."""
        if guess not in self.notes:
            warnings.warn(printable(f"{self.source}: {guess}."), JaxmspWarning, stacklevel=2)
        self.note(guess)

    def reading(self, summary: str) -> str:
        """How the table was read, for a person."""
        return printable("\n".join([f"{self.source}: {summary}.", *(f"  {note}" for note in self.notes)]))

    def key(self, role: str) -> str | None:
        """The column that the user named for this role, or else one with a usual title for it."""
        if role in self.named:
            return self.named[role][0]
        return next((title for word in KEYS[role] for title in self.unnamed() if bare(title) == word), None)

    def unnamed(self) -> list[str]:
        """The columns to which the user gave no role."""
        taken = {title for titles in self.named.values() for title in titles}
        return [title for title in self.header if title not in taken]

    def repeats(self, *keys: str) -> bool:
        """Whether many rows agree in these columns, so that a further key must tell them apart."""
        rows = list(zip(*(map(str, self.cells(key)) for key in keys)))
        return 3 * len(set(rows)) <= 2 * len(rows)

    def value_titles(self, *keys: str | None) -> list[str]:
        """The columns that the user named as values, or else all but the keys and those that measure nothing."""
        if "values" in self.named:
            return self.named["values"]
        titles = [title for title in self.unnamed() if title not in keys and not _is_untitled(title)]
        for title in list(titles):
            if content := self._other_content(title):
                self.warn(f'the column "{title}" holds {content}, so it is not read')
                titles.remove(title)
            elif self._is_calendar(title) and any(keys):
                self.note(f'the column "{title}" only repeats the calendar, so it is not read')
                titles.remove(title)
        if not titles:
            raise InputError(f'{self.source}: there is no column of values. Name them in columns={{"values": [...]}}.')
        return titles

    def numbers(self, titles: Sequence[str]) -> Floats:
        """As (rows, titles), with NaN for a gap. A code such as -999 is one, if no other value comes near it."""
        values = self._numbers(titles)
        for title, column in zip(titles, values.T):
            is_code = np.isin(column, GAP_CODES)
            if is_code.any() and not (column[~is_code] < column[is_code].max() / 10).any():
                self.warn(f'{column[is_code][0]:g} in the column "{title}" is read as a gap')
                column[is_code] = np.nan
        return values

    def counts(self, title: str) -> bool:
        """Whether the column goes up or down by 1 from each row to the next."""
        numbers = self.as_whole(title)
        return numbers is not None and len(numbers) > 2 and set(np.diff(numbers)) in ({1}, {-1})

    def without_total(self, titles: list[str]) -> list[str]:
        """Without the last of these columns, if it is the sum or the mean of the others in every row."""
        values = self.numbers(titles)
        least = 3 if is_summary(titles[-1]) else 4
        values = values[~np.isnan(values).any(axis=1)]
        if len(titles) >= least and len(np.unique(values[:, -1])) > 2:
            for total in (values[:, :-1].sum(axis=1), values[:, :-1].mean(axis=1)):
                if np.abs(total - values[:, -1]).max() < TOTAL_ROUNDING * np.abs(np.diff(values[:, :-1])).mean():
                    self.warn(f'the column "{titles[-1]}" is the sum or the mean of the others, so it is not read')
                    return titles[:-1]
        return titles

    def as_whole(self, title: str) -> Floats | None:
        """The column, if it holds whole numbers from 0 and nothing else."""
        if re.fullmatch(r"-?\d*\.\d*[1-9]\d*", str(self.cells(title)[0])):  # most columns need not be parsed to tell
            return None
        try:
            values = self._numbers([title])[:, 0]
        except InputError:
            return None
        return values if ((values >= 0) & (values == values.round())).all() else None

    def whole_numbers(self, title: str, least: int, most: int) -> list[int]:
        values = self._numbers([title])[:, 0]
        if (is_wrong := ~((values >= least) & (values <= most) & (values == values.round()))).any():
            row = int(is_wrong.argmax())
            raise InputError(
                f'{self.place(row)}: "{title}" must be a whole number from {least} to {most}, '
                f'not "{self.cells(title)[row]}".'
            )
        return values.astype(int).tolist()

    def _name_columns(self, named: dict[str, list[str]]) -> None:
        spellings = {folded(title): title for title in self.header}
        for title in (title for titles in named.values() for title in titles):
            if folded(title) not in spellings:
                raise InputError(f"{self.source}: {unknown(title, 'column', self.header)}")
        self.named = {
            role: [title if title in self.header else spellings[folded(title)] for title in titles]
            for role, titles in named.items()
        }

    def _other_content(self, title: str) -> str | None:
        cells = self.cells(title)
        texts = [cell for cell in cells if isinstance(cell, str) and cell.casefold() not in BLANKS]
        if all(map(is_date, cells[:3])):
            return "dates"
        if all(map(has_clock, texts[:3])) and len(texts) == len(cells) and re.match(r"\d", texts[0]):
            return "times"
        if texts and not any(re.match(r"\W*\d", str(cell)) for cell in cells):
            return "text and no number"
        if bare(title) in LABELS and self.as_whole(title) is not None:
            return "labels"
        if is_description(title) and len(cells) > 2 and len(set(map(str, cells))) == 1:
            return "the same label in every row"
        return None

    def _is_calendar(self, title: str) -> bool:
        """Whether it is titled as a time, and moves as one: it mostly stays or steps by 1, or holds months' ends."""
        numbers = self.as_whole(title) if any(bare(title) in words for words in TIMES.values()) else None
        if numbers is None:
            return False
        steps = np.abs(np.diff(numbers))
        return 3 * (steps > 1).sum() <= len(steps) or bool(((numbers >= 28) & (numbers <= 31)).all())


def as_table(data: Any, columns: Columns | None = None) -> Table | None:
    """None for anything but the name of a file or a pandas object."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        return _File(Path(data), columns)
    return _Frame(data, columns) if hasattr(data, "iloc") else None


def quoted(titles: Sequence[str | None], most: int = 5) -> str:
    return listing([f'"{title}"' for title in titles if title], most)


class _Frame(Table):
    def __init__(self, data: Any, columns: Columns | None) -> None:
        frame = data.to_frame("value" if data.name is None else data.name) if data.ndim == 1 else data
        self.source, self.notes, self._labels = f"The {type(data).__name__}", [], frame.index
        levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
        titled = [(UNTITLED if level.name is None else level.name, level) for level in levels]
        titled = [column for column in titled if column[0] not in frame.columns] + list(frame.items())
        self._columns = {str(title): column.array for title, column in titled}
        self._cells: dict[str, list[Any]] = {}
        self.header = [str(title) for title, _ in titled]
        if len(self._columns) < len(titled):
            twice = max(self.header, key=self.header.count)
            raise InputError(f'{self.source}: the column "{twice}" occurs twice. Give each column and level a name.')
        if frame.empty:
            raise InputError(f"{self.source} is empty.")
        self._name_columns(checked_columns(columns))

    def place(self, row: int) -> str:
        return f"{self.source}, row {self._labels[row]}"

    def cells(self, title: str) -> list[Any]:
        if title not in self._cells:
            self._cells[title] = self._columns[title].tolist()
        return self._cells[title]

    def _numbers(self, titles: Sequence[str]) -> Floats:
        return np.column_stack([self._floats(title) for title in titles])

    def only(self, rows: Sequence[int]) -> Table:
        part, places = copy(self), np.array(rows)
        part._labels, part._cells = self._labels[places], {}
        part._columns = {title: column[places] for title, column in self._columns.items()}
        return part

    def _floats(self, title: str) -> Floats:
        import pandas as pd

        column = pd.Series(self._columns[title]).astype(object)
        column = column.mask(column.astype(str).str.strip().str.casefold().isin(BLANKS))
        values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        if (is_wrong := ~np.isfinite(values) & column.notna().to_numpy()).any():
            row = int(is_wrong.argmax())
            raise InputError(f'{self.place(row)}: "{title}" must be a finite number or NaN, not "{column[row]}".')
        return values


class _File(Sheet, Table):
    """A sheet whose columns are not known beforehand."""

    def __init__(self, path: Path, columns: Columns | None) -> None:
        self.source, self.notes, self.named = str(path), [], checked_columns(columns)
        self._asides: dict[int, str] = {}
        self._parsed: dict[tuple[str, ...], Floats] = {}
        super().__init__(path, ())
        self._name_columns(self.named)

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.rows[row].line}"

    def cells(self, title: str) -> list[Any]:
        return [row.cells[title] for row in self.rows]

    def only(self, rows: Sequence[int]) -> Table:
        part = copy(self)
        part.rows, part._parsed = [self.rows[row] for row in rows], {}
        return part

    def numbers(self, titles: Sequence[str]) -> Any:
        return Table.numbers(self, titles)

    def _numbers(self, titles: Sequence[str]) -> Floats:
        if (key := tuple(titles)) not in self._parsed:
            self._parsed[key] = np.array(Sheet.numbers(self, titles), float)
        return self._parsed[key].copy()

    def _unproven_mark(self, line: int, text: str) -> str:
        """Where commas are decimal marks, spreadsheets put semicolons between the cells."""
        if self._separator != ",":
            return super()._unproven_mark(line, text)
        self.warn("the commas in numbers are read as marks of thousands, though they could be decimal marks")
        return "."

    def _records(self, separator: str) -> Iterator[tuple[int, list[str]]]:
        return (record for record in super()._records(separator) if record[0] not in self._asides)

    def _header(self) -> tuple[str, int, list[str]]:
        """All the header's titles are wanted."""
        separator = self._likeliest_separator()
        lines = [layout.Line(*record) for record in self._records(separator)]
        header = layout.header_of(lines, [title for titles in self.named.values() for title in titles])
        if header is None:
            raise InputError(f"{self.path}: there is no table of numbers, with a date or another key in each row.")
        if header.doubt:
            self.warn(f"{header.doubt}. A header with words settles that")
        start, titles = header.line.number, header.line.cells[: header.line.width]
        below = [line for line in lines if line.number > start]
        self._set_aside(layout.asides(layout.Line(start, titles), below))
        rows = [line.cells for line in below if line.number not in self._asides]
        titles[0] = titles[0].removeprefix("# ")
        for column, title in enumerate(titles):
            if not title and any(any(cells[column : column + 1]) for cells in rows):
                if any(titles[:column]):
                    raise InputError(f"{self.path}, line {start}: column {column + 1} has no title.")
                titles[column] = UNTITLED
        self.header = list(filter(None, titles))
        for title in self.header:
            self._wanted[folded(title)].append(title)
        return separator, start, titles

    def _set_aside(self, asides: dict[int, str]) -> None:
        self._asides, lines = asides, defaultdict(list)
        for number, kind in asides.items():
            lines[kind].append(str(number))
        for kind, numbers in lines.items():
            self.note(f"not read, as {kind}: line {listing(numbers, 5)}")

    def _likeliest_separator(self) -> str:
        """A comma may be a decimal mark, so it comes last. Spaces count only without it, and from three columns on."""
        has_commas = bool(re.search(r"(?m)^(?!#).*,", self._text))
        for separator in "\t;|" if has_commas else "\t;| ":
            records = (cells for _, cells in self._records(separator) if not cells[0].startswith("#"))
            widths = [len(cells) for cells in islice(records, HEADER_LINES)]
            if 2 * sum(width > 1 + (separator == " ") for width in widths) > len(widths):
                return separator
        return ","

    def _row(self, line: int, cells: list[str], columns: dict[str, int], titles: list[str]) -> Row:
        if len(cells) < len(titles):
            raise InputError(
                f"{self.path}, line {line}: there are {len(cells)} cell(s), but the header has {len(titles)}. "
                "Leave a gap's cell blank, and keep its separator."
            )
        return super()._row(line, cells, columns, titles)


def _is_untitled(title: str) -> bool:
    """pandas reads an index without a title back as "Unnamed: 0"."""
    return title in (UNTITLED, "Unnamed: 0")
