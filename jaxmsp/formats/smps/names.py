"""Numbering the rows, columns, periods and scenarios of a model by name."""

from __future__ import annotations

import difflib

from jaxmsp.formats.smps.lines import LONGEST_QUOTE, Line, quoted

MOST_COMPARED = 20_000  # names searched for the closest one, so that an error stays quick


class Names:
    """Letter case matters only between names that differ in nothing else."""

    def __init__(self, kind: str, file: str) -> None:
        self.kind, self.file = kind, file
        self.names: list[str] = []
        self.exact: dict[str, int] = {}
        self._folded: dict[str, int | None] = {}

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, number: int) -> str:
        return self.names[number]

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def add(self, name: str, line: Line) -> int:
        if name in self.exact:
            raise line.error(f"{self.kind} {quoted(name)} is defined twice. Rename or remove one of them.")
        number = self.exact[name] = len(self.names)
        self.names.append(name)
        self._folded[name.upper()] = None if name.upper() in self._folded else number
        return number

    def get(self, name: str) -> int | None:
        return self.exact[name] if name in self.exact else self._folded.get(name.upper())

    def find(self, name: str, line: Line) -> int:
        number = self.get(name)
        if number is None:
            raise line.error(f"{self.kind} {quoted(name)} is not in {self.file}.{self.hint(name)}")
        return number

    def hint(self, name: str) -> str:
        spellings = {known.upper()[:LONGEST_QUOTE]: known for known in self.names[:MOST_COMPARED]}
        closest = difflib.get_close_matches(name.upper()[:LONGEST_QUOTE], spellings, n=1, cutoff=0.4)
        return f" The closest name is {quoted(spellings[closest[0]])}." if closest else ""
