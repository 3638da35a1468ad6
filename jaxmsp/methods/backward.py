"""The cut calculation of Philpott and Guan (section 2): solve some outcomes, and take stored duals for the rest."""

from __future__ import annotations

import numpy as np

from jaxmsp.methods.passes import Lanes, Passes, Visit
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.stage.cases import Branches
from jaxmsp.stage.dual_pool import DualPool


class CutCalculation:
    def __init__(self, passes: Passes) -> None:
        self._passes, self._cases, self._stages = passes, passes.cases, passes.stages
        self._pools: dict[int, DualPool] = {}

    def lanes(self, visit: Visit, branches: Branches, solved: Bools) -> Lanes:
        """A cut for every branch. Beside the `solved` ones, those that no stored dual bounds are solved too."""
        count, states, nodes = len(solved), visit.states[branches.parents], self._cases.nodes[branches.cases]
        lanes = Lanes(
            np.ones(count, bool), np.full(count, -np.inf), np.zeros(states.shape), np.empty(0), np.empty(0), []
        )
        self._solve(lanes, np.flatnonzero(solved), branches.cases, states)
        for node in np.unique(nodes[~solved]).tolist():
            if pool := self._pools.get(node):
                own = np.flatnonzero(~solved & (nodes == node))
                bounded = pool.bound(states[own], self._cases.values(self._stages.ladder(node), branches.cases[own]))
                lanes.bound[own], lanes.slope[own] = bounded.bound, bounded.slope
                self._stages.workshop.counts["pool"] += int(np.isfinite(bounded.bound).sum())
        self._solve(lanes, np.flatnonzero(~solved & np.isinf(lanes.bound)), branches.cases, states)
        return lanes

    def _solve(self, lanes: Lanes, which: Ints, cases: Ints, states: Floats) -> None:
        for ladder, own in self._stages.by_ladder(self._cases.nodes[cases[which]]):
            chosen, nodes = which[own], self._cases.nodes[cases[which[own]]]
            solved = self._cases.solve(ladder, cases[chosen], states[chosen], details=True)
            lanes.feasible[chosen], lanes.bound[chosen], lanes.slope[chosen] = solved[:3]
            for node in np.unique(nodes).tolist():
                if self._stages.problem.nodes[node].noise.count > 1 and solved.details.size:
                    if node not in self._pools:
                        self._pools[node] = DualPool(ladder)
                    mine = nodes == node
                    values = self._cases.values(ladder, cases[chosen[mine]])
                    self._pools[node].add(states[chosen[mine]], values, solved.only(mine))
