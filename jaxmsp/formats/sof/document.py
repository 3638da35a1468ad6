"""Parsing JSON strictly, and taking typed values out of it with errors that name their place."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from jaxmsp.formats import limits
from jaxmsp.model.spelling import suggestion
from jaxmsp_kernels.core.tolerances import LARGEST_NUMBER

Json = dict[str, Any]
T = TypeVar("T")

_KINDS = {dict: "an object", list: "an array", str: "a string", float: "a number"}
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


class Flaw(Exception):
    """Something wrong in a document. It gathers its place on the way up, outermost first."""

    def __init__(self, cause: str, *places: str) -> None:
        super().__init__(cause)
        self.places = list(places)


@contextmanager
def inside(place: str) -> Iterator[None]:
    try:
        yield
    except Flaw as flaw:
        flaw.places.insert(0, place)
        raise


def parse(text: str) -> Json:
    """The object in `text`. Every number in it is a float."""
    if not text.strip():
        raise Flaw("the file is empty.")
    if not text.lstrip().startswith("{"):
        raise Flaw('this is not a StochOptFormat file, which is a JSON object and starts with "{".')
    if _nesting(text) > limits.MOST_NESTING:
        raise Flaw(f"the JSON is nested more than {limits.MOST_NESTING} levels deep.")
    try:
        return json.loads(text, parse_int=float, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        ended = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        cause = "the JSON ends early, so the file may be cut short" if ended else f"this is not JSON ({error.msg})"
        raise Flaw(f"{cause}.", f"line {error.lineno}", f"column {error.colno}") from None


def field(owner: Any, key: str, kind: type[T], default: T | None = None) -> T:
    """`owner[key]`, which must be of that kind. It may be absent only if there is a default."""
    if type(owner) is not dict:
        raise Flaw(f'expected an object with "{key}", but found {_shown(owner)}.')
    value = owner.get(key, default)
    if type(value) is kind:
        return value
    if key not in owner:
        raise Flaw(f'"{key}" is missing.')
    raise Flaw(f'"{key}" must be {_KINDS[kind]}, not {_shown(value)}.')


def items(owner: Any, key: str, kind: type[T], default: list[T] | None = None) -> list[T]:
    """The array `owner[key]`, whose every item must be of that kind."""
    values = field(owner, key, list, default)
    for position, value in enumerate(values, 1):
        if type(value) is not kind:
            raise Flaw(f'item {position} of "{key}" must be {_KINDS[kind]}, not {_shown(value)}.')
    return values


def number(owner: Any, key: str, default: float | None = None) -> float:
    return finite(field(owner, key, float, default), key)


def finite(value: float, key: str) -> float:
    if not abs(value) <= LARGEST_NUMBER:
        raise Flaw(f'"{key}" must be a finite number of size at most {LARGEST_NUMBER:g}, not {value}.')
    return value


def only_keys(owner: Json, known: Collection[str]) -> None:
    """Refuse other keys: a misspelt optional one would silently change the model."""
    for key in owner:
        if key not in known:
            raise unknown(key, "a key that the format has here", known)


def unknown(name: str, what: str, known: Collection[str]) -> Flaw:
    return Flaw(f'"{name}" is not {what}.{suggestion(name, known)}')


def _shown(value: Any) -> str:
    return _KINDS[type(value)] if isinstance(value, dict | list) else json.dumps(value)[:60]


def _without_repeats(pairs: list[tuple[str, Any]]) -> Json:
    found = dict(pairs)
    if len(found) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise Flaw(f'the key "{key}" occurs twice in one object.')
    return found


def _nesting(text: str) -> int:
    """How deep the brackets outside strings go. The parser recurses, so this is measured before it runs."""
    data = text.encode()
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    skeleton = data.translate(None, _NOT_STRUCTURE).replace(b'""', b"")
    brackets = np.frombuffer(b"".join(skeleton.split(b'"')[::2]), np.uint8)
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    return int(np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32).max(initial=0))
