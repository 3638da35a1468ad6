"""How far ahead a graph with cycles must be followed before a stalled bound means anything.

Sampled paths end by chance or are cut short, so costs that begin late can stay unseen for any number of passes.
A *long pass* follows paths to the horizon, whatever the discount.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.training.stopping import STALLED, Stop
from jaxmsp_kernels.core.tolerances import NOISE

WEIGHT_BEYOND = STALLED.tolerance / 10  # of all that follows the horizon, so that one long pass can be enough
FARTHEST = 100_000  # steps of a long pass
FIRST_STALL = 5  # iterations without progress, after which a long pass is worth its cost
FUTILE_ITERATIONS = 100  # for a run whose horizon is out of reach
STEPS_BETWEEN_CHECKS = 256  # of the deadline


class Horizon:
    def __init__(self, passes: Passes) -> None:
        self._passes = passes
        self._bounds: list[float] = []  # before each pass
        self._last_long_pass = -STALLED.iterations

    @cached_property
    def steps(self) -> int | None:
        """The steps after which paths weigh next to nothing; None if that is beyond `FARTHEST`.

        The weight of lasting n steps is the risk of a cost of 1 at step n, since a risk measure may favour the
        branches that stay in a cycle.
        """
        passes, cases, problem = self._passes, self._passes.cases, self._passes.stages.problem
        edges, lasting = problem.weights, np.ones(cases.root + 1)
        parents = np.repeat(np.arange(cases.root + 1), np.diff(edges.indptr))
        first_successors = edges.indices[edges.indptr[parents]]
        reached = np.append(problem.depths >= 0, True)
        for step in range(FARTHEST):
            if step % STEPS_BETWEEN_CHECKS == 0:
                passes.stages.context.deadline.check()
            longer = edges @ lasting
            uneven = np.abs(lasting[edges.indices] - lasting[first_successors]) > NOISE
            if uneven.any():  # elsewhere every risk measure is the mean
                nodes = np.unique(parents[uneven & reached[parents]])
                if len(nodes):
                    trial, branches = TrialPoints(nodes, np.empty((len(nodes), 0))), cases.branches(nodes)
                    longer[nodes] = passes.weighing.average(trial, branches, lasting[cases.nodes[branches.cases]])
            if longer[cases.root] <= WEIGHT_BEYOND:
                return step + 1
            if (lasting - longer)[reached].max() * (FARTHEST - step) < longer[cases.root] - WEIGHT_BEYOND:
                return None  # no later step loses more weight than this one
            lasting = longer
        return None

    def next_pass(self, bound: float) -> int | None:
        """Take note of the bound. If the next pass is to be a long one, return its steps."""
        self._bounds.append(bound)
        done = len(self._bounds)
        if done <= FIRST_STALL or done - self._last_long_pass < max(STALLED.iterations, done // 4):
            return None
        if not bound - self._bounds[-1 - FIRST_STALL] <= STALLED.tolerance * abs(bound):
            return None
        self._last_long_pass = done
        return self.steps

    def judge(self, stall: Stop | None) -> Stop | None:
        """What becomes of a stalled bound's verdict. It stands only if a long pass has just failed to move it."""
        done = len(self._bounds)
        if stall is None and done < FUTILE_ITERATIONS:
            return None
        if self.steps is None:
            return Stop(
                "stopped",
                f"Paths through a cycle keep their weight for more than {FARTHEST:,} steps, so the run cannot converge "
                "and its bound may be far from the optimum. Either the discount is too slight, or the risk measure "
                "puts its weight on staying in the cycle, and then the cost may be infinite. Discount the cycle more, "
                "or give --iterations or --time-limit to train on.",
            )
        return stall if self._last_long_pass == done else None
