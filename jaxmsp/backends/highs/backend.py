"""HiGHS as a backend: warm solves by all workers, each certified like a kernel's."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from jaxmsp.backends.highs.loader import RowChoice, WarmHighs, active_or_loaded
from jaxmsp.backends.protocol import Resources
from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.lp.lane import ExactLane, along_ray
from jaxmsp.model.program import Floats, Ints
from jaxmsp.runtime.crew import ALONE, Crew
from jaxmsp.subproblem.family import Family
from jaxmsp.subproblem.level import Level
from jaxmsp_kernels.core.answers import Answer, Verdict
from jaxmsp_kernels.core.certificates import Accuracy, certify
from jaxmsp_kernels.core.tolerances import INFEASIBILITY

WORK_FOR_A_THREAD = 4_000  # lanes times matrix entries; with less, waking a thread costs more than it saves
LEAST_MEMORY = 2**16  # an instance of HiGHS takes more than this however small its LP is


def open_backend(level: Level, resources: Resources) -> HighsBackend:
    return HighsBackend(level.family, level.costs_to_go, memory=resources.memory, crew=resources.crew)


class HighsBackend:
    def __init__(
        self,
        family: Family,
        costs_to_go: Sequence[Cuts],
        rows_of: RowChoice = active_or_loaded,
        memory: float = np.inf,
        crew: Crew = ALONE,
    ) -> None:
        """With too little `memory`, in bytes, HiGHS is loaded afresh for each batch."""
        self._stays_loaded = memory >= LEAST_MEMORY
        self._family, self._costs_to_go, self._rows_of = family, costs_to_go, rows_of
        self._crew, self._workers = crew, [WarmHighs(family, rows_of) for _ in range(crew.workers)]
        self._distinct = len(set(costs_to_go)) > 1

    def solve(
        self,
        members: Ints,
        states: Floats,
        values: Floats,
        accuracy: Accuracy,
        deciding: bool = False,
        effort: float = np.inf,
        check_deadline: Callable[[], None] = lambda: None,
    ) -> Floats:
        """The packed answer of each lane. `check_deadline` is called before each slow solve from scratch."""
        order, entries = np.argsort(members, kind="stable"), len(self._family.patterns["recourse"][1])
        shares = self._crew.shares(len(members), len(members) * entries // WORK_FOR_A_THREAD)

        def work(job: int) -> tuple[Floats]:
            worker, share, packed = self._workers[job], order[shares[job]], []
            runs = np.split(share, np.flatnonzero(np.diff(members[share])) + 1) if self._distinct else [share]
            with np.errstate(invalid="ignore"):  # lanes without an optimum are NaN, and fail their certificate
                for run in runs:
                    lanes = self._family.lanes(states[run], values[run])
                    candidate = worker.solve(self._costs_to_go[members[run[0]]], lanes, accuracy if deciding else None)
                    packed.append(Answer.of(lanes, candidate, certify(lanes, candidate, accuracy)).packed())
            return (np.concatenate(packed),)

        answers = np.empty((len(members), self._family.shape.answer_size))
        for share, (packed,) in zip(shares, self._crew.run(work, range(len(shares)))):
            answers[order[share]] = packed
        if not self._stays_loaded:
            self._workers = [WarmHighs(self._family, self._rows_of) for _ in self._workers]
        failed = np.flatnonzero(answers[:, 0] == Verdict.FAILED)
        preference = self._family.preference if deciding else None
        while len(failed):
            check_deadline()
            lane, failed = failed[0], failed[1:]
            with np.errstate(invalid="ignore"):
                answer = self.robust(members[lane], states[lane], values[lane]).solve(accuracy, preference)
                answers[lane], others = answer.packed()[0], failed[members[failed] == members[lane]]
                if answer.solved == Verdict.INFEASIBLE and len(others):  # one ray tends to condemn many lanes
                    shared = along_ray(self._family.lanes(states[others], values[others]), answer)
                    condemned = shared.bound > INFEASIBILITY
                    answers[others[condemned]] = shared.packed()[condemned]
                    failed = np.setdiff1d(failed, others[condemned])
        return answers

    def robust(self, member: int, state: Floats, values: Floats) -> ExactLane:
        cost_to_go = self._costs_to_go[member]
        cuts = self._family.scaled_cuts(cost_to_go.rows.array[self._rows_of(cost_to_go, np.empty(0, int))])
        return ExactLane(self._family.lanes(state[None], values[None]), cuts, cost_to_go.states)
