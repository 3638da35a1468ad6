"""Stages that are unbounded under their present cuts. A stray is the state at which a box held such a lane."""

from __future__ import annotations

import numpy as np

from jaxmsp.methods.forward import follow
from jaxmsp.methods.passes import Passes, Visit

MOST_CUTS = 100  # for one node, before training goes on
FAR = 1e5  # a box this wide suggests an unbounded model, so it widens once an iteration, and only after many paths
MANY_PATHS = 64


class Strays:
    def __init__(self, passes: Passes) -> None:
        self._passes, self._stages = passes, passes.stages
        self._rng = np.random.default_rng(0)  # so that a method that samples nothing needs no seed

    def chase(self) -> bool:
        """Cut at the strays, however rare their outcomes. Were there any?

        A node gets no cut while a successor is unbounded, so the last nodes come first, and the rest may have to wait.
        """
        problem = self._stages.problem
        found = [problem.numbers[ladder.nodes[m].name] for ladder in self._stages.ladders for m in ladder.strays]
        waiting_below = 0
        for node in sorted(found, key=problem.depths.__getitem__, reverse=True):
            if problem.depths[node] < waiting_below and not problem.cycles:
                del self._stages.ladder(node).strays[self._stages.member_of[node]]
            elif not self._settle(node):
                waiting_below = problem.depths[node]
        return bool(found)

    def _settle(self, node: int) -> bool:
        """Cut at a node's strays until all its outcomes are bounded. Are they?

        If a whole pass from a stray teaches nothing, only the box holds the state, and it widens.
        """
        passes, ladder, member = self._passes, self._stages.ladder(node), self._stages.member_of[node]
        cases = np.arange(*passes.cases.first_case[node : node + 2])
        for _ in range(MOST_CUTS):
            incoming, outgoing = ladder.strays.pop(member)
            stray = Visit(np.array([node]), outgoing[None])
            if not passes.cut(stray, *passes.expand(stray)):
                far = ladder.reach[member] >= FAR
                learnt, bounded = self._pass_from(stray, MANY_PATHS if far else 1)
                if bounded and not learnt:
                    ladder.reach[member] *= 10
                if not bounded or (far and not learnt):
                    return False
            passes.solve(cases, np.tile(incoming, (len(cases), 1)))
            if member not in ladder.strays:
                return True
        return False

    def _pass_from(self, stray: Visit, paths: int) -> tuple[bool, bool]:
        """One forward and one backward pass. Did any future change, and did every lane give a bound?"""
        learnt, bounded = False, True
        for step in reversed(follow(self._passes, paths, self._rng, start=stray).steps):
            visit = step.distinct().visit
            branches, lanes = self._passes.expand(visit)
            learnt |= self._passes.cut(visit, branches, lanes)
            bounded &= bool(np.isfinite(lanes.bound).all())
        return learnt, bounded
