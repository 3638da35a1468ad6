"""Sharing a batch among the cores. The kernels and HiGHS both release Python's lock while they solve."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from jaxmsp.runtime import hosts


@cache
def cores() -> int:
    """The same on every host: how lanes are shared out among threads decides which of equal optima they get."""
    return hosts.least(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def on_all_cores(work: Callable[[int, slice], None], count: int, most_threads: int) -> None:
    """Call `work(thread, share)` for even shares of `count` lanes. The caller's thread takes the first."""
    threads = max(min(most_threads, cores(), count), 1)
    shares = [slice(count * thread // threads, count * (thread + 1) // threads) for thread in range(threads)]
    others = [_pool().submit(work, thread, shares[thread]) for thread in range(1, threads)]
    try:
        work(0, shares[0])
    except BaseException:
        wait(others)
        raise
    for other in others:
        other.result()


def one_blas_thread() -> Any:
    """A context for training. Its matrices are too small for BLAS threads, which stall when the cores are busy."""
    return _blas().limit(limits=1, user_api="blas")


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxmsp")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
