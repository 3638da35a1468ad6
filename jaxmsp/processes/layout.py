"""Where a file's table lies: its header, and the lines around its rows that are no data."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from decimal import Decimal
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

from jaxmsp.formats.spreadsheet import BLANKS, HEADER_LINES
from jaxmsp.processes.dates import USUAL_YEARS, are_compact_dates, is_date, month_number
from jaxmsp.processes.titles import KEYS, are_counted, bare, is_summary

_DIGITS = re.compile(r"[-+\u2212]?[.,]?\d[\d\s.,:/'\u2019+eETZ-]*")  # a number, or a date in digits
_UNIT = re.compile(r"(?i)[(\[].*[)\]]|.*\w ?/ ?\w.*|units?:?|[kmgt]wh?|[hk]?m[3\u00b3]|mm|cfs|cumecs?|%|-|")
_KEY_WORDS = {word for words in KEYS.values() for word in words}


class Line(NamedTuple):
    number: int
    cells: list[str]

    @property
    def width(self) -> int:
        return max((column + 1 for column, cell in enumerate(self.cells) if cell), default=0)


class Header(NamedTuple):
    line: Line  # without a header, the line before the data, with numbers from 0 as titles
    doubt: str = ""  # what else the line could be


def header_of(lines: Sequence[Line], named: Collection[str]) -> Header | None:
    """The last of the first lines that titles a key or a `named` column, or else the line above the data."""
    lines = _without_preamble(lines)
    top = [line for line in lines[:HEADER_LINES] if line.width > 1]
    words = _KEY_WORDS | {bare(title) for title in named if not _DIGITS.fullmatch(title)} - {""}
    keyed = [line for line in top if words & set(map(bare, filter(_is_word, line.cells)))]
    table_width = median_low([line.width for line in top] or [0])
    keyed = [line for line in keyed if line.width >= table_width or not line.cells[0].startswith("#")]
    if keyed := [line for line in keyed if not _DIGITS.fullmatch(line.cells[0]) and _titles_the_rest(line, lines)]:
        return Header(keyed[-1])
    first = next((at for at, line in enumerate(lines) if _is_data(line.cells) and len(line.cells) >= table_width), None)
    if first is None:
        return None
    above = [line for line in lines[max(first - 3, 0) : first] if line.width >= lines[first].width]
    above = [line for line in above if not _is_data(line.cells)]
    if titled := [line for line in above if not all(map(_UNIT.fullmatch, line.cells[1:]))] or above:
        return Header(titled[-1])
    return _numbers_as_header(lines[first], lines[first + 1 : first + HEADER_LINES])


def asides(header: Line, below: Sequence[Line]) -> dict[int, str]:
    """By number, the lines below the header that are no rows, and what they are instead."""
    found = {line.number: "the header again" for line in below if line.cells[: header.width] == header.cells}
    found |= {line.number: "a remark" for line in below if _is_remark(line)}
    rows = [line for line in below if line.number not in found]
    while rows and _is_units(rows[0]):
        found[rows.pop(0).number] = "units"
    keys = [column for column, cell in enumerate(rows[0].cells[:2]) if _is_datum(cell)] if rows else []
    for line in rows:
        if any(is_summary(cell) for column, cell in enumerate(line.cells) if column in keys):
            found[line.number] = "a summary"
    for line in reversed([line for line in rows if line.number not in found]):
        if not _is_footer(line, is_keyed=0 in keys):
            break
        found[line.number] = "a footer"
    return dict(sorted(found.items()))


def _without_preamble(lines: Sequence[Line]) -> Sequence[Line]:
    """Remarks may fill pages. Only the last of them can be the header, as NumPy writes it."""
    first = next((at for at, line in enumerate(lines) if not line.cells[0].startswith("#")), 0)
    return lines[max(first - 1, 0) :]


def _titles_the_rest(line: Line, lines: Sequence[Line]) -> bool:
    """A footer's or a row's own words are no header, whatever they are."""
    later = [other for other in lines[: 2 * HEADER_LINES] if other.number > line.number]
    is_repeated = any(other.cells[0] == line.cells[0] != "" and other.cells != line.cells for other in later[:3])
    earlier = next((other for other in lines if other.cells == line.cells), line)
    return earlier is line and not is_repeated and any(any(map(_is_datum, other.cells)) for other in later)


def _numbers_as_header(first: Line, rest: Sequence[Line]) -> Header:
    """The first line is a header if it is a scale, such as years, or has a word above a column of numbers."""
    headless = Header(Line(first.number - 1, [str(column) for column in range(first.width)]))
    label, start = first.cells[0], 0 if _is_datum(first.cells[0]) else 1
    cells = first.cells[start : first.width]
    if not label or (start and all(_is_datum(line.cells[0]) for line in rest[:1])):
        return Header(first)
    if are_counted(cells) or all(map(is_date, cells)) or are_compact_dates(cells):
        return Header(first)
    if not _is_scale(cells):
        return headless
    if any(_is_scale(line.cells[start : line.width]) for line in rest):
        return headless._replace(doubt=f"line {first.number} is read as data, though it could be a header")
    has_decimals = any(re.search(r"[.,]\d", cell) for line in rest for cell in line.cells)
    if has_decimals and cells[0].isdecimal() and int(cells[0]) in USUAL_YEARS:
        return Header(first)
    return Header(first, f"line {first.number} is read as the header, though it could be data")


def _is_scale(cells: Sequence[str]) -> bool:
    """Whether they are numbers that rise evenly, or rising years."""
    if len(cells) < 2 or not all(re.fullmatch(r"\d{1,9}([.,]\d{1,9})?", cell) for cell in cells):
        return False
    numbers = [Decimal(cell.replace(",", ".")) for cell in cells]
    steps = {later - earlier for earlier, later in pairwise(numbers)}
    are_years = all(cell.isdecimal() and int(cell) in USUAL_YEARS for cell in cells)
    return min(steps) > 0 and (are_years or (len(steps) == 1 and len(cells) > 2))


def _is_units(line: Line) -> bool:
    """No number, and no mere label with gaps. pandas writes the name of an index on such a line."""
    label, *others = line.cells
    if any(map(_DIGITS.fullmatch, line.cells)) or _is_datum(label):
        return False
    return not _is_word(label) or bare(label) in _KEY_WORDS or any(cell.casefold() not in BLANKS for cell in others)


def _is_footer(line: Line, is_keyed: bool) -> bool:
    """Words alone, or words where the rows above start with a number or a date."""
    label = line.cells[0]
    if all(map(_is_word, filter(None, line.cells))):
        return not label[:1].isdigit() or line.width == 1
    return is_keyed and _is_word(label) and bool(re.match(r"\D+(:|$)|\D{12}", label))


def _is_remark(line: Line) -> bool:
    return line.cells[0].startswith(("# ", "//")) or (
        line.width == 1 and bool(re.fullmatch("#|[-=_]{3,}", line.cells[0]))
    )


def _is_datum(cell: str) -> bool:
    return bool(_DIGITS.fullmatch(cell) or month_number(cell)) or is_date(cell)


def _is_word(cell: str) -> bool:
    return cell.casefold() not in BLANKS and not _is_datum(cell)


def _is_data(cells: list[str]) -> bool:
    """Whether a line starts with a number or a date, holds a date and a number, or only numbers after a label."""
    filled = [cell for cell in cells[1:] if cell.casefold() not in BLANKS]
    if len(cells) > 1 and _DIGITS.fullmatch(cells[0]):
        return True
    if any(map(is_date, cells)) and any(_DIGITS.fullmatch(cell) and not is_date(cell) for cell in filled):
        return True
    return bool(filled) and all(_DIGITS.fullmatch(cell) for cell in filled)
