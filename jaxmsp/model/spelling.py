"""A user's names in messages and pictures."""

from __future__ import annotations

import re
from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice

MOST_COMPARED, LONGEST_COMPARED = 10_000, 200  # names and their letters, so that an error stays quick
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a name can neither steer a terminal nor break an SVG file."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def suggestion(name: str, known: Iterable[str], likeness: float = 0.6) -> str:
    """A space and a sentence that offers the closest known name, if one is at least this alike. Else nothing."""
    wanted, spellings = _folded(name), {_folded(other): other for other in islice(known, MOST_COMPARED)}
    closest = get_close_matches(wanted, spellings, n=1, cutoff=likeness)
    if not closest:
        return ""
    found = spellings[closest[0]]
    if found != name and found.casefold() == name.casefold():
        return f' The closest name is "{found}", which differs only in letter case.'
    return f' The closest name is "{found}".'


def unknown(name: object, what: str, known: Iterable[str]) -> str:
    return f'There is no {what} "{name}".' + (suggestion(str(name), known, likeness=0) or " There are none.")


def _folded(name: str) -> str:
    return name[:LONGEST_COMPARED].casefold()
