"""What the names on a line of the stoch file refer to in the core and time files."""

from __future__ import annotations

import re

from jaxmsp.formats.smps.entries import BARE_BOUNDS, VALUED_BOUNDS, Core, Entry, Kind
from jaxmsp.formats.smps.lines import Line, Reading, is_number, quoted
from jaxmsp.formats.smps.periods import Periods

# Other unknown names are refused: a misspelt column must not become a right-hand side.
VECTORS = (("RHS", Kind.RHS, ("RHS", "RIGHT")), ("RANGES", Kind.RANGE, ("RANGE", "RNG")))


def is_code(line: Line, core: Core) -> bool:
    """Whether a first field such as BL, SC or UP is that code, and not a column which happens to have its name."""
    return len(line.fields) < 2 or line.fields[0] not in core.columns or line.fields[1] not in core.rows


def first_entry(line: Line, core: Core) -> tuple[Entry | None, list[str]]:
    """The entry that a line begins with, or None if it is in a free row, and the fields after its names."""
    fields = line.fields
    if len(fields) < 3:
        raise line.misshapen("a column or the name of the right-hand side, a row and a value")
    if line.keyword in VALUED_BOUNDS and is_code(line, core):
        named = len(fields) > 3 and (fields[2] in core.columns or not is_number(fields[2]))  # the vector's name
        at = 2 if named else 1
        return Entry(VALUED_BOUNDS[line.keyword], column=core.columns.find(fields[at], line)), fields[at + 1 :]
    return _in_row(fields[1], line, core), fields[2:]


def assignments(line: Line, core: Core) -> list[tuple[Entry, float]]:
    """The entries and values on a line of a block or a scenario."""
    if line.keyword in BARE_BOUNDS and len(line.fields) > 1 and is_code(line, core):
        column = core.columns.find(line.fields[:3][-1], line)
        return [(Entry(kind, column=column), value) for kind, value in BARE_BOUNDS[line.keyword].items()]
    entry, rest = first_entry(line, core)
    if entry and entry.kind in VALUED_BOUNDS.values():
        if len(rest) != 1:
            raise line.misshapen("a bound type, a name, a column and a value")
        return [(entry, line.value(rest[0]))]
    return [(entry, value) for row, value in line.pairs(1) if (entry := _in_row(row, line, core))]


def _in_row(row_name: str, line: Line, core: Core) -> Entry | None:
    row, column = core.rows.find(row_name, line), core.columns.get(line.fields[0])
    vector = next((kind for section, kind, _ in VECTORS if core.vectors.get(section) == line.keyword), None)
    if column is not None:
        entry = core.in_row(Kind.COEFFICIENT, row, column)
        if vector is None or entry in core.values:
            return entry
    if vector is None and line.keyword in core.unused_vectors:
        raise line.error(f"{quoted(line.fields[0])} is not the first vector of its section in {core.rows.file}.")
    vector = vector or next((kind for _, kind, usual in VECTORS if line.keyword.startswith(usual)), None)
    if vector is None:
        raise line.error(
            f"{quoted(line.fields[0])} is neither a column of {core.rows.file} nor its right-hand side, "
            f"{quoted(core.vectors.get('RHS', 'RHS'))}.{core.columns.hint(line.fields[0])}"
        )
    return core.in_row(vector, row)


def named_stage(words: list[str], line: Line, periods: Periods, reading: Reading) -> int | None:
    """The stage that a period field names, or None if the field is missing."""
    name = " ".join(words)
    if not name or name in periods.names:
        return periods.names.get(name)
    stage = _evident_stage(name, periods)
    if stage is None:
        return periods.names.find(name, line)
    message = f"period {quoted(name)} is not in {periods.names.file}. It is read as {quoted(periods.names[stage])}."
    reading.warn("period", f"{line.place}: {message}")
    return stage


def _evident_stage(name: str, periods: Periods) -> int | None:
    """PERIOD3 stands for TIME3 if that is the third period. Of two periods, only the second has news."""
    position = _last_number(name)
    if 1 < position <= len(periods) and _last_number(periods.names[position - 1]) == position:
        return position - 1
    return 1 if len(periods) == 2 and periods.ended and position <= 2 else None


def _last_number(name: str) -> int:
    digits = re.search(r"[0-9]{1,9}$", name)
    return int(digits[0]) if digits else 0
