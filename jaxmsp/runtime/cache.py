"""Compiled programs kept on disk, so that a later run need not compile them again."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import jax

MOST_BYTES = 256 * 2**20
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")  # JAX's warning

Compiled = TypeVar("Compiled")


def enable_cache(folder: str | os.PathLike[str] | None = None) -> str | None:
    """Keep compiled kernels on disk. This sets global options of JAX; call it before anything is compiled.

    Args:
        folder: By default JAX's own setting (JAX_COMPILATION_CACHE_DIR), or else jaxmsp's among the user's caches.

    Returns:
        The folder in use: None if the cache is switched off or the folder cannot be made.
    """
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxmsp")
    place = os.fspath(folder or jax.config.values["jax_compilation_cache_dir"] or own)
    if "://" not in place:  # a remote store is left to JAX
        try:
            os.makedirs(place, mode=0o700, exist_ok=True)  # whoever can write an entry can make us run it
        except OSError:
            jax.config.update("jax_enable_compilation_cache", False)
            return None
        _trim(Path(place), "*-cache" if Path(place) == own else "jit_jaxmsp_*-cache")
    jax.config.update("jax_compilation_cache_dir", place)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return place


def despite_damage(compile_program: Callable[[], Compiled]) -> Compiled:
    """Compile whatever state the cache is in. JAX never overwrites an entry, so a damaged one is removed first."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*persistent compilation cache")
        with warnings.catch_warnings():
            warnings.filterwarnings("error", _UNREADABLE.pattern)
            try:
                return compile_program()
            except UserWarning as warning:
                if not (unreadable := _UNREADABLE.match(str(warning))):
                    raise
        _remove_damaged(Path(jax.config.values["jax_compilation_cache_dir"]), f"{unreadable[1]}-*-cache")
        return compile_program()


def _trim(folder: Path, pattern: str) -> None:
    """Remove the entries unused for longest until the rest fit the limit. Other runs may be doing the same."""
    entries = []
    for file in folder.glob(pattern):
        with suppress(OSError):
            status = file.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, file))
    total = 0
    for _, size, file in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with suppress(OSError):
                file.unlink()


def _remove_damaged(folder: Path, pattern: str) -> None:
    """JAX does not say which entry failed, so only those stay that it can unpack, by zlib or zstd as it chooses."""
    for file in folder.glob(pattern):
        with suppress(OSError):
            packed = file.read_bytes()
            try:
                from jax._src.compilation_cache import decompress_executable

                decompress_executable(packed)
            except Exception:  # each codec has its own error; if JAX moves the function, all these entries go
                file.unlink()
