"""Standard output holds the result and nothing else. Everything else goes to standard error."""

from __future__ import annotations

import io
import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

from jaxmsp.model.spelling import printable

_STDOUT, _STDERR = 1, 2


def tell(message: str) -> None:
    """Write to standard error. A run goes on when nobody is listening."""
    if sys.stderr is not None:
        with suppress(OSError):
            print(printable(message), file=sys.stderr, flush=True)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell(f"jaxmsp: warning: {' '.join(str(message).splitlines())}")


def print_json(data: dict[str, Any]) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    print(json.dumps(_plain(data), allow_nan=False), flush=True)


@contextmanager
def stdout_reserved() -> Iterator[None]:
    """Send to standard error whatever a model's code, a library or a child process prints meanwhile."""
    stdout = sys.stdout
    stdout.flush()
    saved = os.dup(_STDOUT)
    try:
        os.dup2(_STDERR, _STDOUT)
        with redirect_stdout(sys.stderr):
            yield
    finally:
        with suppress(OSError):
            stdout.flush()
        os.dup2(saved, _STDOUT)
        os.close(saved)


def escape_what_cannot_be_encoded() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def abandon_stdout() -> None:
    """Its reader has gone: let the flush at exit succeed quietly."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), _STDOUT)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):  # a NumPy scalar or array
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
