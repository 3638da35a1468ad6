"""Where the branches' own probabilities would lead too few paths: to rare outcomes, and to those that risk weighs."""

from __future__ import annotations

import numpy as np

from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.sampling import Choices
from jaxmsp.stages.cases import Cases, ranges

RARE = 0.25  # of the weight that a branch would have if all after its node were alike
SCOUTS, AVERSE_SCOUTS = 0.25, 0.5  # shares of a pass's paths: where some branch is rare, and under risk
LEANING = 0.75  # under risk, the share of a scout's draws that follow the measure's weights


class Compass:
    """It leads the *scouts* among a forward pass's paths. Every branch keeps a chance, so the pass still converges."""

    def __init__(self, cases: Cases, is_averse: bool) -> None:
        self._branches = branches = cases.branches(np.arange(cases.root + 1))
        self._degrees, self._is_averse = cases.degrees, is_averse
        self._leaning = self._shares(branches.weights)
        has_rare = (self._leaning * cases.degrees[branches.parents] < RARE).any()
        self._share = AVERSE_SCOUTS if is_averse else SCOUTS if has_rare else 0.0
        self._evened = self._shares(np.sqrt(branches.weights))

    def scouts(self, paths: int) -> int:
        return min(int(np.ceil(self._share * paths)), paths // 2)

    def note(self, nodes: Ints, weights: Floats) -> None:
        """Take note of the weights that the risk measure has just given the branches after these nodes."""
        if self._is_averse:
            places = ranges(self._branches.starts[nodes], self._degrees[nodes])
            self._leaning[places] = (self._leaning[places] + weights) / 2

    def choices(self) -> Choices:
        leaning = LEANING * self._is_averse
        chances = leaning * self._shares(self._leaning) + (1 - leaning) * self._evened
        return Choices(self._branches.starts, self._branches.cases, chances)

    def _shares(self, weights: Floats) -> Floats:
        return weights / np.bincount(self._branches.parents, weights)[self._branches.parents]
