"""Ctrl-C and SIGTERM during a run."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def deferred_signals(notify: Callable[[], None], saves: bool) -> Iterator[None]:
    """Call `notify` in place of raising KeyboardInterrupt. A second Ctrl-C raises at once.

    If the block `saves` its work, a SIGTERM that would end the process does so after the block. Handlers of the
    caller's own, and ignored signals, stay as they are.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    fatal = saves and before[signal.SIGTERM] is signal.SIG_DFL
    taken = {number for number, handler in before.items() if handler is signal.default_int_handler}
    if fatal:
        taken.add(signal.SIGTERM)
    received = set[int]()

    def note(number: int, _: object) -> None:
        received.add(number)
        notify()
        if number == signal.SIGINT:  # schedulers repeat SIGTERM without meaning more by it
            signal.signal(signal.SIGINT, signal.default_int_handler)

    for number in taken:
        signal.signal(number, note)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, before[number])
        if fatal and signal.SIGTERM in received:
            signal.raise_signal(signal.SIGTERM)
