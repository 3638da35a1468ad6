"""Everything that jaxmsp raises or warns about on purpose."""

from collections.abc import Sequence
from numbers import Integral
from typing import Literal

from jaxmsp.advice import worded


class _Advising(Exception):
    def __init__(self, *arguments: object) -> None:
        super().__init__(*(worded(part) if isinstance(part, str) else part for part in arguments))


class JaxmspError(_Advising):
    """A failure whose message is meant for the user."""


class InputError(JaxmspError, ValueError):
    """A model, file or option is wrong. The message names the place, the cause and the way out."""


class NoOptimumError(JaxmspError):
    """The model is infeasible or unbounded.

    Args:
        status: Which of the two. It stays as the attribute `status`.
        diagnosis: The message, which names the node and the constraints or the variable at fault.
    """

    def __init__(self, status: Literal["infeasible", "unbounded"], diagnosis: str) -> None:
        super().__init__(diagnosis)
        self.status = status


class JaxmspWarning(_Advising, UserWarning):
    """Something that changes what a result means."""


def listing(items: Sequence[str], most: int = 12) -> str:
    """The first few items, for a message."""
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def check_counts(**counts: tuple[object, int]) -> None:
    """Each is a value with the least that it may be."""
    for name, (value, least) in counts.items():
        if not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r:.80}.")
