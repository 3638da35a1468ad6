"""Files that a command writes. They are checked first, so that a mistake costs no long run."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmsp.errors import InputError
from jaxmsp.files import atomic_write, check_output, is_same_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".png", ".svg", ".pdf")


def check_files(outputs: Iterable[Path | None], inputs: Sequence[Path | None]) -> None:
    """Each output must be writable, and be neither an input nor another output."""
    paths = [path for path in outputs if path is not None]
    for number, path in enumerate(paths):
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(
                f"{path}: cannot be written. Name a file in a folder that exists and that you may write to."
            )
        if any(is_same_file(path, other) for other in paths[:number]):
            raise InputError(f"{path}: two results would be written to that file. Give each a name of its own.")
        check_output(path, inputs)


def check_picture(path: Path | None) -> None:
    if path and path.suffix.lower() not in PICTURES:
        raise InputError(f"{path}: a picture's name must end in one of {', '.join(PICTURES)}.")
    if path:
        _check_matplotlib("--plot")


def check_report(path: Path | None) -> None:
    if path and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report's name must end in .html.")
    if path:
        _check_matplotlib("--report")


def _check_matplotlib(option: str) -> None:
    if find_spec("matplotlib") is None:
        raise InputError(
            f'{option} needs matplotlib. Install it, or jaxmsp with the plot extra: pip install ".[plot]".'
        )


def save_picture(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:])
