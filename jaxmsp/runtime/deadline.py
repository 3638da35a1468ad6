"""Ending a run between two batches of LPs, without waiting for its iteration to end."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxmsp.runtime import hosts

PATIENCE = 1.0  # seconds after an interrupt in which work that cannot be abandoned is still done in full


class DeadlinePassed(Exception):
    """The work in hand is abandoned, because time is up or the user interrupted it."""


class Deadline:
    """It binds only inside `until`, so a policy that outlives its run never meets it.

    Clocks and signals differ between hosts, so every question here is put to all of them.
    """

    def __init__(self) -> None:
        self._moment: float | None = None
        self._interrupted_at = math.inf
        self._postponed = False

    def interrupt(self) -> None:
        """Bring the deadline forward to now. A signal handler may call this."""
        self._interrupted_at = min(self._interrupted_at, time.perf_counter())

    def interrupted(self) -> bool:
        return any(hosts.gather(self._interrupted_at < math.inf, "interrupted"))

    @contextmanager
    def until(self, moment: float) -> Iterator[None]:
        """Abandon the block after an interrupt, or at this `time.perf_counter`, which may be infinite."""
        before, self._moment = self._moment, moment
        try:
            yield
        finally:
            self._moment = before

    @contextmanager
    def postponed(self) -> Iterator[None]:
        """For work that is never abandoned. It can still ask whether it is `overdue`, and then do less."""
        before, self._postponed = self._postponed, True
        try:
            yield
        finally:
            self._postponed = before

    def check(self) -> None:
        """Called before each batch, from the thread that runs the method."""
        if not self._postponed and self._passed(patience=0.0):
            raise DeadlinePassed

    @contextmanager
    def polled(self, patient: bool = False) -> Iterator[Callable[[], None]]:
        """For a block that looks at the deadline by the clock, so more often on one host than on another.

        It gets a `check` that asks no other host. When it ends, all hosts abandon the work if one did.
        A `patient` block ends even where the deadline is postponed, but only after it has had `PATIENCE` itself.
        """
        abandoned, earliest = False, time.perf_counter() + PATIENCE

        def is_due() -> bool:
            return time.perf_counter() > earliest and self._passed_here(patience=0.0) if patient else self.is_due()

        def check() -> None:
            nonlocal abandoned
            if is_due():
                abandoned = True
                raise DeadlinePassed

        try:
            yield check
        finally:
            if self._moment is not None and any(hosts.gather(abandoned, "polled deadline")):
                raise DeadlinePassed

    def is_due(self) -> bool:
        """Whether the next `check` will raise. It asks no other host, so any thread may call it."""
        return not self._postponed and self._passed_here(patience=0.0)

    def overdue(self) -> bool:
        return self._passed(PATIENCE)

    def _passed(self, patience: float) -> bool:
        return self._moment is not None and any(hosts.gather(self._passed_here(patience), "deadline"))

    def _passed_here(self, patience: float) -> bool:
        return self._moment is not None and time.perf_counter() >= min(self._moment, self._interrupted_at + patience)
