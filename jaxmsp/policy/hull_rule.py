"""Deciding by the upper functions, whose policy is the one that an upper bound proves good."""

from __future__ import annotations

import numpy as np

from jaxmsp.cost_to_go.hull import Hull, UpperFunctions
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.policy.paths import groups
from jaxmsp.stages.solver import Solved
from jaxmsp.stages.stages import Stages
from jaxmsp.stages.upper_stages import UpperStages
from jaxmsp_kernels.core.tolerances import BOUND_ERROR


class HullRule:
    """The hulls decide at the states that the hulls before them can lead to. Elsewhere they prove nothing, and might
    pay any price to come back, so there the cuts decide. They also do where a hull allows no decision."""

    def __init__(self, stages: Stages, functions: UpperFunctions) -> None:
        self._stages, self._everywhere = stages, functions.lipschitz is not None
        self._upper = UpperStages(stages, [Hull.of(table) for table in functions.tables], functions.lipschitz)
        self._arrivals = stages.problem.weights.T.tocsr()
        self._points = [*(hull.points for hull in self._upper.hulls), stages.problem.initial[None]]

    def overrule(
        self, nodes: Ints, states: Floats, outcomes: Floats, solved: Solved, decisions: Floats
    ) -> tuple[Solved, Floats]:
        """Replace what the cuts decided at lanes of one stage solver. Their duals and their cost-to-go stay in use."""
        covered = np.zeros(len(nodes), bool)
        for node, own in groups(nodes):
            covered[own] = len(self._points[node]) > 0 and self._covers(node, states[own])
        lanes = np.flatnonzero(covered & solved.feasible)
        if len(lanes) == 0:
            return solved, decisions
        self._upper.scale_for(nodes[0], solved.outgoing[lanes])
        proven = self._upper.solve(nodes[lanes], states[lanes], outcomes[lanes])
        found = np.isfinite(proven.values)
        lanes, chosen = lanes[found], proven.decisions[found]
        cost, cost_to_go, outgoing, decisions = map(
            np.copy, (solved.cost, solved.cost_to_go, solved.outgoing, decisions)
        )
        cost[lanes], decisions[lanes] = proven.costs[found], chosen[:, : decisions.shape[1]]
        outgoing[lanes] = chosen[:, self._stages.problem.nodes[nodes[0]].program.outgoing]
        for node in np.unique(nodes[lanes]).tolist():
            own = lanes[nodes[lanes] == node]
            cost_to_go[own] = self._stages.costs_to_go[node].values(outgoing[own])
        return solved._replace(cost=cost, cost_to_go=cost_to_go, outgoing=outgoing), decisions

    def _covers(self, node: int, states: Floats) -> Bools:
        """Whether each incoming state lies in the box around the points of the nodes before."""
        if self._everywhere:
            return np.ones(len(states), bool)
        sources = self._arrivals.indices[self._arrivals.indptr[node] : self._arrivals.indptr[node + 1]]
        points = np.concatenate([self._points[source] for source in sources] + [states[:0]])
        sizes = np.array(
            [self._upper.sizes.get(name, 0.0) for name in self._stages.problem.nodes[node].program.incoming]
        )
        margin = BOUND_ERROR * (np.abs(states) + sizes)
        lower, upper = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
        return ((lower - margin <= states) & (states <= upper + margin)).all(axis=1)
