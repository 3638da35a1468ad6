"""Work that a deadline may leave behind, because HiGHS cannot be interrupted in presolve or a search's first LP."""

from __future__ import annotations

import atexit
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from jaxmsp.lp.highs import WATCH_SECONDS

EXIT_SECONDS = 1.0  # for which Python, as it ends, waits for work that was left behind

Answer = TypeVar("Answer")


def in_background(work: Callable[[], Answer], check: Callable[[], None]) -> Answer:
    """The answer of `work`, from a thread of its own. This one calls `check` meanwhile, and leaves if that raises."""
    answer: Future[Answer] = Future()

    def run() -> None:
        try:
            answer.set_result(work())
        except BaseException as error:
            answer.set_exception(error)

    thread = threading.Thread(target=run, name="jaxmsp-highs", daemon=True)
    thread.start()
    try:
        while not wait([answer], WATCH_SECONDS).done:
            check()
    finally:
        if not answer.done():
            atexit.register(thread.join, EXIT_SECONDS)
    return answer.result()
