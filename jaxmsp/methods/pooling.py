"""MSD's histories as one policy, with one cost-to-go for each node of the graph.

Each history has frequencies of its own, so the minorants of two histories bound different functions and cannot be
mixed. One backward sweep makes new ones, at the histories' trial states and under their pooled frequencies.
"""

from __future__ import annotations

from collections import Counter, defaultdict

import numpy as np

from jaxmsp.methods.histories import Branch, History
from jaxmsp.methods.path_learning import PathLearner
from jaxmsp.model.program import Floats

POINTS = 256  # of a node
LANES = 512  # solved for each successor of a node; the argmax bounds the other pairs of a state and an outcome


def pool_histories(learner: PathLearner, histories: dict[int, list[History]]) -> None:
    """Set the policy's future at each node. `histories` has the most visited first."""
    for node in filter(learner.successors.__getitem__, learner.last_to_first):
        affine = learner.new_future(node).affine
        if node in histories:
            states, counts = _trial_states(histories[node]), Counter[Branch]()
            for history in histories[node]:
                counts.update(history.counts)
            weights: dict[int, dict[int, float]] = defaultdict(dict)
            for (successor, observation), count in counts.items():
                weights[successor][observation] = learner.discounts[node] * count / counts.total()
            parts = [_support(learner, successor, states, shares) for successor, shares in weights.items()]
            heights, slopes = (np.sum(part, axis=0) for part in zip(*parts))
            made = np.column_stack([heights - (slopes * states).sum(axis=1), slopes])
            affine = np.concatenate([affine, made])
        learner.publish_future(node, affine)


def _trial_states(histories: list[History]) -> Floats:
    """The incumbents of the most visited histories, and the states where their minorants were made."""
    incumbents = [history.incumbent.state[None] for history in histories[: POINTS // 2] if history.incumbent]
    states = np.concatenate([*incumbents, *(history.future.points for history in histories[:POINTS])])
    return states[np.sort(np.unique(states, axis=0, return_index=True)[1])[:POINTS]]


def _support(learner: PathLearner, node: int, states: Floats, shares: dict[int, float]) -> tuple[Floats, Floats]:
    """Minorants of the node's weighted value at these incoming states, under the policy's future there."""
    observed = np.array(list(shares))
    table = learner.tables[node].without_duals(room=max(LANES, len(observed)))
    each = min(max(LANES // len(observed), 1), len(states))  # states for each observation
    observations = observed.repeat(each)
    lanes = states[np.arange(len(observations)) % len(states)]
    members = np.full(len(lanes), learner.stages.member_of[node])
    solved = learner.stages.ladder(node).solve(members, lanes, table.values[observations], details=True)
    table.add(lanes, observations, solved)
    weights = np.zeros(len(table.counts))
    weights[observed] = list(shares.values())
    return table.support(states, weights)
