"""MSD's histories as one policy, with one cost-to-go for each node of the graph.

Each history has frequencies of its own, so the minorants of two histories bound different functions and cannot be
mixed. Backward sweeps make new ones under their pooled frequencies, at the histories' trial states. The policy has no
proximal term to keep it near those, so each sweep adds the states that the one before it chose.
"""

from __future__ import annotations

from collections import Counter, defaultdict

import numpy as np

from jaxmsp.cost_to_go.affine import through
from jaxmsp.methods.sequential.histories import Branch, History, by_node
from jaxmsp.methods.sequential.path_learning import PathLearner
from jaxmsp.model.program import Floats
from jaxmsp.stages.solver import DETAILS

SWEEPS = 5
FIRST_POINTS, NEW_POINTS = 96, 32  # of a node: from its histories, and from each sweep
LANES = 256  # solved for each edge in a sweep; the argmax bounds the other pairs of a state and an outcome
DIGITS = 6  # scaled states that agree to so many decimals are one


class Pooling:
    def __init__(self, learner: PathLearner, tree: History) -> None:
        self._learner, histories = learner, by_node(tree)
        self._weights = {node: self._pooled(own) for node, own in (histories | {tree.node: [tree]}).items()}
        self._points = {
            node: self._distinct(node, _trial_states(own))[:FIRST_POINTS] for node, own in histories.items()
        }
        self._affine = {node: learner.new_cost_to_go(node).affine for node in learner.last_to_first}
        self._chosen: dict[int, list[Floats]] = defaultdict(list)  # the outgoing states of this sweep's lanes

    def publish(self) -> None:
        """Set the policy's cost-to-go at each node."""
        for _ in range(SWEEPS):
            self._sweep()
            if self._learner.task.context.deadline.overdue() or not self._extend_points():
                break

    def _sweep(self) -> None:
        learner = self._learner
        for node in filter(learner.successors.__getitem__, learner.last_to_first):
            if node in self._points:
                states = self._points[node]
                parts = [self._support(successor, states, shares) for successor, shares in self._weights[node].items()]
                heights, slopes = (np.sum(part, axis=0) for part in zip(*parts))
                self._affine[node] = np.concatenate([self._affine[node], through(states, heights, slopes)])
            learner.publish_cost_to_go(node, self._affine[node])
        for first, shares in () if learner.has_one_first_decision() else self._weights[learner.root].items():
            self._support(first, learner.problem.initial[None], shares)

    def _extend_points(self) -> bool:
        """Add an even selection of the newly chosen states. Were there any?"""
        grown = False
        for node in self._points.keys() & self._chosen.keys():
            old = self._points[node]
            new = self._distinct(node, np.concatenate([old, *self._chosen[node]]))[len(old) :]
            self._points[node] = np.concatenate([old, new[:: len(new) // NEW_POINTS + 1]])
            grown |= len(new) > 0
        self._chosen.clear()
        return grown

    def _support(self, node: int, states: Floats, shares: dict[int, float]) -> tuple[Floats, Floats]:
        """Minorants of the node's weighted value at these incoming states, under the policy's cost-to-go there."""
        stages, observed = self._learner.stages, np.array(list(shares))
        table = self._learner.tables[node].without_duals(room=max(LANES, len(observed)))
        repeats = 1 if stages.context.deadline.overdue() else np.clip(LANES // len(observed), 1, len(states))
        observations = observed.repeat(repeats)
        lanes = states[-1 - np.arange(len(observations)) % len(states)]  # the newest first
        members = np.full(len(lanes), stages.member_of[node])
        solved = stages.solver(node).solve(members, lanes, table.values[observations], DETAILS)
        self._chosen[node].append(solved.outgoing[solved.feasible])
        table.add(lanes, observations, solved)
        weights = np.zeros(len(table.counts))
        weights[observed] = list(shares.values())
        return table.support(states, weights)

    def _pooled(self, histories: list[History]) -> dict[int, dict[int, float]]:
        """The weight of each observation of each successor, over all these histories of one node."""
        counts, weights = Counter[Branch](), defaultdict[int, dict[int, float]](dict)
        for history in histories:
            counts.update(history.counts)
        total = counts.total()
        for (successor, observation), count in counts.items():
            weights[successor][observation] = self._learner.discounts[histories[0].node] * count / total
        return weights

    def _distinct(self, node: int, states: Floats) -> Floats:
        """The states in their order, without repeats."""
        family = self._learner.family(node)
        rounded = np.round(states / family.scaling.columns[family.outgoing], DIGITS)
        return states[np.sort(np.unique(rounded, axis=0, return_index=True)[1])]


def _trial_states(histories: list[History]) -> Floats:
    """The incumbents of the most visited histories, then the states where their minorants were made."""
    incumbents = [history.incumbent.state[None] for history in histories[: FIRST_POINTS // 2] if history.incumbent]
    return np.concatenate([*incumbents, *(history.cost_to_go.points for history in histories[:FIRST_POINTS])])
