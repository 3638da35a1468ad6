"""Solving a sample of the lanes again, with a HiGHS of their own."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from jaxmsp.backends.highs.backend import HighsBackend
from jaxmsp.backends.highs.loader import RowChoice, only_active
from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.errors import JaxmspWarning
from jaxmsp.model.program import Floats, Ints
from jaxmsp.runtime.crew import Crew
from jaxmsp.stages.describe import write_lp
from jaxmsp.subproblem.level import Level
from jaxmsp_kernels.core.answers import Answer, Verdict, has_bound
from jaxmsp_kernels.core.tolerances import LANE_GAP

DISAGREEMENT = 10  # times the accuracy that the lane was solved to


@dataclass(frozen=True)
class Verification:
    checked: int
    max_error: float  # relative to max(1, |value|)


class Verifier:
    """It has its own random stream, so a run is the same with and without it."""

    def __init__(self, share: float, crew: Crew) -> None:
        self._share, self._crew, self._rng = share, crew, np.random.default_rng(0)
        self._backends: dict[tuple[Level, RowChoice], HighsBackend] = {}
        self._other_states: dict[Level, Floats] = {}
        self._warned: set[Level] = set()
        self.summary = Verification(0, 0.0)

    def check(self, level: Level, members: Ints, states: Floats, values: Floats, answer: Answer, gap: float) -> None:
        """Compare the values, and see that each lane's cut lies below the true value at another state."""
        lanes = np.flatnonzero((self._rng.random(len(members)) < self._share) & has_bound(answer.solved))
        if len(lanes) == 0:
            return
        members, states, values, bounds = members[lanes], states[lanes], values[lanes], answer.bound[lanes]
        others = self._others(level, states)
        cuts_there = bounds + (answer.slope[lanes] * (others - states)).sum(axis=1)
        excess = self._excess(level, members, states, values, bounds)
        is_solved = answer.solved[lanes] == Verdict.SOLVED  # a bounded lane may lie below, or be infeasible
        errors = np.where(is_solved, np.abs(np.nan_to_num(excess, nan=1.0)), np.fmax(excess, 0))
        errors = np.fmax(errors, self._excess(level, members, others, values, cuts_there))
        self.include(Verification(len(lanes), float(errors.max())))
        if errors.max() > DISAGREEMENT * gap and level not in self._warned:
            self._warned.add(level)
            worst = int(errors.argmax())
            node = level.nodes[members[worst]]
            lane = self._backends[level, only_active].robust(members[worst], states[worst], values[worst])
            warnings.warn(
                f"VERIFICATION FAILED at node {node.name}: a value or its cut is off by "
                f"{errors[worst]:.2g} of what HiGHS finds, so do not trust this run. "
                + write_lp(node, level.family, lane),
                JaxmspWarning,
                stacklevel=2,
            )

    def include(self, more: Verification) -> None:
        self.summary = Verification(self.summary.checked + more.checked, max(self.summary.max_error, more.max_error))

    def _others(self, level: Level, states: Floats) -> Floats:
        """States from the level's last check, shaken a little in case they are the same ones."""
        earlier = self._other_states.get(level, states)
        self._other_states[level] = states
        return earlier[self._rng.integers(len(earlier), size=len(states))] * self._rng.uniform(0.9, 1, states.shape)

    def _excess(self, level: Level, members: Ints, states: Floats, values: Floats, claims: Floats) -> Floats:
        """By how much each claimed value lies above HiGHS's, relatively; NaN where HiGHS finds none.

        A warm start may hold a cut that selection has dropped since. So a claim is right anywhere between the value
        under the active cuts and that under all.
        """
        true = self._true_values(level, only_active, members, states, values)
        high = np.flatnonzero(claims > true + LANE_GAP * np.abs(true))
        if len(high):
            highest = self._true_values(level, _all_valid, members[high], states[high], values[high])
            true[high] = np.fmax(true[high], np.minimum(highest, claims[high]))
        cost = level.family.scaling.cost
        return cost * (claims - true) / np.maximum(1, np.abs(cost * true + level.family.side_cost(states, values)[0]))

    def _true_values(self, level: Level, rows_of: RowChoice, members: Ints, states: Floats, values: Floats) -> Floats:
        if (level, rows_of) not in self._backends:
            self._backends[level, rows_of] = HighsBackend(level.family, level.costs_to_go, rows_of, crew=self._crew)
        packed = self._backends[level, rows_of].solve(members, states, values, level.family.accuracy(LANE_GAP))
        true = level.family.shape.unpack(packed)
        return np.where(true.solved == Verdict.SOLVED, true.cost + true.point[:, -1], np.nan)


def _all_valid(cost_to_go: Cuts, loaded: Ints) -> Ints:
    return np.arange(cost_to_go.bounded, len(cost_to_go.rows))
