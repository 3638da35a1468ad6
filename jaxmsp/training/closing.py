"""What follows the last iteration: valuing the policy, as far as the time limit and Ctrl-C allow."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

from jaxmsp.policy.estimate import Estimate
from jaxmsp.policy.policy import Policy
from jaxmsp.runtime.deadline import DeadlinePassed
from jaxmsp.training.result import Progress
from jaxmsp.training.task import Task, Trainer

# Seconds past the time limit, since most runs that have one reach it, and their policies deserve a value too.
EVALUATION_GRACE, SIMULATION_GRACE = 1.0, 1.5
FIRST_PILOT, PILOT_GROWTH = 30, 4  # paths
PILOT_EFFORTS = 1 / 16, 1 / 4, 1.0


class Closing:
    def __init__(self, task: Task, time_is_up: float) -> None:
        """`time_is_up` is a `time.perf_counter`, or infinite."""
        self._task, self._deadline = task, task.context.deadline
        self._time_is_up = max(time_is_up, time.perf_counter())
        self.notes: list[str] = []

    def evaluate(self, trainer: Trainer) -> bool:
        """Let the trainer settle what it reports. Was there time for all of that?"""
        with self._deadline.until(self._time_is_up + EVALUATION_GRACE):
            with suppress(DeadlinePassed):
                self._deadline.check()
                trainer.finish(hurried=False)
                return True
            with self._deadline.postponed():
                trainer.finish(hurried=True)
        return False

    def estimate_gap(self, trainer: Trainer, history: Sequence[Progress]) -> None:
        """Under a time limit a rough estimate comes first, since an abandoned one gives nothing."""
        with suppress(DeadlinePassed), self._deadline.until(self._time_is_up + EVALUATION_GRACE):
            for effort in PILOT_EFFORTS if math.isfinite(self._time_is_up) else (1.0,):
                trainer.estimate_gap(history, effort)

    def simulate(self, policy: Policy, paths: int) -> Estimate | None:
        """The policy's mean cost on these many paths, or on as many as there is time for."""
        estimate = None
        with suppress(DeadlinePassed), self._deadline.until(self._time_is_up + SIMULATION_GRACE):
            for count in self._sample_sizes(paths):
                estimate = policy.estimate(count, seed=self._task.seed)
                if not math.isfinite(estimate.mean):
                    self.notes.append("The policy met an infeasible stage on a simulated path, so it has no estimate.")
                    return None
        if estimate is None:
            self.notes.append("The run ended before the policy was simulated, so it has no estimate.")
            return None
        if estimate.paths < paths:
            self.notes.append(f"The run ended when {estimate.paths:,} of {paths:,} paths had been simulated.")
        if not self._task.risk_neutral:
            self.notes.append(
                "The estimate is of the policy's mean cost, not of its risk, so it does not bound the objective."
            )
        return estimate

    def _sample_sizes(self, paths: int) -> Iterator[int]:
        """Paths advance together, so an abandoned sample gives nothing. Under a time limit smaller ones come first."""
        count = FIRST_PILOT
        while math.isfinite(self._time_is_up) and count * PILOT_GROWTH <= paths:
            yield count
            count *= PILOT_GROWTH
        yield paths
