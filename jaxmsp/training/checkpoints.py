"""Saving a run while it goes and when it ends, and going on from a saved one."""

from __future__ import annotations

import logging
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

from jaxmsp.errors import InputError, JaxmspWarning
from jaxmsp.files import atomic_write
from jaxmsp.policy.files import fingerprint, saving
from jaxmsp.policy.files.archive import FilePath, refusing_damage
from jaxmsp.policy.policy import Policy
from jaxmsp.runtime import hosts
from jaxmsp.training.task import Method, Task, Trainer

LOG = logging.getLogger("jaxmsp")
FIRST_PAUSE, LONGEST_PAUSE = 5.0, 60.0  # seconds between checkpoints; the pause doubles
PAUSE_FOR_A_SAVE = 50  # times the length of the last save, so that saving takes at most 2% of a run


class Checkpoints:
    def __init__(self, task: Task, method: Method, trainer: Trainer, output: FilePath | None) -> None:
        self._task, self._method, self._trainer, self._output = task, method, trainer, output
        trained = task.finite if trainer.sampled else task.given
        self.data: Callable[[], str] = cache(partial(fingerprint.of_data, trained, task.risk, task.future_bound))
        self.earlier_iterations = 0
        self.failure: str | None = None  # why the latest save failed, if it did
        self._pause, self._next = FIRST_PAUSE, time.perf_counter() + FIRST_PAUSE

    @property
    def due(self) -> bool:
        return self._output is not None and hosts.is_first() and time.perf_counter() >= self._next

    def resume(self, path: FilePath) -> None:
        """Give the trainer the saved cuts, and if it is of the same method the memory, with any upper functions."""
        saved = saving.read(path, self._task.given)
        origin, policy = self._resumable(path, saved.origin), self._trainer.policy()
        pairs = zip(self._task.given.nodes, policy._stages.costs_to_go, saved.costs_to_go) if policy else ()
        for cost_to_go, (node, old) in {cost_to_go: (node, old) for node, cost_to_go, old in pairs}.items():
            if cost_to_go.parts != old.parts:
                raise InputError(
                    f"{path}: node {node.name} was trained with --cuts {'multi' if old.parts else 'single'}, and this "
                    "run's cuts are of the other kind. Resume with that setting, by a method that has it."
                )
            cost_to_go.restore(old.arrays())  # but not its box, which is for decisions alone
        if origin.method == self._method.name:
            with refusing_damage(path):
                self._trainer.resume(origin.memory | ({"upper": saved.upper} if saved.upper else {}))
        self.earlier_iterations = origin.iterations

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
        policy._origin = saving.Origin(name, proven, self.data, total, self._trainer.memory(), self._task.risk)
        if self._output is not None:
            self.failure = _failure_of(partial(policy.save, self._output))
            LOG.debug("%s", self.failure or f"saved {self._output} after {total} iterations")

    def _resumable(self, path: FilePath, origin: saving.Origin | None) -> saving.Origin:
        if origin is None:
            raise InputError(f"{path}: these cuts are not known to be valid, so they can be simulated but not resumed.")
        if origin.method != self._method.name and not (origin.proven and self._method.has_bound):
            raise InputError(
                f"{path}: the policy was trained by {origin.method:.40}, and {self._method.name} cannot go on from it: "
                "a sequential method's cuts rest on its own observations, and bound nothing. Resume with that method."
            )
        if origin.data() != self.data():
            raise InputError(
                f"{path}: the policy was trained on other data, so its cuts would be wrong here. Resuming needs the "
                "same model, risk measure and future bound, and where outcomes are sampled the same --samples and "
                "--seed. The policy can still be simulated."
            )
        return origin


def check_writable(path: FilePath) -> None:
    """Raise the InputError that saving would raise, and leave any file there as it is."""

    class Rehearsed(Exception):
        pass

    def rehearse() -> None:
        with suppress(Rehearsed), atomic_write(path):
            raise Rehearsed

    if failure := _failure_of(rehearse):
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
