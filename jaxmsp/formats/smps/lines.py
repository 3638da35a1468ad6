"""From the text of an SMPS file to sections, lines, fields and numbers."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from jaxmsp.errors import InputError, JaxmspWarning
from jaxmsp.formats.text import read_text
from jaxmsp_kernels.core.tolerances import MPS_INFINITY

Parsed = TypeVar("Parsed")

LONGEST_QUOTE = 80  # characters of the file that a message repeats
TITLES = ("NAME", "TIME", "STOCH")
END = re.compile(r"^[^\S\n]*ENDD?ATA\b.*", re.IGNORECASE | re.MULTILINE)
NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[ED]([+-]?\d+)|([+-]\d+))?", re.IGNORECASE | re.ASCII)
INFINITE = re.compile(r"[+-]?inf(?:inity)?", re.IGNORECASE | re.ASCII)
FIXED_NAMES = re.compile(r" (..) (.{8})  (.{8})  (.*)")  # columns 2-3, 5-12, 15-22 and from 25
FIXED_REST = re.compile(r"(.{12})   (.{8})  (.*)")  # columns 25-36, 40-47 and from 50


class LineError(InputError):
    """An error that knows how far the reading came."""

    number: int


def quoted(text: str) -> str:
    shown = "".join(letter if letter.isprintable() else "?" for letter in text[:LONGEST_QUOTE])
    return f'"{shown}"' if len(text) <= LONGEST_QUOTE else f'"{shown}..."'


def is_number(text: str) -> bool:
    return bool(NUMBER.fullmatch(text) or INFINITE.fullmatch(text))


@dataclass(slots=True)
class Line:
    file: str
    number: int
    fields: list[str]  # at least one

    @property
    def keyword(self) -> str:
        return self.fields[0].upper()

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.number}"

    def error(self, cause: str) -> LineError:
        error = LineError(f"{self.place}: {cause}")
        error.number = self.number
        return error

    def misshapen(self, wanted: str) -> LineError:
        return self.error(f"expected {wanted}, but found {quoted(' '.join(self.fields))}.")

    def value(self, text: str) -> float:
        """A number, which may be infinite or have a Fortran exponent: 1.5D+3 or 1.5+3."""
        if match := NUMBER.fullmatch(text):
            value = float(f"{match[1]}e{match[2] or match[3] or 0}")
            return value if abs(value) < MPS_INFINITY else math.copysign(math.inf, value)
        if INFINITE.fullmatch(text):
            return float(text)
        advice = " Write numbers with a decimal point and no commas." if "," in text else ""
        raise self.error(f"{quoted(text)} is not a number.{advice}")

    def pairs(self, start: int) -> list[tuple[str, float]]:
        """The row names and values that fill the line from the field `start` on."""
        rest = self.fields[start:]
        if not rest or len(rest) % 2:
            raise self.misshapen("a name, then pairs of a row and a value")
        return [(name, self.value(text)) for name, text in zip(rest[::2], rest[1::2])]


@dataclass(frozen=True)
class Section:
    header: Line
    lines: list[Line] = field(default_factory=list)


@dataclass(frozen=True)
class Reading:
    """One attempt to read a file. Its warnings wait until the attempt has succeeded."""

    name: str
    text: str  # up to ENDATA
    ended: bool  # whether there is an ENDATA line
    split: Callable[[str], list[str]]
    notes: dict[str, str] = field(default_factory=dict)

    def warn(self, topic: str, message: str) -> None:
        """Only the first message on each topic is shown."""
        self.notes.setdefault(topic, message)

    def cut_short(self, evidence: str) -> InputError:
        return InputError(
            f"{self.name}, line {self.text.rstrip().count(chr(10)) + 1}: the file seems to be cut short: "
            f"it has no ENDATA line, and {evidence}. If the file is whole, end it with a line that says ENDATA."
        )

    def sections(self, keywords: Collection[str]) -> list[Section]:
        """The title line, if there is one, and the sections that `keywords` open."""
        sections: list[Section] = []
        for number, text in enumerate(self.text.split("\n"), start=1):
            words = text.split()
            if not words or text[0] == "*" or not words[0].strip("*") or words[0] == "$":
                continue
            line = Line(self.name, number, words)
            may_be_title = not sections or (sections[-1].header.keyword == "OBJSENSE" and len(sections) == 1)
            if (line.keyword in TITLES and may_be_title) or (line.keyword in keywords and _is_header(text, words)):
                sections.append(Section(line))
            elif sections and sections[-1].header.keyword not in TITLES:
                fields = self.split(text)
                line.fields = fields[: fields.index("$", 1)] if "$" in fields[1:] else fields
                sections[-1].lines.append(line)
            else:
                raise line.misshapen(f"a section header such as {next(iter(keywords))}")
        return sections


class Source:
    """One file of a model."""

    def __init__(self, path: Path) -> None:
        self.name = path.name
        text = read_text(path)
        if not text.strip():
            raise InputError(f"{self.name}: the file is empty.")
        end = END.search(text)
        self._reading = Reading(self.name, text[: end.start()] if end else text, end is not None, str.split)
        if end is None:
            if not text.endswith("\n"):
                raise self._reading.cut_short("its last line is unfinished")
            self._reading.warn("end", f"{self.name} has no ENDATA line. Check that the file is whole.")
        elif any(line.strip(" \t\x1a")[:1] not in ("", "*") for line in text[end.end() :].split("\n")):
            self._reading.warn("end", f"{self.name}: the text after ENDATA is ignored.")

    def parse(self, parser: Callable[[Reading], Parsed]) -> Parsed:
        """Read fields that blanks separate. If that fails, read fixed columns, where names may contain blanks."""
        failures = []
        for split in (str.split, _fixed_fields):
            reading = replace(self._reading, split=split, notes=dict(self._reading.notes))
            try:
                parsed = parser(reading)
            except LineError as error:
                failures.append(error)
                continue
            for message in reading.notes.values():
                warnings.warn(message, JaxmspWarning, stacklevel=2)
            return parsed
        raise max(failures, key=lambda error: error.number)

    @contextmanager
    def under_suspicion(self) -> Iterator[None]:
        """What a file lost when it was cut short may only show as an error in the files that refer to it."""
        try:
            yield
        except InputError as error:
            if self._reading.ended:
                raise
            raise InputError(f"{error} {self.name} has no ENDATA line, so it may be cut short.") from None


def _is_header(text: str, words: list[str]) -> bool:
    """Headers may be indented and data need not be, so `RHS` may begin either."""
    if text[0].isspace():
        return len(words) <= 3 and not any(map(is_number, words))
    return len(words) < 3 or not is_number(words[-1])


def _fixed_fields(text: str) -> list[str]:
    """The fields in the columns of fixed MPS, or between blanks if the line does not keep to those columns."""
    names = FIXED_NAMES.fullmatch(text.ljust(49))
    if names is None or "\t" in text:
        return text.split()
    rest = FIXED_REST.fullmatch(names[4])
    tail = [*rest[1].split(), rest[2], *rest[3].split()] if rest else names[4].split()
    return [part.strip() for part in (names[1], names[2], names[3], *tail) if part.strip()]
