"""The workers of a run.

Work is cut into jobs by the number of workers alone, and each job keeps its own warm starts. Cores and hosts decide
only where and when a job runs, so they change no result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise

from jaxmsp.errors import InputError, JaxmspError, NoOptimumError
from jaxmsp.runtime import hosts
from jaxmsp.runtime.deadline import Deadline, DeadlinePassed
from jaxmsp.runtime.hosts import Arrays
from jaxmsp.runtime.threads import cores, free_cores, in_background, on_threads
from jaxmsp.runtime.turns import out_of_turn

HEARTBEAT = 0.25  # seconds, after which busy hosts tell each other whether the work is to be abandoned


@dataclass(frozen=True)
class Crew:
    workers: int = 1
    threads: int = 1  # on this host
    hosts: int = 1
    others: int = 0  # the run's workers outside this team

    @staticmethod
    def of(workers: int | None) -> Crew:
        """By default there is one worker for each core of all hosts."""
        return Crew(workers or hosts.total("cores", cores()), cores(), hosts.count())

    def team(self, teams: int) -> Crew:
        """One of so many teams, each of which stays on one host."""
        at_once = min(-(-teams // self.hosts), self.threads)
        workers = -(-self.workers // teams)
        return Crew(workers, -(-self.threads // at_once), others=self.workers - workers)

    @property
    def all_workers(self) -> int:
        """Of the run, in all its teams."""
        return self.workers + self.others

    def with_idle_cores(self) -> Crew:
        """For jobs that need no warm start of a worker's, so that they can also take what other teams leave idle."""
        return Crew(self.all_workers, free_cores()) if self.others else self

    @property
    def is_one_of_many(self) -> bool:
        """Whether it is one of more than two teams, which keep Python's lock busy."""
        return self.others > self.workers

    def shares(self, lanes: int, most: int) -> list[slice]:
        """Even shares of so many lanes, one for each worker, but no more than the `most` that are worth a thread."""
        count = max(min(most, self.workers, lanes), 1)
        return [slice(*ends) for ends in pairwise(lanes * share // count for share in range(count + 1))]

    def run(
        self, work: Callable[[int], Arrays], homes: Sequence[int], deadline: Deadline | None = None
    ) -> list[Arrays]:
        """The results of `work(job)` for each job, on every host.

        Jobs whose `homes` are equal run on the same host, in this call and in later ones. A job asks no other host.
        If one fails, all hosts raise the same error. Once the `deadline` passes on any host, it ends all jobs.
        """
        threads = min(self.threads, self.workers)
        if self.hosts == 1:
            with out_of_turn():
                return on_threads(work, range(len(homes)), threads)

        def work_alone(job: int) -> Arrays:
            with hosts.alone():
                return work(job)

        own = [job for job, home in enumerate(homes) if home % self.hosts == hosts.index()]
        gathered = _together(lambda: hosts.packed(on_threads(work_alone, own, threads)), deadline)
        results = [iter(found) for found in gathered]
        return [next(results[home % self.hosts]) for home in homes]


ALONE = Crew()


def _together(work: Callable[[], bytes], deadline: Deadline | None) -> list[list[Arrays]]:
    """Do this host's work, and gather every host's once all are done. A deadline that passes on one ends all jobs."""
    running = in_background(work)
    with ExitStack() as ending:
        try:
            while True:
                is_done = bool(wait([running], HEARTBEAT).done)
                error = running.exception() if is_done else None
                length = len(running.result()) if is_done and not error else None
                is_due = bool(deadline and deadline.is_due())
                lengths, are_due, errors = zip(
                    *hosts.gather((length, is_due, error and _described(error)), "heartbeat")
                )
                if failure := next(filter(None, errors), None):
                    raise error if error and _described(error) == failure else _raised(*failure)
                if None not in lengths:
                    return hosts.gather_packed(running.result(), max(lengths))
                if deadline and any(are_due) and not is_due:
                    ending.enter_context(deadline.until(-math.inf))
        finally:
            if deadline:
                ending.enter_context(deadline.until(-math.inf))
            wait([running])


def _described(error: BaseException) -> list[str]:
    return [type(error).__name__, getattr(error, "status", ""), str(error)[:600]]


def _raised(kind: str, status: str, message: str) -> Exception:
    """Another host's error."""
    if kind == DeadlinePassed.__name__:
        return DeadlinePassed()
    if kind == NoOptimumError.__name__:
        return NoOptimumError("infeasible" if status == "infeasible" else "unbounded", message)
    return InputError(message) if kind == InputError.__name__ else JaxmspError(f"Another process failed: {message}")
