"""Which files a Python model reads as it runs, so that no command writes over its data or its modules."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def files_read() -> Iterator[list[Path]]:
    """A list that, after the block, holds what it imported or opened to read. Compiled libraries open files unseen."""
    files: list[Path] = []
    known_modules, is_listening = set(sys.modules), True

    def listen(event: str, arguments: tuple[Any, ...]) -> None:
        if is_listening and event == "open":
            name, _, flags = arguments
            if not isinstance(name, int) and not flags & os.O_WRONLY:
                files.append(Path(os.fsdecode(name)).absolute())

    sys.addaudithook(listen)
    try:
        yield files
    finally:
        is_listening = False  # a hook cannot be removed
    for name in sys.modules.keys() - known_modules:  # a module that comes from the bytecode cache is never opened
        source = getattr(sys.modules[name], "__dict__", {}).get("__file__")
        if isinstance(source, str):
            files.append(Path(source))
    files[:] = filter(os.path.isfile, dict.fromkeys(files))
