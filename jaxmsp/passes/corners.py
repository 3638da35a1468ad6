"""A proof of the policy's cost on a graph without cycles, where each node passes on one bounded state.

Between two corners of a node's cuts its residual is a convex function less a linear one, so it is largest at a corner.
The largest residuals of the nodes along a path limit the policy's gap, under any risk measure. Cuts at the corners
lower them, and make the policy as good after rare outcomes as after likely ones.
"""

from __future__ import annotations

import numpy as np

from jaxmsp.model.program import Floats, Ints
from jaxmsp.passes.line import is_line
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.rise import kinks
from jaxmsp.passes.sweeps import Sweeps
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp_kernels.core.tolerances import IMPROVEMENT
from jaxmsp_kernels.passes.steps import Minorants

MOST_CORNERS, FEWEST_CORNERS = 256, 16  # of a node
LAYER_CORNERS = 2048  # about as many states as sampled passes cut at, at one depth, before their bound settles
MOST_ROUNDS = 20


class Corners:
    def __init__(self, passes: Passes, sweeps: Sweeps) -> None:
        self._passes, self._sweeps, self._cuts = passes, sweeps, passes.stages.costs_to_go

    @staticmethod
    def if_they_pay(passes: Passes) -> Corners | None:
        """None unless the model is of the right kind, and the proof no slower than sampling."""
        problem = passes.stages.problem
        if problem.cycles or problem.has_integers or problem.is_saddle:
            return None
        if any(c.parts or c.states > 1 for c in passes.stages.costs_to_go):
            return None
        sweeps = Sweeps(passes)
        is_narrow = all(len(layer) * FEWEST_CORNERS <= LAYER_CORNERS for layer in sweeps.layers)
        return Corners(passes, sweeps) if is_narrow and is_line(sweeps) else None

    def sweep(self, wanted: float) -> float:
        """Cut at the corners, from the last nodes back, as far as it takes for a gap of `wanted`.

        Returns the most by which the policy then costs more than the root's lanes say. It may be infinite.
        """
        sweeps, excess = self._sweeps, np.zeros(len(self._cuts))
        for layer in sweeps.layers:
            residuals = self._refine(layer, wanted / len(sweeps.layers))
            if np.isinf(residuals).any():
                return np.inf
            excess[layer] = residuals + sweeps.passed_on(layer, excess, np.max)
        return max(float(sweeps.passed_on(self._passes.root.nodes, excess, np.max)[0]), 0.0)

    def _refine(self, layer: Ints, allowed: float) -> Floats:
        """Cut at the corners where the residual is more than `allowed`. Returns the largest that each node keeps."""
        most = min(MOST_CORNERS, LAYER_CORNERS // len(layer))
        values: dict[int, dict[float, float]] = {node: {} for node in layer.tolist()}  # no cut here changes them
        for rounds_left in range(MOST_ROUNDS, -1, -1):
            corners = {node: kinks(self._cuts[node].functions(), self._sweeps.box(node)).tolist() for node in values}
            new = [(node, state) for node, own in corners.items() for state in own if state not in values[node]]
            if not new:
                break
            trial = TrialPoints(np.array([node for node, _ in new]), np.array([[state] for _, state in new]))
            has_room = np.array([rounds_left > 0 and len(corners[node]) < most for node, _ in new])
            for (node, state), value in zip(new, self._evaluate(trial, np.where(has_room, allowed, np.inf))):
                values[node][state] = value
        largest = [
            (np.array([values[node][state] for state in own]) - self._cuts[node].values(np.c_[own])).max()
            for node, own in corners.items()
        ]
        return np.array(largest)

    def _evaluate(self, trial: TrialPoints, allowed: Floats) -> Floats:
        """The cost of deciding well after each point. Those where it is more than `allowed` above the cuts get one."""
        passes, believed = self._passes, np.empty(len(trial.nodes))
        branches, lanes = passes.expand(trial)
        is_known = lanes.feasible & np.isfinite(lanes.bound)
        values = passes.weighing.average(trial, branches, np.where(is_known, lanes.cost + lanes.cost_to_go, 0.0))
        for node, own in trial.by_node().items():
            believed[own] = self._cuts[node].values(trial.states[own])
        is_unknown = branches.totals(~is_known * 1) > 0
        residuals = np.where(is_unknown, np.inf, values - believed)
        if (is_open := residuals > allowed + IMPROVEMENT * np.abs(values)).any():
            chosen, own = trial.only(is_open), is_open[branches.parents]
            minorants = Minorants(lanes.feasible[own], lanes.bound[own], lanes.slope[own])
            passes.cut(chosen, passes.cases.branches(chosen.nodes), minorants)
        return np.where(is_unknown, np.inf, values)
