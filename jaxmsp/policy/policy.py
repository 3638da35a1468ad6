"""A trained policy."""

from __future__ import annotations

import numpy as np

from jaxmsp.model.problem import Problem
from jaxmsp.policy.estimate import Estimate
from jaxmsp.stage.stages import Stages


class Policy:
    def __init__(self, problem: Problem, stages: Stages) -> None:
        """`problem` is the model as given; `stages` may have been trained on a sample of it."""
        self._problem, self._stages = problem, stages

    def estimate(self, paths: int, seed: int = 0) -> Estimate:
        """The mean cost on fresh paths of a chain, in the model's own sense; infinite if a path is infeasible."""
        problem, rng = self._problem, np.random.default_rng([seed, 2])
        successors, states, costs, discount = problem.first, np.tile(problem.initial, (paths, 1)), np.zeros(paths), 1.0
        while successors and discount > 1e-9:
            ((node, weight),) = successors.items()
            solved = self._stages.solve(node, states, problem.nodes[node].noise.draw(rng, paths))
            discount *= weight
            costs += np.where(solved.feasible, discount * solved.cost, np.inf)
            successors, states = problem.nodes[node].successors, solved.outgoing
        return Estimate.of(problem.sign * costs)
