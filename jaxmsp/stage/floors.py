"""Constants below the cost-to-go, derived from the model, for the methods that cannot start without one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxmsp.errors import InputError
from jaxmsp.future.cuts import Cuts
from jaxmsp.model.derived import with_free_state
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Affine, Floats, Program
from jaxmsp.model.ranges import Box, feature_box, state_box
from jaxmsp.model.relaxation import reached_through, relaxed
from jaxmsp.model.sampling import ENUMERATED_BY_DEFAULT
from jaxmsp.stage.careful import Verdict
from jaxmsp.stage.family import Family
from jaxmsp.stage.highs_rung import HighsRung
from jaxmsp_kernels.certificates import EXACT, Accuracy

FEW_OUTCOMES = 256  # so many are solved one by one, which is tighter than relaxing them to their ranges
NO_OUTCOME = np.empty((1, 0))


def future_floors(problem: Problem, wanted: Sequence[int]) -> Floats:
    """For each wanted node: the expected sum, over the nodes that follow it, of the least cost that each can have.

    A floor holds at every state that the node can reach, and for any distribution of outcomes within their ranges.
    """
    weights = problem.weights
    successors = np.unique(weights[np.asarray(wanted, int)].indices)
    if len(successors) == 0:
        return np.zeros(len(wanted))
    later = np.flatnonzero(np.isfinite(csgraph.dijkstra(weights, indices=successors, min_only=True)))
    costs = np.zeros(len(problem.nodes) + 1)
    costs[later] = least_costs(problem, later.tolist())
    among = weights[later][:, later]
    costs[later] = linalg.spsolve(sparse.eye_array(len(later), format="csc") - among.tocsc(), costs[later])
    return weights[np.asarray(wanted)] @ costs


def least_costs(problem: Problem, numbers: Sequence[int]) -> Floats:
    """For each of these nodes, a constant below its stage cost in every outcome and at every state that can enter."""
    reach, costs = _Reach(problem), np.empty(len(numbers))
    for entry, number in enumerate(numbers):
        costs[entry] = reach.least_cost(number, reach.declared)
        if costs[entry] == -np.inf:
            costs[entry] = reach.least_cost(number, reach.tightened)
        if costs[entry] == -np.inf:
            raise InputError(
                f"No bound on the cost-to-go can be derived: the cost of node {problem.nodes[number].name} has no "
                "limit over its incoming states and outcomes. Give the states and the random values finite bounds, "
                "or give a bound with --future-bound (future_bound=)."
            )
    return costs


class _Reach:
    """Where the states can be. A list of boxes has one for each node's outgoing state, then one for the root's."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._arrivals = problem, problem.weights.T.tocsr()
        self._reached = np.append(problem.depths >= 0, True)
        self.declared = [*map(state_box, problem.nodes), (problem.initial, problem.initial)]

    @cached_property
    def tightened(self) -> list[Box]:
        """With each infinite limit replaced by what the rows allow, from the root on."""
        boxes, depths = list(self.declared), self._problem.depths
        for number in np.argsort(depths, kind="stable").tolist():
            limits = np.array(boxes[number])
            if depths[number] < 0 or self._problem.is_last(number) or np.isfinite(limits).all():
                continue
            program = self._relaxed(number, boxes)
            for side, state in np.argwhere(np.isinf(limits)):
                sign, cost = 1 - 2 * side, np.zeros(len(program.variables))
                cost[program.outgoing[state]] = sign
                farthest = replace(program, cost=Affine.fixed(cost, 0), constant=Affine.fixed([0], 0))
                limits[side, state] = sign * _least_value(farthest, NO_OUTCOME)
            boxes[number] = limits[0], limits[1]
        return boxes

    def least_cost(self, number: int, boxes: list[Box]) -> float:
        """A node with one predecessor is solved jointly with it, so that the rows there limit the state too."""
        node, program, sources = self._problem.nodes[number], self._free(number, boxes), self._sources(number)
        if len(sources) == 1 and sources[0] < len(self._problem.nodes):
            program = reached_through(program, self._relaxed(sources[0], boxes))
        if node.noise.count > FEW_OUTCOMES:
            cost = _least_value(relaxed(program, feature_box(node)), NO_OUTCOME)
            if cost > -np.inf or node.noise.count > ENUMERATED_BY_DEFAULT:
                return cost
        return _least_value(program, node.noise.outcomes()[0])

    def _sources(self, number: int) -> list[int]:
        sources = self._arrivals.indices[slice(*self._arrivals.indptr[number : number + 2])]
        return (sources[self._reached[sources]] if self._reached[number] else sources).tolist()

    def _free(self, number: int, boxes: list[Box]) -> Program:
        program = self._problem.nodes[number].program
        anywhere = np.full(len(program.incoming), np.inf)
        entering = np.array([boxes[source] for source in self._sources(number)] or [(-anywhere, anywhere)])
        return with_free_state(program, entering[:, 0].min(axis=0), entering[:, 1].max(axis=0))

    def _relaxed(self, number: int, boxes: list[Box]) -> Program:
        return relaxed(self._free(number, boxes), feature_box(self._problem.nodes[number]))


def _least_value(program: Program, outcomes: Floats) -> float:
    """The least certified bound of a program without an incoming state, over these outcomes."""
    if np.isinf(program.constant.base[0]):
        return -np.inf
    family, ending = Family({program: outcomes[:16]}, 0, np.empty(0)), Cuts(len(program.states))
    states, values = np.empty((len(outcomes), 0)), family.values(program, outcomes)
    packed = HighsRung(family, [ending]).solve(np.zeros(len(outcomes), int), states, values, Accuracy(EXACT, 1.0))
    answer = family.shape.unpack(packed)
    possible = answer.solved != Verdict.INFEASIBLE  # if none is, the model is infeasible and any constant will do
    costs = (family.scaling.cost * answer.bound + family.side_cost(states, values)[0])[possible]
    return float(costs.min()) if len(costs) else 0.0
