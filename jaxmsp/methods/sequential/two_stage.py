"""A problem as two-stage stochastic decomposition sees it: one decision, then one random LP with shared duals."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.model.noise import Table
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats
from jaxmsp.stages.duals.table import shares_duals
from jaxmsp.stages.proximal.solver import Proximal, ProximalStep
from jaxmsp.stages.proximal.term import ProximalTerm
from jaxmsp.stages.solver import Solved
from jaxmsp.stages.stages import Stages

EXTRA_CUTS = 3  # beside one for each state: the most that a vertex needs, the incumbent's, and the newest


def two_nodes(problem: Problem, name: str) -> tuple[int, int]:
    """The first node and the second. Any other problem is refused."""
    second = np.flatnonzero(problem.depths == 1).tolist()
    if not second:
        reason, fits = "needs two stages, and this model has one", "sddp"
    elif not problem.ends_by_second_stage:
        reason, fits = "takes two stages, and this model has more", "sddp" if problem.cycles else "sdlp, msd or sddp"
    elif not problem.has_certain_start:
        reason, fits = "seeks one first decision, and this model's first stage is random", "sddp"
    elif len(second) > 1:
        reason, fits = f"takes one node in the second stage, and this model has {len(second):,}", "msd or sddp"
    elif not shares_duals(problem.nodes[second[0]].program):
        reason = (
            f"uses each dual for every outcome, which fails at node {problem.nodes[second[0]].name}: "
            "a cost or a coefficient of its own variables is random"
        )
        fits = "sddp"
    else:
        return problem.first_nodes[0], second[0]
    raise InputError(f"The {name} method {reason}. Use --method {fits}.")


class TwoStage:
    def __init__(self, stages: Stages, first: int, second: int) -> None:
        self.stages, self.first, self.second = stages, first, second
        problem, head = stages.problem, stages.problem.nodes[first]
        self.program, self.noise = problem.nodes[second].program, problem.nodes[second].noise
        self.states = len(head.program.states)
        self.most_cuts = self.states + EXTRA_CUTS
        self.first_outcome, first_mass = head.noise.outcomes()
        self.first_weight = problem.first[first] * float(first_mass[0])
        tables = [block for block in self.noise.blocks if isinstance(block, Table)]
        self.second_weight = head.successors[second] * math.prod(table.probabilities.sum() for table in tables)
        self.family = stages.solver(first).family
        self.proximal = Proximal(stages.solver(first), room=max(self.most_cuts, 16))
        self._first_values = stages.values(first, self.first_outcome)

    def master(self, cuts: Sequence[Floats], terms: Sequence[ProximalTerm]) -> ProximalStep:
        """A proximal problem of the first stage for each row of the arguments."""
        states, values = (np.tile(row, (len(cuts), 1)) for row in (self.stages.problem.initial, self._first_values))
        return self.proximal.solve(states, values, cuts, terms)

    def recourse(self, states: Floats, outcomes: Floats) -> tuple[Solved, Floats]:
        """The second stage's lanes, and their duals."""
        solver = self.stages.solver(self.second)
        solved = self.stages.bound(self.second, states, outcomes, details=True)
        return solved, solver.duals(solved)
