"""Named columns of a CSV file, however a spreadsheet saved it. What could be read in two ways is an error."""

from __future__ import annotations

import csv
import io
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxmsp.errors import InputError, listing
from jaxmsp.formats.text import read_text

SEPARATORS = (",", ";", "\t", "|")
HEADER_LINES = 50  # among which the header is sought, below any title
_BLANK_SIGNS = ("-", "--", "---", "\u2013", "\u2014", ".", "..", "...", ":")
BLANKS = ("", "nan", "na", "n/a", "#n/a", "n.a.", "null", "none", "missing", *_BLANK_SIGNS)

_PLAIN = str.maketrans("\u2212", "-", "$\u20ac\u00a3")  # the typographic minus, and signs of currencies
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 is near 1 in English, and above 1000 in German
_NUMBERS = {  # by the decimal mark
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other} '\u2019]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class Row(NamedTuple):
    line: int
    cells: dict[str, str]  # by the wanted names that the file has


def folded(name: str) -> str:
    """What is left of a name when letter case, spaces and a spreadsheet's leading apostrophe do not count."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).removeprefix("'")


def as_typed(name: str) -> str:
    """What a cell keeps of a name, without a spreadsheet's leading apostrophe."""
    return " ".join(name.removeprefix("'").split())


class Sheet:
    def __init__(self, path: Path, wanted: Sequence[str], lookalikes: Collection[str] = ()) -> None:
        """A column titled exactly as one of the `lookalikes` is not read if the name that it resembles has one too."""
        self.path, self._text = path, read_text(path)
        self._wanted: dict[str, list[str]] = defaultdict(list)
        for name in wanted:
            self._wanted[folded(name)].append(name)
        self._separator, start, titles = self._header()
        if not any(folded(title) in self._wanted for title in titles):
            names = listing([f'"{name}"' for name in wanted], 8)
            raise InputError(f"{path}: no line names the columns. The header must have some of {names}.")
        columns = self._columns(titles, start, set(map(as_typed, lookalikes)))
        self.titles = {name: as_typed(titles[column]) for name, column in columns.items()}
        self.others = [title for title in titles if title and folded(title) not in self._wanted]
        self.rows = [
            self._row(line, cells, columns, titles) for line, cells in self._records(self._separator) if line > start
        ]
        if not self.rows:
            raise InputError(f"{path}: there are no rows below the header on line {start}.")

    def numbers(self, names: Sequence[str]) -> list[list[float]]:
        """For each row, the number under each name; NaN where the cell is blank or the file has no such column."""
        cells = [(row.line, [row.cells.get(name, "").translate(_PLAIN).strip() for name in names]) for row in self.rows]
        mark = self._decimal_mark([(line, text) for line, texts in cells for text in texts])
        return [[self._number(text, mark, line, name) for text, name in zip(texts, names)] for line, texts in cells]

    def _records(self, separator: str) -> Iterator[tuple[int, list[str]]]:
        """The rows that are not blank, with their lines. Any run of white space becomes one space."""
        reader = csv.reader(io.StringIO(self._text), delimiter=separator, skipinitialspace=True)
        try:
            for cells in reader:
                if any(stripped := [" ".join(cell.split()) for cell in cells]):
                    yield reader.line_num, stripped
        except csv.Error as error:
            raise InputError(f"{self.path}, line {reader.line_num}: this is not CSV: {error}.") from None

    def _header(self) -> tuple[str, int, list[str]]:
        """The separator, line and cells that name the most wanted columns. A lone column may hold commas."""
        candidates = [
            (separator, line, cells)
            for separator in SEPARATORS
            for _, (line, cells) in zip(range(HEADER_LINES), self._records(separator))
        ]
        separator, line, titles = max(
            candidates, key=lambda found: len({*map(folded, found[2])} & self._wanted.keys()), default=("", 0, [])
        )
        return separator if len(titles) > 1 else "\x1f", line, titles

    def _columns(self, titles: list[str], line: int, lookalikes: set[str]) -> dict[str, int]:
        columns: dict[str, int] = {}
        typed = set(map(as_typed, titles))
        for column, title in enumerate(titles):
            names = self._wanted.get(folded(title), [])
            if exact := [name for name in names if as_typed(name) == as_typed(title)]:
                names = [title] if title in exact else exact
            elif as_typed(title) in lookalikes and any(as_typed(name) in typed for name in names):
                continue
            if len(names) > 1:
                raise InputError(f'{self.path}, line {line}: "{title}" could be "{names[0]}" or "{names[1]}".')
            if names and columns.setdefault(names[0], column) != column:
                raise InputError(f'{self.path}, line {line}: the column "{title}" occurs twice.')
        return columns

    def _row(self, line: int, cells: list[str], columns: dict[str, int], titles: list[str]) -> Row:
        width = max(column for column, title in enumerate(titles) if title) + 1
        if any(cells[width:]):
            raise InputError(
                f"{self.path}, line {line}: there are more cells than the header's {width}. "
                "A number or a name that holds the separator needs quotes."
            )
        return Row(line, {name: cells[column] if column < len(cells) else "" for name, column in columns.items()})

    def _decimal_mark(self, cells: list[tuple[int, str]]) -> str:
        """The one mark that the file's numbers allow. A point between commas, or in a lone column, is decimal."""
        proofs: dict[str, tuple[int, str]] = {}
        for line, text in cells:
            marks = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text)]
            if len(marks) == 1:
                proofs.setdefault(marks[0], (line, text))
        if len(proofs) > 1:
            (earlier, first), (line, second) = proofs.values()
            raise InputError(
                f'{self.path}, line {line}: "{second}" and "{first}" on line {earlier} have different decimal marks.'
            )
        for line, text in () if proofs else cells:
            if _EITHER_WAY.fullmatch(text) and ("," in text or self._separator in SEPARATORS[1:]):
                return self._unproven_mark(line, text)
        return next(iter(proofs), ".")

    def _unproven_mark(self, line: int, text: str) -> str:
        raise InputError(
            f'{self.path}, line {line}: "{text}" could have decimals or thousands, and no other number tells. '
            f"Write {text}0 for decimals, or {re.sub('[.,]', '', text)} for thousands."
        )

    def _number(self, text: str, mark: str, line: int, name: str) -> float:
        if text.casefold() in BLANKS:
            return math.nan
        digits = re.sub(rf"[^-+\deE{mark}]", "", text).replace(mark, ".")
        if not _NUMBERS[mark].fullmatch(text) or not math.isfinite(float(digits)):
            raise InputError(f'{self.path}, line {line}: "{name}" must be a plain finite number, not "{text:.40}".')
        return float(digits)
