"""The cut calculation of Philpott and Guan (section 2): solve some outcomes, and take stored duals for the rest."""

from __future__ import annotations

import numpy as np

from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.passes.passes import Lanes, Passes, TrialPoints
from jaxmsp.stages.cases import Branches
from jaxmsp.stages.duals.pool import DualPool
from jaxmsp.stages.solver import Aim


class CutCalculation:
    def __init__(self, passes: Passes) -> None:
        self._passes, self._cases, self._stages = passes, passes.cases, passes.stages
        self._pools: dict[int, DualPool] = {}

    def lanes(self, trial: TrialPoints, branches: Branches, solved: Bools, effort: float) -> Lanes:
        """A cut for every branch. Beside the `solved` ones, those that no stored dual bounds are solved too, each with
        at most `effort` pivots."""
        aim = Aim(details=True, effort=effort)
        count, states, nodes = len(solved), trial.states[branches.parents], self._cases.nodes[branches.cases]
        unknown = np.empty(0)  # a stored dual gives no decision
        lanes = Lanes(np.ones(count, bool), np.full(count, -np.inf), np.zeros(states.shape), unknown, unknown, [])
        self._solve(lanes, np.flatnonzero(solved), branches.cases, states, aim)
        for node in set(nodes[~solved].tolist()):
            if pool := self._pools.get(node):
                own = np.flatnonzero(~solved & (nodes == node))
                values = self._cases.values(self._stages.solver(node), branches.cases[own])
                lanes.bound[own], lanes.slope[own] = pool.cuts(states[own], values)
        rest = np.flatnonzero(~solved & np.isinf(lanes.bound))
        bounded = count - int(solved.sum()) - len(rest)
        self._stages.context.counts.update(pool=bounded, bounded=bounded)
        if len(rest):
            self._solve(lanes, rest, branches.cases, states, aim)
        return lanes

    def _solve(self, lanes: Lanes, which: Ints, cases: Ints, states: Floats, aim: Aim) -> None:
        for solver, own in self._stages.by_solver(self._cases.nodes[cases[which]]):
            chosen, nodes = which[own], self._cases.nodes[cases[which[own]]]
            solved = self._passes.solve_on(solver, cases[chosen], states[chosen], aim)
            lanes.feasible[chosen], lanes.bound[chosen], lanes.slope[chosen] = solved[:3]
            for number in set(nodes.tolist()) if solved.details.size else ():
                if (node := self._stages.problem.nodes[number]).noise.count > 1:
                    if number not in self._pools:
                        self._pools[number] = DualPool(solver.family, node.program)
                    mine = slice(None) if len(solver.nodes) == 1 else nodes == number
                    values = self._cases.values(solver, cases[chosen[mine]])
                    self._pools[number].add(states[chosen[mine]], values, solved.only(mine))
