"""Advice in the words of its reader.

A message names an option as the command line does, as in "Use --method sddp." Every error, warning and note passes
through `worded`, which turns the flags into Python's arguments unless the command line is running.
"""

from __future__ import annotations

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager

ARGUMENTS = (  # the flags that Python takes as arguments of the same names
    *("method", "iterations", "time-limit", "stop-at-bound", "gap", "samples", "seed", "future-bound", "workers"),
    *("simulate", "output", "resume", "warm-start", "backend", "verify", "device", "precision"),
    *("paths", "cuts", "integer-cuts", "lipschitz", "replications", "time", "stoch", "stages"),
)
SWITCHES = ("relax-integers", "keep-probabilities")  # of `read`
CHOICES = {  # the words that are a flag's value, and not the rest of a sentence
    "method": r"auto|sddp|doasa|cupps|and(?! )|resa|bounds|sdlp|sdr?|msd|extensive",
    "cuts": "auto|single|multi",
    "integer-cuts": "auto|relaxed|strengthened|lagrangian",
    "backend": "auto|highs|simplex|ipm|pdhg",
    "device": "auto|cpu|gpu",
    "precision": "float32|float64",
}

_FLAGS = "|".join(rf"{flag}(?: (?:{CHOICES.get(flag, r'[0-9]+')}))?" for flag in (*ARGUMENTS, *SWITCHES))
_QUOTE_OR_FLAG = re.compile(rf'"[^"\n]*"|(?<![^\s(])--({_FLAGS})(?![\w/-]|\.\w)')
_on_command_line = threading.Event()


@contextmanager
def for_the_command_line() -> Iterator[None]:
    """Within the block, and in every thread, flags stay flags."""
    _on_command_line.set()
    try:
        yield
    finally:
        _on_command_line.clear()


def worded(message: str) -> str:
    """What stands in quotes is the user's own text, and stays."""
    return message if _on_command_line.is_set() else _QUOTE_OR_FLAG.sub(_as_argument, message)


def _as_argument(match: re.Match[str]) -> str:
    if not match[1]:
        return match[0]
    flag, _, value = match[1].partition(" ")
    name = flag.replace("-", "_")
    if flag in SWITCHES:
        return f"read(..., {name}=True)"
    argument = f'{name}="{value}"' if value and flag in CHOICES else f"{name}={value}"
    return f"Backend({argument})" if value and flag in ("device", "precision", "verify") else argument
