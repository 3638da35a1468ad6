"""Proofs of unboundedness: a ray of the recession problem, which every later stage can follow in every outcome.

The recession problem is the model with each finite bound and right-hand side at 0. Any multiple of one of its policies
can be added to a feasible policy of the model. A coherent risk measure is subadditive, so if such a policy has a
negative value, a feasible model has no optimum.

Outcomes that differ only in bounds and right-hand sides are one outcome here, so most chains become one path. A tree
that stays large, or has a cycle, is folded: paths that agree in their last few steps must leave the same state. A ray
of the folded tree is a ray of the whole one, but the converse may fail.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmsp.cost_to_go.risk import Expectation, RiskMeasure, along_rays, risk_weights
from jaxmsp.lp.form import Builder, Triplets
from jaxmsp.lp.rays import descents
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.quadratic import without_curved_directions
from jaxmsp.model.ranges import total_mass
from jaxmsp_kernels.core.tolerances import RAY_GAIN

MOST_COLUMNS = 1_000_000  # of the most tightly folded tree
MOST_OUTCOMES = 1_000_000  # of a node, that are enumerated
MOST_REWEIGHTINGS = 100
NO_VERTEX = -1


class Outcomes(NamedTuple):
    """A node's outcomes, sorted into kinds that have the same costs and coefficients."""

    features: Floats  # of each kind
    kinds: Ints  # of each outcome
    probabilities: Floats  # of each outcome


class Branch(NamedTuple):
    """A decision: at a node, in a kind of outcome, between two vertices. A vertex is a state and its cost-to-go."""

    parent: int
    node: int
    features: Floats
    child: int


class Fork(NamedTuple):
    """What follows a vertex: for each outcome its branch and its weight."""

    branches: Ints
    weights: Floats
    measure: RiskMeasure


class Tree(NamedTuple):
    branches: list[Branch]
    forks: list[Fork]  # of each vertex. The first vertex is the start, whose state stays at 0
    is_folded: bool


class Recession:
    def __init__(self, problem: Problem, risk: Sequence[RiskMeasure]) -> None:
        if problem.is_quadratic:
            linear = cache(without_curved_directions)
            problem = replace(
                problem, nodes=tuple(replace(node, program=linear(node.program)) for node in problem.nodes)
            )
        self._problem, self._risk = problem, risk
        self._outcomes_of = cache(lambda number: outcomes_by_kind(problem.nodes[number]))

    def kind(self, node: int, outcome: Floats) -> bytes:
        """Equal for outcomes of the node that have the same rays."""
        own = self._problem.nodes[node]
        return own.program.features(outcome[None])[0, _relevant_features(own)].tobytes()

    def ray_from_lane(self, node: int, outcome: Floats, columns: int) -> str | None:
        """A variable that improves the node's value without limit in this outcome, if a ray proves that there is one.

        The tree is unfolded as far as an LP of so many `columns` allows.
        """
        return self._search((node, self._problem.nodes[node].program.features(outcome[None])[0]), columns)

    def ray_from_root(self, columns: int) -> str | None:
        """The same for the value of the whole model."""
        return self._search(None, columns)

    def _search(self, lane: tuple[int, Floats] | None, columns: int) -> str | None:
        memory = 0
        while tree := self._tree(lane, memory, columns if memory else MOST_COLUMNS):
            variable = _RayProgram(self._problem, tree).runaway_variable()
            if variable is not None or not tree.is_folded or memory > 2 * len(self._problem.nodes):
                return variable
            memory = max(2 * memory, 1)
        return None

    def _tree(self, lane: tuple[int, Floats] | None, memory: int, columns: int) -> Tree | None:
        """The tree in which a state depends on the last `memory` steps. None if it needs more than `columns`."""
        problem, branches, forks = self._problem, list[Branch](), list[Fork]()
        waiting: list[tuple[int, tuple]] = [(len(problem.nodes), ())]
        vertices: dict[tuple[int, tuple], int] = {}
        for parent, (source, history) in enumerate(waiting):
            if parent == 0 and lane is not None:
                following = [(lane[0], 1.0, Outcomes(lane[1][None], np.zeros(1, int), np.ones(1)))]
            else:
                edges = problem.first if parent == 0 else problem.nodes[source].successors
                following = []
                for node, weight in edges.items():
                    if weight > 0:
                        if (outcomes := self._outcomes_of(node)) is None:
                            return None
                        following.append((node, weight, outcomes))
            taken, weights = [], []
            for node, weight, outcomes in following:
                columns -= len(outcomes.features) * (len(problem.nodes[node].program.variables) + 1)
                if columns < 0:
                    return None
                taken.append(len(branches) + outcomes.kinds)
                weights.append(weight * outcomes.probabilities)
                for kind, features in enumerate(outcomes.features):
                    child = NO_VERTEX
                    if not problem.is_last(node):
                        key = node, (*history, (node, kind))[-memory:] if memory else ()
                        child = vertices.setdefault(key, len(waiting))
                        if child == len(waiting):
                            waiting.append(key)
                    branches.append(Branch(parent, node, features, child))
            measure = Expectation() if parent == 0 and lane is not None else along_rays(self._risk[source])
            forks.append(Fork(np.concatenate(taken), np.concatenate(weights), measure))
        return Tree(branches, forks, sum(branch.child != NO_VERTEX for branch in branches) > len(vertices))


