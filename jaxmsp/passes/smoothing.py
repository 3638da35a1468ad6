"""Trial states that are drawn towards earlier ones, as the in-out rule of cutting planes does it.

A young policy runs to wherever its cuts promise too much, so its states scatter around those of a good policy. The mean
of a few near states has less of that scatter, and a cut there lifts the bound more. A cut holds wherever it is made.
"""

from __future__ import annotations

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.model.program import Floats
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints

NEIGHBOURS, RECENT = 12, 192  # the nearest so many, among a node's latest so many states
FEWEST = 24  # states. The first ones do not scatter around a good policy's: they all err to one side
UNMOVED = 0.25  # the share of the paths whose own states get cuts. Without them the policy would stay poor at extremes


def smoothed(passes: Passes, trial: TrialPoints, pull: float) -> TrialPoints:
    """Each state, moved this share of the way to the mean of its neighbours. Those of the first paths stay, and so of
    all scouts. So do those of a node with feasibility cuts, since a moved state could hide a failure."""
    count, states = len(trial.nodes), trial.states.copy()
    unmoved = max(int(UNMOVED * count), passes.compass.scouts(count), 1)
    for node, entries in trial.by_node().items():
        cost_to_go, moving = passes.stages.costs_to_go[node], entries[entries >= unmoved]
        if len(moving) and len(cost_to_go.points) >= FEWEST and not cost_to_go.origins:
            states[moving] += pull * (_mean_of_neighbours(cost_to_go, states[moving]) - states[moving])
    return TrialPoints(trial.nodes, states)


def _mean_of_neighbours(cost_to_go: Cuts, states: Floats) -> Floats:
    """Distances are in money, by the usual slope in each state, so that units do not matter."""
    earlier = cost_to_go.points.array[-RECENT:]
    slopes = np.abs(cost_to_go.rows.array[-NEIGHBOURS:, : cost_to_go.states]).mean(axis=0)
    offsets = slopes * (earlier - earlier[-1])
    distances = (offsets * offsets).sum(axis=1) - 2 * (slopes * (states - earlier[-1])) @ offsets.T
    return earlier[distances.argpartition(NEIGHBOURS - 1, axis=1)[:, :NEIGHBOURS]].mean(axis=1)
