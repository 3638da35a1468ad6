"""Solving a sample of the lanes again, with a HiGHS of their own."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxmsp_kernels.answers import Answer
from jaxmsp_kernels.certificates import EXACT

from jaxmsp.errors import JaxmspWarning
from jaxmsp.model.program import Floats, Ints
from jaxmsp.stage.careful import Verdict
from jaxmsp.stage.highs_rung import HighsRung

if TYPE_CHECKING:
    from jaxmsp.stage.ladder import Ladder

DISAGREEMENT = 10  # times the accuracy that the lane was solved to


@dataclass(frozen=True)
class Verification:
    checked: int
    max_error: float  # relative to max(1, |value|)


class Verifier:
    """It has its own random stream, so a run is the same with and without it."""

    def __init__(self, share: float) -> None:
        self._share, self._rng = share, np.random.default_rng(0)
        self._rungs: dict[Ladder, HighsRung] = {}
        self._other_states: dict[Ladder, Floats] = {}
        self._warned: set[Ladder] = set()
        self.summary = Verification(0, 0.0)

    def check(self, ladder: Ladder, members: Ints, states: Floats, values: Floats, answer: Answer, gap: float) -> None:
        """Compare the values, and see that each lane's cut lies below the true value at another state."""
        lanes = np.flatnonzero((self._rng.random(len(members)) < self._share) & (answer.solved == Verdict.SOLVED))
        if len(lanes) == 0:
            return
        members, states, values, family = members[lanes], states[lanes], values[lanes], ladder.family
        others = self._others(ladder, states)
        cut_there = answer.bound[lanes] + (answer.slope[lanes] * (others - states)).sum(axis=1)
        here, there = (self._true_values(ladder, members, points, values) for points in (states, others))
        unit = 1 / family.scaling.cost
        sizes = [
            np.maximum(unit, np.abs(np.nan_to_num(true) + family.side_cost(points, values)[0] * unit))
            for true, points in ((here, states), (there, others))
        ]
        errors = np.fmax(np.abs(answer.bound[lanes] - here) / sizes[0], (cut_there - there) / sizes[1])
        errors = np.where(np.isnan(here), 1.0, errors)
        self.summary = Verification(self.summary.checked + len(lanes), max(self.summary.max_error, float(errors.max())))
        if errors.max() > DISAGREEMENT * gap and ladder not in self._warned:
            self._warned.add(ladder)
            worst = int(errors.argmax())
            warnings.warn(
                f"VERIFICATION FAILED at node {ladder.nodes[members[worst]].name}: a value or its cut is off by "
                f"{errors[worst]:.2g} of what HiGHS finds, so do not trust this run. "
                + ladder.write_lp(members[worst], states[worst], values[worst]),
                JaxmspWarning,
                stacklevel=2,
            )

    def _others(self, ladder: Ladder, states: Floats) -> Floats:
        """States from the ladder's last check, shaken a little in case they are the same ones."""
        earlier = self._other_states.get(ladder, states)
        self._other_states[ladder] = states
        return earlier[self._rng.integers(len(earlier), size=len(states))] * self._rng.uniform(0.9, 1, states.shape)

    def _true_values(self, ladder: Ladder, members: Ints, states: Floats, values: Floats) -> Floats:
        """The objective of HiGHS's point; NaN where it finds none."""
        if ladder not in self._rungs:
            self._rungs[ladder] = HighsRung(ladder.family, ladder.futures)
        true = ladder.family.shape.unpack(self._rungs[ladder].solve(members, states, values, ladder.accuracy(EXACT)))
        return np.where(true.solved == Verdict.SOLVED, true.cost + true.point[:, -1], np.nan)
