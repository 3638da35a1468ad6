"""Keeping the memory of one step for the next."""

from __future__ import annotations

import numpy as np

LARGEST_KEPT = 30 * 2**20  # bytes; glibc's thresholds follow a block of up to 32 MiB


def keep_freed_memory() -> None:
    """Every step allocates and frees the same arrays. glibc would hand those of a megabyte back to the system, and
    then fault each page in again, unless it has seen a larger block freed. Other allocators ignore this one."""
    np.empty(LARGEST_KEPT, np.uint8)
