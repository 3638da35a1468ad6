"""The order in which a sweep takes a graph: layers of nodes that share their trial states."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from jaxmsp.model.order import backward_order
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Ints


class Section(NamedTuple):
    """A cycle, or nodes that lie on none and do not follow each other."""

    layers: list[Ints]  # from the last to the first
    seam: Ints  # the nodes whose cuts a sweep uses before it has renewed them; only a cycle has any

    @property
    def nodes(self) -> Ints:
        return np.concatenate(self.layers)


def sections(problem: Problem) -> list[Section]:
    """All nodes that are reached and that something follows. A section comes after those that can follow it."""
    found = []
    for nodes, is_cycle in backward_order(problem):
        if is_cycle:
            found.append(_opened(problem, nodes))
        elif going := [node for node in nodes.tolist() if not problem.is_last(node)]:
            found.append(Section(_layers(problem, np.array(going), np.zeros(len(going), int)), np.empty(0, int)))
    return found


def lap_discount(problem: Problem) -> float:
    """The most weight that a path keeps while it goes once round a cycle; 0 if there is none."""
    most = 0.0
    for section in sections(problem) if problem.cycles else ():
        kept = np.zeros(len(problem.nodes) + 1)
        kept[section.seam] = 1
        for layer in section.layers if len(section.seam) else ():
            kept[layer] = problem.weights[layer] @ kept
        most = max(most, kept[section.seam].max(initial=0))
    return most


def _opened(problem: Problem, cycle: Ints) -> Section:
    """A cycle with a period has a layer for each of its steps, the first of which is the one that paths enter."""
    edges = problem.weights[cycle][:, cycle]
    sources, targets = edges.nonzero()
    steps = csgraph.dijkstra(edges, indices=problem.depths[cycle].argmin(), unweighted=True).astype(int)
    period = np.gcd.reduce(steps[sources] + 1 - steps[targets])
    layers = _layers(problem, cycle, steps % period if period > 1 else steps)
    turns = np.zeros(len(problem.nodes), int)
    for turn, layer in enumerate(layers):
        turns[layer] = turn
    return Section(layers, np.unique(cycle[targets][turns[cycle[targets]] >= turns[cycle[sources]]]))


def _layers(problem: Problem, nodes: Ints, steps: Ints) -> list[Ints]:
    """The nodes by their step, the latest first, and within it by their states."""
    groups = defaultdict(list)
    for node, step in zip(nodes.tolist(), steps.tolist()):
        groups[-step, problem.nodes[node].program.states].append(node)
    return [np.array(groups[key]) for key in sorted(groups)]
