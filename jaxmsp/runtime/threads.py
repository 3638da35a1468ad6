"""The cores of this host. The kernels and HiGHS both release Python's lock while they solve."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from threading import get_ident
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Done = TypeVar("Done")
MOST_THREADS = 4096  # they start only when they are needed, and one may wait for others

_busy: set[int] = set()  # the threads that are taking jobs


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_cores() -> int:
    """The caller's, and those on which no job runs just now."""
    return max(cores() - len(_busy - {get_ident()}), 1)


def on_threads(work: Callable[[int], Done], jobs: Sequence[int], threads: int) -> list[Done]:
    """Do the jobs on so many threads, the caller's among them. Each takes the next job that is left."""
    if min(threads, len(jobs)) <= 1:
        return [work(job) for job in jobs]
    done, left, failures = dict[int, Done](), iter(jobs), dict[int, BaseException]()

    def take_jobs() -> None:
        with _counted_as_busy():
            while not failures and (job := next(left, None)) is not None:
                try:
                    done[job] = work(job)
                except BaseException as error:
                    failures[job] = error

    others = [in_background(take_jobs) for _ in range(min(threads, len(jobs)) - 1)]
    take_jobs()
    wait([other for other in others if not other.cancel()])  # in a forked process the pool's threads never start
    if failures:
        raise failures[min(failures)]
    return [done[job] for job in jobs]


def in_background(work: Callable[[], Done]) -> Future[Done]:
    """The work keeps the caller's context, such as `hosts.alone`, so it does not matter which thread does it."""
    return _pool().submit(copy_context().run, work)


def one_blas_thread() -> Any:
    """A context for training. Its matrices are too small for BLAS threads, which stall when the cores are busy."""
    return _blas().limit(limits=1, user_api="blas")


@contextmanager
def _counted_as_busy() -> Iterator[None]:
    newly = {get_ident()} - _busy  # a job may have jobs of its own
    _busy.update(newly)
    try:
        yield
    finally:
        _busy.difference_update(newly)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(MOST_THREADS, "jaxmsp")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