def outcomes_by_kind(node: Node) -> Outcomes | None:
    """None if they are too many. Many that are all of one kind count as one."""
    relevant = _relevant_features(node)
    if node.noise.count <= MOST_OUTCOMES:
        values, probabilities = node.noise.outcomes()
        features = node.program.features(values)
        _, first, kinds = np.unique(features[:, relevant], axis=0, return_index=True, return_inverse=True)
        return Outcomes(features[first], kinds.ravel(), probabilities)
    if len(relevant) == 0:
        features = node.program.features(np.zeros((1, node.noise.size)))
        return Outcomes(features, np.zeros(1, int), np.array([total_mass(node.noise)]))
    return None


class _RayProgram:
    """One LP over a tree. Its columns are each vertex's cost-to-go, then the decisions of each branch.

    The state of a vertex is the outgoing state of the first branch that leads to it.
    """

    def __init__(self, problem: Problem, tree: Tree) -> None:
        self._problem, self._tree = problem, tree
        programs = [problem.nodes[branch.node].program for branch in tree.branches]
        self._starts = len(tree.forks) + np.cumsum([0, *(len(program.variables) for program in programs)])
        free = np.full(len(tree.forks), np.inf)
        builder, costs, states = Builder(), Triplets(), dict[int, Ints]()
        builder.add_costs(builder.add_columns(-free, free)[:1], 1.0)
        for index, (branch, program) in enumerate(zip(tree.branches, programs)):
            features, recourse, technology = branch.features[None], program.recourse, program.technology
            columns = builder.add_columns(program.lower.base, program.upper.base)
            rows = builder.add_rows(program.row_lower.base, program.row_upper.base)
            builder.entries.add(rows[recourse.rows], columns[recourse.columns], recourse.values.at(features)[0])
            costs.add(index, columns, program.cost.at(features)[0])
            if branch.parent != 0:
                incoming, entries = states[branch.parent], technology.values.at(features)[0]
                builder.entries.add(rows[technology.rows], incoming[technology.columns], entries)
                costs.add(index, incoming, program.incoming_cost.at(features)[0])
            if branch.child == NO_VERTEX:
                continue
            costs.add(index, np.array([branch.child]), 1.0)
            if branch.child in states:
                ties = builder.add_rows(*np.zeros((2, len(program.outgoing))))
                builder.entries.add(ties, columns[program.outgoing], 1.0)
                builder.entries.add(ties, states[branch.child], -1.0)
            else:
                states[branch.child] = columns[program.outgoing]
        self._lp = builder.lp()
        self._costs = costs.matrix(len(programs), len(self._lp.cost))  # of each branch, with its cost-to-go

    def runaway_variable(self) -> str | None:
        """Seek a ray under the weights met so far, and add those that the risk measures answer it with."""
        lp, rows = self._lp, self._value_rows(np.zeros(len(self._lp.cost)))
        for _ in range(MOST_REWEIGHTINGS):
            lp = lp.with_rows(rows, 0.0)
            ray = next(descents(lp), None)
            if ray is None:
                return None
            rows = self._value_rows(ray)
            rounding = RAY_GAIN * (abs(rows) @ np.abs(ray))
            understated = np.maximum(-(rows @ ray), 0)
            wrong = np.flatnonzero(understated > rounding)
            if len(wrong) == 0:
                return self._most_gaining(ray) if ray[0] + (understated + rounding).sum() < 0 else None
            rows = rows[wrong]
        return None

    def _value_rows(self, ray: Floats) -> sparse.csr_array:
        """For each vertex: its cost-to-go less the mean of its branches, under the weights that `ray` gets."""
        costs, means, forks = self._costs @ ray, Triplets(), self._tree.forks
        for vertex, fork in enumerate(forks):
            means.add(vertex, fork.branches, risk_weights(fork.measure, costs[fork.branches], fork.weights))
        own = sparse.eye_array(len(forks), len(ray), format="csr")
        return own - means.matrix(len(forks), len(costs)) @ self._costs

    def _most_gaining(self, ray: Floats) -> str:
        gains = self._costs.sum(axis=0) * ray
        column = self._starts[0] + gains[self._starts[0] :].argmin()
        index = np.searchsorted(self._starts, column, side="right") - 1
        node = self._problem.nodes[self._tree.branches[index].node]
        return f"{node.program.variables[column - self._starts[index]]} at node {node.name}"


def _relevant_features(node: Node) -> Ints:
    """The features on which a cost or a coefficient depends."""
    program = node.program
    data = program.cost, program.incoming_cost, program.recourse.values, program.technology.values
    return np.unique(np.concatenate([part.slope.indices for part in data])).astype(np.int64)
