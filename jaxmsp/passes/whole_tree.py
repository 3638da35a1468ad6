"""The policy on every path of a small tree: its exact value, and the cuts that it lacks."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from jaxmsp.model.domains import distinct_lanes
from jaxmsp.model.extensive import tree_size
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats, Ints
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import Lanes, TrialPoints
from jaxmsp_kernels.passes.steps import Branches

LARGEST_TREE = 150_000  # vertices
MOST_MILPS = 30_000  # in one pass over an integer model's tree
CUTS_PER_NODE = 64  # in one pass; more would mostly repeat one another


def is_small(problem: Problem) -> bool:
    """Whether the tree can be evaluated whole. One that is no larger than its outcome lists always can."""
    listed = sum(node.noise.count for node, depth in zip(problem.nodes, problem.depths) if depth >= 0)
    return pass_size(problem) <= max(MOST_MILPS if problem.has_integers else LARGEST_TREE, listed) < np.inf


def pass_size(problem: Problem) -> float:
    """The most lanes that a pass over all paths solves. With integer states, many paths meet in each one."""
    size = tree_size(problem)
    return distinct_lanes(problem) if problem.has_integers and size != np.inf else size


@dataclass
class Front:
    """Distinct states that the policy reaches, and all that follows them directly."""

    trial: TrialPoints
    reach: Floats  # the weight of getting to each state
    believed: Floats  # the cost-to-go there, as the cuts had it
    branches: Branches
    lanes: Lanes
    children: list[tuple[Ints, Ints, Front]] = field(default_factory=list)  # lanes, their entries in the child, child
    values: Floats = field(init=False)  # of following the policy from each state


class WholeTree:
    """Made by one forward pass over all paths, from the root's solved lanes."""

    def __init__(self, passes: Passes, branches: Branches, lanes: Lanes) -> None:
        self._passes = passes
        self._fronts = [Front(passes.root, np.ones(1), np.zeros(1), branches, lanes)]
        for front in self._fronts:
            reach = front.reach[front.branches.parents] * front.branches.weights
            for own, onward in front.lanes.onward:
                trial, entries = onward.distinct()
                believed = np.empty(len(trial.nodes))
                believed[entries] = front.lanes.cost_to_go[own]
                weights = np.bincount(entries, reach[own]).astype(float)
                child = Front(trial, weights, believed, *passes.decide_after(trial))
                front.children.append((own, entries, child))
                self._fronts.append(child)
        for front in reversed(self._fronts):
            costs = np.where(front.lanes.feasible, front.lanes.cost, np.inf)
            for own, entries, child in front.children:
                costs[own] += child.values[entries]
            front.values = passes.weighing.average(front.trial, front.branches, costs)
            passes.check_future_bound(front.trial, front.values)

    @property
    def value(self) -> float:
        """The policy's exact cost; infinite if it fails on some path."""
        return float(self._fronts[0].values[0])

    @property
    def lanes(self) -> int:
        return sum(len(front.branches.cases) for front in self._fronts)

    @property
    def magnitude(self) -> float:
        """The mean sum of the sizes of the policy's stage costs, which may cancel in its value."""
        total = 0.0
        for front in self._fronts:
            reach, feasible = front.reach[front.branches.parents] * front.branches.weights, front.lanes.feasible
            total += float(reach[feasible] @ np.abs(front.lanes.cost[feasible]))
        return total

    def add_cuts(self, cuts: CutGenerator) -> bool:
        """One backward pass over the states where the cuts were most wrong. Did any cost-to-go change?"""
        changed = False
        for front in reversed(self._fronts[1:]):
            trial = front.trial
            chosen = _worst(trial.nodes, np.nan_to_num(front.reach * (front.values - front.believed), nan=np.inf))
            if front.children or len(chosen) < len(trial.nodes) or not cuts.reuses_decisions:
                changed |= cuts.add_cuts(self._passes, trial.only(chosen))
            else:
                changed |= self._passes.cut(trial, front.branches, front.lanes)
        return changed


def _worst(nodes: Ints, errors: Floats) -> Ints:
    """The entries with the largest errors, up to a limit for each node."""
    order = np.lexsort((-errors, nodes))
    ranks = np.arange(len(nodes)) - np.searchsorted(nodes[order], nodes[order])
    return order[ranks < CUTS_PER_NODE]
