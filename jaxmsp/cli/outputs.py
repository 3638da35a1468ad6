"""Files that a command writes. They are checked first, so that a mistake costs no long run."""

from __future__ import annotations

import os
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmsp.errors import InputError
from jaxmsp.files import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".png", ".svg", ".pdf")


def check_file(path: Path | None, inputs: tuple[Path | None, ...] = ()) -> None:
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: cannot be written. Name a file in a folder that exists and that you may write to.")
    if path.exists() and any(source and source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{path}: this command reads that file, so it does not write over it. Choose another name.")


def check_picture(path: Path | None) -> None:
    if path and path.suffix.lower() not in PICTURES:
        raise InputError(f"{path}: a picture's name must end in one of {', '.join(PICTURES)}.")
    if path and find_spec("matplotlib") is None:
        raise InputError('--plot needs matplotlib. Install it, or jaxmsp with the plot extra: pip install ".[plot]".')
    check_file(path)


def save_picture(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:])
