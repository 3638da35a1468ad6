"""Writing a file so that it is never seen half written, and checking beforehand that it can be written."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jaxmsp.errors import InputError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` if the block ends well. Otherwise `path` stays as it was."""
    target = Path(os.path.realpath(path))  # a link keeps pointing at its file
    draft = target.parent / f".jaxmsp-{uuid.uuid4().hex}.part"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: cannot be written: it is a folder or a device, not a file.")
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):  # there may be no earlier file, or no modes on this file system
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def check_output(path: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str] | None] = ()) -> None:
    """Raise now the InputError that writing would raise, or one if `path` is among the files that the work reads."""

    class Rehearsed(Exception):
        pass

    for source in inputs:
        if source is not None and is_same_file(path, source):
            raise InputError(
                f"{path}: this command reads that file, so it does not write over it. Choose another name."
            )
    with suppress(Rehearsed), atomic_write(path):
        raise Rehearsed


def is_same_file(first: str | os.PathLike[str], second: str | os.PathLike[str]) -> bool:
    """Whether both names lead to one file, which need not exist yet."""
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)
