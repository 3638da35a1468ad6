"""Reading and checking the values of options."""

from __future__ import annotations

import math
from argparse import ArgumentTypeError
from collections.abc import Callable


def real(wanted: str, holds: Callable[[float], bool]) -> Callable[[str], float]:
    """A reader of finite numbers for which `holds` is true. `wanted` says so in words."""

    def read(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and holds(value)):
            raise ArgumentTypeError(f'must be {wanted}, not "{text}"')
        return value

    return read


def whole(least: int, otherwise: str = "") -> Callable[[str], int]:
    """A reader of whole numbers, which may be written like 1e6."""
    wanted = f"a whole number of at least {least}{otherwise}"
    as_real = real(wanted, lambda value: value.is_integer() and value >= least)

    def read(text: str) -> int:
        value = as_real(text)
        return int(text) if text.isdecimal() else int(value)  # a long seed keeps all its digits

    return read


def count_or_all(text: str) -> int | str:
    return "all" if text == "all" else whole(1, ', or "all"')(text)


number = real("a finite number", lambda value: True)
positive = real("a number above 0", lambda value: value > 0)
not_negative = real("a number of at least 0", lambda value: value >= 0)
fraction = real("a number from 0 to 1", lambda value: 0 <= value <= 1)
positive_fraction = real("a number above 0 and at most 1", lambda value: 0 < value <= 1)
