"""Saving a run while it goes and when it ends."""

from __future__ import annotations

import logging
import time
import warnings
from collections.abc import Callable
from functools import cache, partial

from jaxmsp.errors import InputError, JaxmspWarning
from jaxmsp.files import check_output
from jaxmsp.policy.files import fingerprint, saving
from jaxmsp.policy.files.archive import FilePath
from jaxmsp.policy.policy import Policy
from jaxmsp.runtime import hosts
from jaxmsp.training.resuming import Earlier, contents_of, hand_over
from jaxmsp.training.task import Method, Task, Trainer

LOG = logging.getLogger("jaxmsp")
FIRST_PAUSE, LONGEST_PAUSE = 5.0, 60.0  # seconds between checkpoints; the pause doubles
PAUSE_FOR_A_SAVE = 50  # times the length of the last save, so that saving takes at most 2% of a run


class Checkpoints:
    def __init__(self, task: Task, method: Method, trainer: Trainer, output: FilePath | None) -> None:
        self._task, self._method, self._trainer, self._output = task, method, trainer, output
        trained = task.finite if trainer.sampled else task.given
        self.data: Callable[[], str] = cache(partial(fingerprint.of_data, trained, task.risk, task.future_bound))
        self._contents = cache(partial(contents_of, task, trained))
        self.earlier_iterations = 0
        self.failure: str | None = None  # why the latest save failed, if it did
        self._pause, self._next = FIRST_PAUSE, time.perf_counter() + FIRST_PAUSE

    @property
    def due(self) -> bool:
        return self._output is not None and hosts.is_first() and time.perf_counter() >= self._next

    def resume(self, earlier: Earlier) -> None:
        self.earlier_iterations = hand_over(earlier, self._task, self._method, self._trainer)

    def save(self, iterations: int) -> None:
        """Write a checkpoint. A failure leaves the last one as it is, and training goes on."""
        start, failed_before = time.perf_counter(), self.failure
        self.keep(self._trainer.policy(), iterations)
        if self.failure and not failed_before:
            message = f"{self.failure} Training goes on, and any earlier checkpoint is intact."
            warnings.warn(message, JaxmspWarning, stacklevel=2)
        now, self._pause = time.perf_counter(), min(2 * self._pause, LONGEST_PAUSE)
        self._next = now + max(self._pause, PAUSE_FOR_A_SAVE * (now - start))

    def keep(self, policy: Policy | None, iterations: int) -> None:
        """Note where the policy comes from, so that it can be resumed whenever it is saved, and write the output."""
        if policy is None:
            return
        name, proven, total = self._method.name, self._method.has_bound, self.earlier_iterations + iterations
        memory, initial = self._trainer.memory(), self._task.given.initial.tolist()
        policy._origin = saving.Origin(name, proven, self.data, total, memory, self._task.risk, initial, self._contents)
        if self._output is not None:
            self.failure = _failure_of(partial(policy.save, self._output))
            LOG.debug("%s", self.failure or f"saved {self._output} after {total} iterations")


def check_writable(path: FilePath) -> None:
    """Raise the InputError that saving would raise, and leave any file there as it is."""
    if failure := _failure_of(partial(check_output, path)):
        raise InputError(failure)


def _failure_of(write: Callable[[], None]) -> str | None:
    """Let the first process write, and tell all of them what went wrong."""
    failure = None
    if hosts.is_first():
        try:
            write()
        except InputError as error:
            failure = str(error)[-600:]
    return hosts.gather(failure)[0]
