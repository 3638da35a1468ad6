"""A finite problem's branchings as flat arrays, so that a pass handles all nodes of a depth at once.

A *case* is a node with one of its outcomes. A *branch* leads from a node, or from the root, to a case.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.sampling import Choices
from jaxmsp.stages.duals.bunching import Bunching
from jaxmsp.stages.solver import Batch, Solved, StageSolver
from jaxmsp.stages.stages import Stages
from jaxmsp_kernels.passes.steps import Branches

MOST_LISTED = 20_000  # a last node with more outcomes is bunched, where only their mean matters


class Cases:
    def __init__(self, stages: Stages, averaged: bool) -> None:
        """`averaged` allows one case to stand for the mean of all a last node's outcomes."""
        self.stages, problem = stages, stages.problem
        self.root = len(problem.nodes)
        self.bunchings: dict[int, Bunching] = {}
        self._outcomes: dict[int, Floats] = {}
        tables: dict[StageSolver, list[Floats]] = defaultdict(list)
        filled: dict[StageSolver, int] = defaultdict(int)
        rows, masses = [], []
        for number, node in enumerate(problem.nodes):
            solver = stages.solver(number)
            if problem.depths[number] < 0:
                outcomes, probabilities = np.empty((0, node.noise.size)), np.empty(0)
            elif averaged and node.noise.count > MOST_LISTED and problem.is_last(number) and not node.program.integers:
                self.bunchings[number] = Bunching(stages, number)
                outcomes, probabilities = node.noise.outcomes(0, 1)[0], np.ones(1)
            else:
                outcomes, probabilities = _in_order(*node.noise.outcomes())
            self._outcomes[number] = outcomes
            tables[solver].append(stages.values(number, outcomes))
            rows.append(filled[solver] + np.arange(len(outcomes)))
            masses.append(probabilities)
            filled[solver] += len(outcomes)
        self._tables = {solver.nodes[0].name: np.concatenate(parts) for solver, parts in tables.items()}
        self.rows, counts = np.concatenate(rows), np.array([len(part) for part in rows])
        self.first_case = np.append(0, np.cumsum(counts))
        self.nodes = np.repeat(np.arange(self.root), counts)

        edges = problem.weights
        self._cases = ranges(self.first_case[edges.indices], counts[edges.indices])
        self._weights = np.repeat(edges.data, counts[edges.indices]) * np.concatenate(masses)[self._cases]
        self._starts = np.append(0, np.cumsum(counts[edges.indices]))[edges.indptr]
        self.degrees = np.diff(self._starts)  # the number of branches of each node, and of the root
        self.choices = Choices(self._starts, self._cases, self._weights)

    def twin(self, stages: Stages) -> Cases:
        """The same cases, none of them bunched, on a twin of the stages."""
        twin = copy(self)
        twin.stages = stages
        return twin

    def branches(self, nodes: Ints) -> Branches:
        counts = self.degrees[nodes]
        chosen = ranges(self._starts[nodes], counts)
        starts = np.concatenate([[0], np.cumsum(counts)])
        return Branches(np.repeat(np.arange(len(nodes)), counts), self._cases[chosen], self._weights[chosen], starts)

    def outcome(self, case: int) -> Floats:
        """For a bunched node, the outcome that made it infeasible."""
        node = self.nodes[case]
        if node in self.bunchings:
            return self.bunchings[node].last_infeasible
        return self._outcomes[node][case - self.first_case[node]]

    def outcomes_after(self, node: int) -> list[Floats]:
        """The outcomes of each successor, in the order of the node's branches."""
        edges = self.stages.problem.weights
        return [self._outcomes[after] for after in edges.indices[edges.indptr[node] : edges.indptr[node + 1]].tolist()]

    def table(self, solver: StageSolver) -> Floats:
        """The values of the level's cases. `rows` gives each one's place."""
        return self._tables[solver.nodes[0].name]

    def values(self, solver: StageSolver, cases: Any) -> Floats:
        return self.table(solver).take(self.rows[cases], axis=0)

    def batch(self, solver: StageSolver, cases: Ints, states: Floats) -> Batch:
        """The lanes of cases whose nodes are all on `solver`."""
        return Batch(self.stages.member_of[self.nodes[cases]], states, self.values(solver, cases))

    def is_bunched(self, cases: Ints) -> bool:
        return bool(self.bunchings) and any(node in self.bunchings for node in self.nodes[cases].tolist())

    def solve(self, solve: Callable[[Batch], Solved], cases: Ints, batch: Batch) -> Solved:
        """What `solve` makes of these cases' `batch`. A bunched case gets the mean of its node's outcomes."""
        if not self.is_bunched(cases):
            return solve(batch)
        batch = batch._replace(details=False)
        lanes = [
            self.bunchings[node].mean(batch.states[lane]) if node in self.bunchings else solve(batch.only([lane]))
            for lane, node in enumerate(self.nodes[cases].tolist())
        ]
        return Solved(*map(np.concatenate, zip(*lanes)))


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The ranges of these starts and lengths, one after another."""
    ends = np.cumsum(counts)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + counts, counts)


def _in_order(outcomes: Floats, probabilities: Floats) -> tuple[Floats, Floats]:
    """Like outcomes side by side, so that each lane is a good start for the next.

    Saved policies with a cut for each outcome number their parts in this order, so it must not change.
    """
    order = np.argsort(outcomes.sum(axis=1), kind="stable")
    return outcomes[order], probabilities[order]
