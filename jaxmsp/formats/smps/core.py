"""The core file: an LP in MPS format."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

from jaxmsp.errors import InputError
from jaxmsp.formats.smps.entries import BARE_BOUNDS, VALUED_BOUNDS, Core, Entry, Kind
from jaxmsp.formats.smps.lines import TITLES, Line, Reading, Section, is_number, quoted
from jaxmsp.formats.smps.names import Names

NOT_LINEAR = ("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS")
INTEGER_BOUNDS = ("BV", "LI", "UI")
MAXIMUM_IN_A_COMMENT = re.compile(r"^\*[ \t]*SENSE[ \t]*:[ \t]*MAX", re.IGNORECASE | re.MULTILINE)  # as PuLP writes it


def read_core(reading: Reading, relax_integers: bool) -> Core:
    return _CoreReader(reading, relax_integers).read()


class _CoreReader:
    def __init__(self, reading: Reading, relax_integers: bool) -> None:
        self.reading, self.relax_integers = reading, relax_integers
        self.core = Core(reading.name.split(".")[0], Names("row", reading.name), Names("column", reading.name))
        self.objective_name: Line | None = None
        self.among_integers = False

    def read(self) -> Core:
        readers: dict[str, Callable[[Line], None]] = {
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": lambda line: self._vector(line, "RHS", Kind.RHS),
            "RANGES": lambda line: self._vector(line, "RANGES", Kind.RANGE),
            "BOUNDS": self._bound,
            "OBJSENSE": self._sense,
            "OBJSENS": self._sense,
            "OBJNAME": self._objective_name,
        }
        sections = self.reading.sections([*readers, *NOT_LINEAR])
        self._check_sections({section.header.keyword for section in sections})
        if MAXIMUM_IN_A_COMMENT.search(self.reading.text):
            self.core.sense = "max"
        for section in sections:
            header = section.header
            if header.keyword in TITLES:
                self.core.name = " ".join(header.fields[1:2]) or self.core.name
            elif header.keyword in NOT_LINEAR:
                raise header.error(f"a {header.keyword} section is not supported. The model must be a linear program.")
            else:
                for line in _with_header_value(section) if header.keyword.startswith("OBJ") else section.lines:
                    readers[header.keyword](line)
        self._check_objective()
        self._free_negative_columns()
        return self.core

    def _check_sections(self, keywords: set[str]) -> None:
        if not self.reading.ended and "RHS" not in keywords:
            raise self.reading.cut_short("no RHS section")
        for keyword in ("ROWS", "COLUMNS"):
            if keyword not in keywords:
                raise InputError(f"{self.reading.name}: there is no {keyword} section, which a core file needs.")

    def _check_objective(self) -> None:
        if self.core.objective >= 0:
            return
        if self.objective_name:
            raise self.objective_name.error("OBJNAME must come before ROWS and name a row of type N.")
        raise InputError(f"{self.reading.name}: there is no objective. Add a row of type N to ROWS.")

    def _sense(self, line: Line) -> None:
        if len(line.fields) > 1 or line.keyword not in ("MIN", "MINIMIZE", "MINIMISE", "MAX", "MAXIMIZE", "MAXIMISE"):
            raise line.misshapen("MIN or MAX")
        self.core.sense = "max" if line.keyword.startswith("MAX") else "min"

    def _objective_name(self, line: Line) -> None:
        if self.core.types:
            raise line.error("OBJNAME must come before ROWS.")
        self.objective_name = line

    def _row(self, line: Line) -> None:
        if len(line.fields) != 2 or line.keyword not in ("N", "L", "G", "E"):
            raise line.misshapen("a row type (N, L, G or E) and a name")
        row = self.core.rows.add(line.fields[1], line)
        self.core.types.append(line.keyword)
        wanted = self.objective_name is None or self.objective_name.keyword == line.fields[1].upper()
        if line.keyword == "N" and self.core.objective < 0 and wanted:
            self.core.objective = row

    def _column(self, line: Line) -> None:
        if len(line.fields) > 2 and line.fields[-2].strip("'\"").upper() == "MARKER" and not is_number(line.fields[-1]):
            self._marker(line)
            return
        name, columns = line.fields[0], self.core.columns
        pairs = line.pairs(1)
        column = columns.exact[name] if name in columns.exact else columns.add(name, line)
        if self.among_integers:
            self._integer(column)
        for row, value in pairs:
            if entry := self.core.in_row(Kind.COEFFICIENT, self.core.rows.find(row, line), column):
                if entry in self.core.values:
                    raise line.error(f"{self.core.label(entry)} is given twice. Keep one value.")
                self.core.values |= self.core.settings(entry, value, line)

    def _marker(self, line: Line) -> None:
        marker = line.fields[-1].strip("'\"").upper()
        if marker not in ("INTORG", "INTEND"):
            raise line.error(f"the marker {quoted(marker)} is not supported. The model must be a linear program.")
        self.among_integers = marker == "INTORG"

    def _integer(self, column: int) -> None:
        if not self.relax_integers:
            self.core.integers.add(column)

    def _vector(self, line: Line, section: str, kind: Kind) -> None:
        named = len(line.fields) % 2
        pairs = line.pairs(named)
        if named and not self._in_use(section, line.fields[0], line):
            return
        for row, value in pairs:
            if entry := self.core.in_row(kind, self.core.rows.find(row, line)):
                if self.core.values.setdefault(entry, value) != value:
                    raise line.error(f"{self.core.label(entry)} is given twice. Keep one value.")
                self.core.values |= self.core.settings(entry, value, line)

    def _bound(self, line: Line) -> None:
        code, rest = line.keyword, line.fields[1:]
        if code in ("SC", "SI"):
            raise line.error("semi-continuous variables are not supported. The model must be a linear program.")
        if code in VALUED_BOUNDS and len(rest) in (2, 3):
            names, values = rest[:-1], {VALUED_BOUNDS[code]: line.value(rest[-1])}
        elif code in BARE_BOUNDS and len(rest) in (1, 2, 3):
            has_value = len(rest) == 3 or (len(rest) == 2 and rest[1] not in self.core.columns and is_number(rest[1]))
            names, values = rest[:-1] if has_value else rest, BARE_BOUNDS[code]
        else:
            raise line.misshapen("a bound type (LO, UP, FX, FR, MI, PL, BV, LI or UI), a name, a column and a value")
        column = self.core.columns.find(names[-1], line)
        if len(names) == 2 and not self._in_use("BOUNDS", names[0], line):
            return
        if code in INTEGER_BOUNDS:
            self._integer(column)
        for kind, value in values.items():
            self.core.values |= self.core.settings(Entry(kind, column=column), value, line)

    def _in_use(self, section: str, name: str, line: Line) -> bool:
        """A section may hold several named vectors. The model uses the first."""
        first = self.core.vectors.setdefault(section, name.upper())
        if name.upper() != first:
            self.core.unused_vectors.add(name.upper())
            message = f"{line.place}: {quoted(name)} is ignored. Only the first vector in {section} is used."
            self.reading.warn(section, message)
        return name.upper() == first

    def _free_negative_columns(self) -> None:
        """A negative upper bound takes away the default lower bound of zero."""
        for column, name in enumerate(self.core.columns.names):
            lower = Entry(Kind.LOWER, column=column)
            if lower not in self.core.values and self.core.value(Entry(Kind.UPPER, column=column)) < 0:
                self.core.values[lower] = -math.inf
                self.reading.warn(
                    "negative",
                    f"{self.reading.name}: column {quoted(name)} has a negative upper bound and no lower bound, "
                    "so its lower bound is taken to be minus infinity.",
                )


def _with_header_value(section: Section) -> list[Line]:
    """OBJSENSE and OBJNAME take their value on the same line or on the next."""
    header = section.header
    return [Line(header.file, header.number, header.fields[1:]), *section.lines] if header.fields[1:] else section.lines
