"""A trained policy."""

from __future__ import annotations

from jaxmsp.model.problem import Problem
from jaxmsp.policy.estimate import Estimate
from jaxmsp.policy.following import Follower
from jaxmsp.policy.paths import sampled
from jaxmsp.stage.stages import Stages


class Policy:
    def __init__(self, problem: Problem, stages: Stages) -> None:
        """`problem` is the model as given; `stages` may have been trained on a sample of it."""
        self._problem, self._stages = problem, stages

    def estimate(self, paths: int, seed: int = 0) -> Estimate:
        """The mean total on fresh paths, in the model's own sense; infinite if a path is infeasible."""
        follower, batches = Follower(self._stages), sampled(self._problem, paths, seed)
        estimate = Estimate.of_batches(self._problem.sign * follower.totals(batch) for batch in batches)
        follower.warn_of_untrained_nodes()
        return estimate
