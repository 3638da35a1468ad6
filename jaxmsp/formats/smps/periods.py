"""The time file: which period each row and column belongs to."""

from __future__ import annotations

import warnings
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

from jaxmsp.errors import InputError, JaxmspWarning
from jaxmsp.formats.smps.entries import Core, Entry, Kind
from jaxmsp.formats.smps.lines import Line, Reading, quoted
from jaxmsp.formats.smps.names import Names


@dataclass
class Periods:
    names: Names
    rows: list[int]  # the stage of each row, counted from 0
    columns: list[int]
    ended: bool  # whether the file has its ENDATA line, so that no period can be missing

    def __len__(self) -> int:
        return len(self.names)

    def stage(self, entry: Entry) -> int:
        """The stage whose LP holds `entry`. The objective's constant could be in any, and is in the last."""
        if entry.kind is Kind.OFFSET:
            return len(self) - 1
        return max(
            self.rows[entry.row] if entry.row >= 0 else 0, self.columns[entry.column] if entry.column >= 0 else 0
        )

    def postpone_rows(self, core: Core, random: Iterable[Entry]) -> None:
        """Move each row that uses a later column to that column's stage, where it holds in every outcome."""
        moved: dict[int, None] = {}
        for entry in chain((entry for entry, value in core.values.items() if value), random):
            if entry.kind is Kind.COEFFICIENT and self.columns[entry.column] > self.rows[entry.row]:
                self.rows[entry.row] = self.columns[entry.column]
                moved[entry.row] = None
        if moved:
            row = next(iter(moved))
            others = f" The same goes for {len(moved) - 1} more." if len(moved) > 1 else ""
            warnings.warn(
                f"{self.names.file}: row {quoted(core.rows[row])} uses a column of the later period "
                f"{quoted(self.names[self.rows[row]])}, so it is moved there.{others}",
                JaxmspWarning,
                stacklevel=2,
            )


def read_periods(reading: Reading, core: Core) -> Periods:
    lines: dict[str, list[Line]] = {"PERIODS": [], "ROWS": [], "COLUMNS": []}
    for section in reading.sections(lines):
        lines.get(section.header.keyword, []).extend(section.lines)
    if len(lines["PERIODS"]) < 2 and not reading.ended:
        raise reading.cut_short("fewer than two periods")
    if not lines["PERIODS"]:
        raise InputError(f"{reading.name}: there are no periods. A time file lists them in a PERIODS section.")
    if not core.columns:
        raise InputError(f"{core.columns.file}: the COLUMNS section is empty.")
    names = Names("period", reading.name)
    if not lines["ROWS"] and not lines["COLUMNS"]:
        return Periods(names, *_implicit(lines["PERIODS"], names, core), reading.ended)
    for line in lines["PERIODS"]:
        names.add(" ".join(line.fields), line)
    free_rows = {row: 0 for row, code in enumerate(core.types) if code == "N"}
    rows = _explicit(lines["ROWS"], names, core.rows, free_rows)
    return Periods(names, rows, _explicit(lines["COLUMNS"], names, core.columns, {}), reading.ended)


def _implicit(lines: list[Line], periods: Names, core: Core) -> tuple[list[int], list[int]]:
    """Each line names the first column and the first row of a period."""
    row_starts: dict[int, int] = {}
    column_starts: dict[int, int] = {}
    has_constraints = any(code != "N" for code in core.types)
    for line in lines:
        if len(line.fields) < 2:
            raise line.misshapen("a column, a row and the name of the period that they begin")
        column = core.columns.find(line.fields[0], line)
        row = core.rows.find(line.fields[1], line) if has_constraints else core.objective
        stage = periods.add(" ".join(line.fields[2:]) or f"PERIOD{len(periods) + 1}", line)
        _begin(column_starts, column, stage, core.columns, line)
        if row != core.objective:  # which stands in where a period has no row to name
            _begin(row_starts, row, stage, core.rows, line)
    return _spread(row_starts, len(core.rows)), _spread(column_starts, len(core.columns))


def _begin(starts: dict[int, int], number: int, stage: int, names: Names, line: Line) -> None:
    previous = next(reversed(starts), 0)
    if number < previous:
        raise line.error(
            f"{names.kind} {quoted(names[number])} comes before {quoted(names[previous])} in {names.file}, but begins "
            "a later period. Put the periods in the order of the core file, or list ROWS and COLUMNS explicitly."
        )
    starts[number] = stage


def _spread(starts: dict[int, int], count: int) -> list[int]:
    numbers, stages = list(starts), [0, *starts.values()]
    return [stages[bisect_right(numbers, number)] for number in range(count)]


def _explicit(lines: list[Line], periods: Names, names: Names, defaults: dict[int, int]) -> list[int]:
    """Each line names a row or a column, and its period."""
    stages: dict[int, int] = {}
    for line in lines:
        if len(line.fields) < 2:
            raise line.misshapen(f"a {names.kind} and its period")
        number, stage = names.find(line.fields[0], line), periods.find(" ".join(line.fields[1:]), line)
        if stages.setdefault(number, stage) != stage:
            raise line.error(f"{names.kind} {quoted(names[number])} is in two periods. Keep one.")
    stages = defaults | stages
    for number, name in enumerate(names.names):
        if number not in stages:
            raise InputError(f"{periods.file}: {names.kind} {quoted(name)} has no period. Add a line for it.")
    return [stages[number] for number in range(len(names))]
