"""The fixed signals of each node: those of its floors, and its *outposts*, which surround the signals of most paths."""

from __future__ import annotations

import numpy as np

from jaxmsp.model.program import Floats
from jaxmsp.model.ranges import state_box
from jaxmsp.model.signals import Signals
from jaxmsp.stages.saddle.floors import Floors, derive_floors
from jaxmsp.stages.saddle.solver import price_range
from jaxmsp.stages.saddle.stages import SaddleStages

DEVIATIONS = 3.5  # from the usual price states to an outpost, along each of their principal axes


def add_floors(stages: SaddleStages) -> dict[int, Floats]:
    """Give every cost-to-go a value at each signal that can be reached.

    Returns each leader's outposts, as full states with NaN for the decided ones.
    """
    signals, problem, floors = stages.signals, stages.problem, derive_floors(stages.signals)
    outposts = {}
    for leader in np.flatnonzero(problem.depths >= 0).tolist():
        if problem.is_last(leader):
            continue
        anchored = signals.of(_certain(signals, leader, floors.anchors[[leader]]))
        heights = floors.heights[signals.lists[leader]][signals.possible(leader)]
        for height, signal in zip(heights, anchored):
            stages.costs_to_go[leader].add_floor(np.concatenate([[height], np.zeros(signals.slopes.start), -signal]))
        _limit_slopes(stages, leader, floors)
        outposts[leader] = _certain(signals, leader, _far_prices(stages, leader))
    return outposts


def _certain(signals: Signals, leader: int, prices: Floats) -> Floats:
    """A full state for each row of price states, and each node of the list that the policy may be certain of."""
    members = signals.possible(leader)
    states = np.zeros((len(members) * len(prices), len(signals.initial)))
    states[:, : signals.source] = np.nan
    states[:, signals.price_states] = np.tile(prices, (len(members), 1))
    if signals.given.hidden:
        states[:, signals.source] = leader + 1
        states[:, signals.belief] = np.eye(signals.widest)[members.repeat(len(prices))]
    return states


def _limit_slopes(stages: SaddleStages, leader: int, floors: Floors) -> None:
    """As rows among the feasibility cuts, so that a saved policy keeps them."""
    signals, family = stages.signals, stages.solver(leader).family
    limits, numbers = np.zeros((2, signals.widest, len(signals.price_states))), signals.lists[leader]
    limits[:, : len(numbers)] = np.array(floors.slopes)[:, numbers]
    units = np.eye(signals.slopes.stop)[signals.slopes.start + signals.widest - 1 :]
    for sign, ends in zip((-1, 1), limits):
        for unit, end in zip(units, ends.ravel()):
            if np.isfinite(end):
                stages.costs_to_go[leader].exclude(
                    end * unit, 0.0, sign * unit / family.scaling.columns[family.outgoing]
                )


def _far_prices(stages: SaddleStages, leader: int) -> Floats:
    signals, node = stages.signals, stages.signals.given.nodes[leader]
    if node.program.prices is None or not len(signals.price_states):
        return np.empty((1, 0))
    usual = signals.usual[leader][:, node.program.prices.outgoing]
    centre = usual.mean(axis=0)
    _, lengths, axes = np.linalg.svd((usual - centre) / np.sqrt(len(usual)), full_matrices=False)
    steps = DEVIATIONS * lengths[:, None] * axes
    declared = (end[signals.price_states] for end in state_box(node))
    far = np.clip(centre + np.vstack([steps, -steps]), *declared)
    return np.unique(np.clip(far, *price_range(signals, stages.costs_to_go[leader])), axis=0)
