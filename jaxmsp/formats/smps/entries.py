"""The core LP as a table of entries, any of which a stoch file may make random."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from jaxmsp.formats.smps.lines import Line, quoted
from jaxmsp.formats.smps.names import Names
from jaxmsp.model.problem import Sense


class Kind(StrEnum):
    COEFFICIENT = "coefficient"
    COST = "cost"
    OFFSET = "offset"  # the right-hand side of the objective: minus its constant term
    RHS = "rhs"
    BELOW = "range_below"  # how far a row may lie below its right-hand side
    ABOVE = "range_above"
    LOWER = "lower"
    UPPER = "upper"
    RANGE = "range"  # as a file writes it; it sets BELOW, ABOVE or both
    FIXED = "fixed"  # as a file writes it; it sets LOWER and UPPER


class Entry(NamedTuple):
    kind: Kind
    row: int = -1
    column: int = -1


VALUED_BOUNDS = {"LO": Kind.LOWER, "LI": Kind.LOWER, "UP": Kind.UPPER, "UI": Kind.UPPER, "FX": Kind.FIXED}
BARE_BOUNDS = {
    "MI": {Kind.LOWER: -math.inf},
    "PL": {Kind.UPPER: math.inf},
    "FR": {Kind.LOWER: -math.inf, Kind.UPPER: math.inf},
    "BV": {Kind.LOWER: 0.0, Kind.UPPER: 1.0},
}


@dataclass
class Core:
    name: str
    rows: Names
    columns: Names
    sense: Sense = "min"
    objective: int = -1
    types: list[str] = field(default_factory=list)  # N, L, G or E for each row
    values: dict[Entry, float] = field(default_factory=dict)  # the entries that do not have their default
    vectors: dict[str, str] = field(default_factory=dict)  # the name in use in RHS, RANGES and BOUNDS
    unused_vectors: set[str] = field(default_factory=set)
    integers: set[int] = field(default_factory=set)  # columns

    def value(self, entry: Entry) -> float:
        if entry in self.values:
            return self.values[entry]
        if entry.kind is Kind.FIXED:
            return self.value(entry._replace(kind=Kind.LOWER))
        if entry.kind in (Kind.BELOW, Kind.ABOVE):
            return math.inf if self.types[entry.row] == ("L" if entry.kind is Kind.BELOW else "G") else 0.0
        return math.inf if entry.kind is Kind.UPPER else 0.0

    def in_row(self, kind: Kind, row: int, column: int = -1) -> Entry | None:
        """What a coefficient, right-hand side or range means in `row`. In a free row it means nothing."""
        if self.types[row] != "N":
            return Entry(kind, row, column)
        if row != self.objective or kind is Kind.RANGE:
            return None
        return Entry(Kind.OFFSET) if kind is Kind.RHS else Entry(Kind.COST, column=column)

    def settings(self, entry: Entry, value: float, line: Line) -> dict[Entry, float]:
        """The entries of the LP that change when `line` gives `entry` this value."""
        if not math.isfinite(value) and not self._may_be(entry, value):
            raise line.error(f"{self.label(entry)} cannot be {value}. Give it a finite value below 1e30.")
        if entry.kind is Kind.FIXED:
            return {entry._replace(kind=Kind.LOWER): value, entry._replace(kind=Kind.UPPER): value}
        if entry.kind is not Kind.RANGE:
            return {entry: value}
        below, above = Entry(Kind.BELOW, entry.row), Entry(Kind.ABOVE, entry.row)
        if self.types[entry.row] == "E":
            return {below: max(-value, 0.0), above: max(value, 0.0)}
        return {below if self.types[entry.row] == "L" else above: abs(value)}

    def _may_be(self, entry: Entry, value: float) -> bool:
        """Infinity may only take a limit away."""
        if entry.kind is Kind.RHS:
            return value == {"L": math.inf, "G": -math.inf}.get(self.types[entry.row])
        return (entry.kind, value) in (
            (Kind.LOWER, -math.inf),
            (Kind.UPPER, math.inf),
            (Kind.RANGE, -math.inf),
            (Kind.RANGE, math.inf),
        )

    def title(self, entry: Entry) -> str:
        """The name of a random value, such as `rhs(DEMAND)` or `coefficient(DEMAND,X1)`."""
        names = [
            names[number] for names, number in ((self.rows, entry.row), (self.columns, entry.column)) if number >= 0
        ]
        return f"{entry.kind}({','.join(names or [self.rows[self.objective]])})"

    def label(self, entry: Entry) -> str:
        return quoted(self.title(entry))
