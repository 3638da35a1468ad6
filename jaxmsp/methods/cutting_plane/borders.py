"""Which stages each team owns. The work is judged by counts, never by a clock, so every host draws the same borders."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from jaxmsp.model.program import Floats
from jaxmsp.passes.passes import Passes

STANDING_IN = 4  # times the work of a kernel, where HiGHS solves a stage that is too rare to compile one for
FEWEST_ROUNDS = 2  # between two reviews, and at least a quarter of those so far
WORTH_MOVING = 0.95  # of the busiest team's work; a move costs about one forward pass


class Borders:
    """Linear stages keep their first borders. MILPs gather wherever the cheaper cuts have stalled, which is mostly in
    the last stages at first, so with integers the borders follow them."""

    def __init__(self, passes: Passes, teams: int) -> None:
        self.stretches = _even(_expected_work(passes), teams)  # the depths of each team
        self._milps = np.zeros(len(passes.stages.solvers))  # at each depth, since the last review
        self._rounds = self._reviewed_at = 0

    def note(self, milps: Floats) -> None:
        """Those of one round, at each depth."""
        self._milps += milps
        self._rounds += 1

    def review(self) -> bool:
        """Move the borders if that is due and pays. Did they move?"""
        if self._rounds - self._reviewed_at < max(FEWEST_ROUNDS, self._rounds / 4):
            return False
        work, self._milps, self._reviewed_at = self._milps, np.zeros(len(self._milps)), self._rounds
        proposed = _even(work, len(self.stretches))
        now, then = (max(work[stretch].sum() for stretch in each) for each in (self.stretches, proposed))
        if then >= WORTH_MOVING * now:
            return False
        self.stretches = proposed
        return True


def _expected_work(passes: Passes) -> Floats:
    """At each depth: a stage's rows times the branches that lead to it."""
    stages = passes.stages
    branches = np.zeros(len(stages.solvers) + 1)
    np.maximum.at(branches, stages.solver_of + 1, passes.cases.degrees[:-1])
    dearness = [1 if solver.backend_name == solver.best_backend else STANDING_IN for solver in stages.solvers]
    spread = 1 - 1 / np.arange(1, len(branches))  # early states are still alike, so their warm starts are better
    return branches[:-1] * [solver.basis_size for solver in stages.solvers] * dearness * spread


def _even(work: Floats, teams: int) -> list[range]:
    """Stretches with about equal shares of the work."""
    so_far, borders = np.cumsum(work), [1]  # the first stage has no backward step, so it is never a team's only one
    for team in range(1, teams):
        nearest = 1 + int(np.abs(so_far - so_far[-1] * team / teams).argmin())
        borders.append(min(max(nearest, borders[-1] + 1), len(work) - teams + team))
    return [range(*ends) for ends in pairwise((0, *borders[1:], len(work)))]
