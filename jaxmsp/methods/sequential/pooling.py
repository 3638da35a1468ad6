"""MSD's histories as one policy, with one cost-to-go for each node of the graph.

Each history has frequencies of its own, so the minorants of two histories bound different functions and cannot be
mixed. Backward sweeps make new ones under their pooled frequencies, at the histories' trial states. The policy has no
proximal term to keep it near those, so each sweep adds the states that the one before it chose.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmsp.cost_to_go.affine import through
from jaxmsp.methods.sequential.histories import History, by_node
from jaxmsp.methods.sequential.path_learning import PathLearner
from jaxmsp.methods.sequential.trainer import Sequential
from jaxmsp.model.program import Floats
from jaxmsp.stages.duals.observed import ObservedDuals
from jaxmsp.stages.solver import Batch

SWEEPS = 5
FIRST_POINTS, NEW_POINTS = 96, 32  # of a node: from its histories, and from each sweep
LANES = 256  # solved for each edge in a sweep; the argmax bounds the other pairs of a state and an outcome
DIGITS = 6  # scaled states that agree to so many decimals are one

Shares = dict[tuple[float, ...], float]  # the weight of each observed outcome of a node, by the values of its lane


class Run(NamedTuple):
    learner: PathLearner
    tree: History


class Pooling:
    def __init__(self, trainer: Sequential, runs: Sequence[Run]) -> None:
        """The policy of `trainer` is made from the histories of all these runs."""
        self._trainer, self._runs = trainer, runs
        self._learner = learner = runs[0].learner  # for what is the same in all: the graph, its units and its bounds
        self._weights, self._start = self._pooled(), self._mean_incumbent()
        states = {node: _trial_states(own) for node, own in by_node(run.tree for run in runs).items()}
        for node, state in self._start.items():
            states[node] = np.vstack([state, states[node]])
        self._points = {node: self._distinct(node, own)[:FIRST_POINTS] for node, own in states.items()}
        self._affine = {node: learner.new_cost_to_go(node).affine for node in learner.last_to_first}
        self._chosen: dict[int, list[Floats]] = defaultdict(list)  # the outgoing states of this sweep's lanes

    def publish(self) -> None:
        """Set the policy's cost-to-go at each node, and its first state unless a feasibility cut rules that out."""
        for _ in range(SWEEPS):
            self._sweep()
            if self._learner.task.context.deadline.overdue() or not self._extend_points():
                break
        for node, state in self._start.items():
            if all(run.learner.allows(node, state) for run in self._runs):
                self._trainer.pin(node, state)

    def _sweep(self) -> None:
        learner = self._learner
        for node in filter(learner.successors.__getitem__, learner.last_to_first):
            if node in self._points:
                states = self._points[node]
                parts = [self._support(successor, states, shares) for successor, shares in self._batches(node)]
                heights, slopes = (np.sum(part, axis=0) for part in zip(*parts))
                self._affine[node] = np.concatenate([self._affine[node], through(states, heights, slopes)])
            feasibility = np.concatenate([run.learner.feasibility_cuts(node) for run in self._runs])
            self._trainer.set_cost_to_go(node, np.unique(self._affine[node], axis=0), feasibility)
        if not learner.has_one_first_decision():
            for first, shares in self._batches(learner.root):
                self._support(first, learner.problem.initial[None], shares)

    def _batches(self, node: int) -> Iterator[tuple[int, Shares]]:
        """What follows the node. The argmax takes quadratic time, so a batch has no more outcomes than one run saw."""
        for successor, shares in self._weights[node].items():
            tables = [run.learner.tables[successor] for run in self._runs if successor in run.learner.tables]
            size, items = max(LANES, *(len(table.counts) for table in tables)), list(shares.items())
            for start in range(0, len(items), size):
                yield successor, dict(items[start : start + size])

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

    def _support(self, node: int, states: Floats, shares: Shares) -> tuple[Floats, Floats]:
        """Minorants of the node's weighted value at these incoming states, under the policy's cost-to-go there."""
        stages, values = self._trainer.stages, np.array(list(shares))
        table = ObservedDuals(self._learner.family(node), self._learner.lower_bounds[node], max(LANES, len(values)))
        table.start_from(values)
        repeats = 1 if stages.context.deadline.overdue() else np.clip(LANES // len(values), 1, len(states))
        observations = np.arange(len(values)).repeat(repeats)
        lanes = states[-1 - np.arange(len(observations)) % len(states)]  # the newest first
        members = np.full(len(lanes), stages.member_of[node])
        solved = stages.solver(node).bound(Batch(members, lanes, values[observations], details=True))
        self._chosen[node].append(solved.outgoing[solved.feasible])
        table.add(lanes, observations, solved)
        return table.support(states, np.array(list(shares.values())))

    def _pooled(self) -> dict[int, dict[int, Shares]]:
        """For each node, the weights of each successor's outcomes, over all the node's histories."""
        counts = defaultdict[int, Counter[tuple[int, tuple[float, ...]]]](Counter)
        for learner, tree in self._runs:
            for node, histories in (by_node([tree]) | {tree.node: [tree]}).items():
                for history in histories:
                    for (successor, observation), count in history.counts.items():
                        counts[node][successor, tuple(learner.tables[successor].values[observation])] += count
        weights = defaultdict[int, dict[int, Shares]](lambda: defaultdict(dict))
        for node, own in counts.items():
            total = own.total()
            for (successor, values), count in own.items():
                weights[node][successor][values] = self._learner.discounts[node] * count / total
        return weights

    def _mean_incumbent(self) -> dict[int, Floats]:
        """The mean of the runs' incumbent states, by the node of a first stage that is not random."""
        firsts = [history for run in self._runs for history in run.tree.children.values()]
        states = [history.incumbent.state for history in firsts if history.incumbent]
        if states and self._learner.has_one_first_decision():
            return {firsts[0].node: np.mean(states, axis=0)}
        return {}

    def _distinct(self, node: int, states: Floats) -> Floats:
        """The states in their order, without repeats."""
        family = self._learner.family(node)
        rounded = np.round(states / family.scaling.columns[family.outgoing], DIGITS)
        return states[np.sort(np.unique(rounded, axis=0, return_index=True)[1])]


def unvisited_notes(learners: Sequence[PathLearner]) -> list[str]:
    """A note on the nodes at which these runs give the policy no cost-to-go, if there are any."""
    deciding = {node for node in learners[0].last_to_first if learners[0].successors[node]}
    if unseen := len(deciding.difference(*(learner.tables for learner in learners))):
        return [
            f"No path came to {unseen:,} of the nodes with successors. There the policy minimises the stage's cost."
        ]
    return []


def _trial_states(histories: list[History]) -> Floats:
    """The incumbents of the most visited histories, then the states where their minorants were made."""
    incumbents = [history.incumbent.state[None] for history in histories[: FIRST_POINTS // 2] if history.incumbent]
    return np.concatenate([*incumbents, *(history.cost_to_go.points for history in histories[:FIRST_POINTS])])
