"""Stages that are unbounded under their present cuts. They get cuts at the states where a box held them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxmsp.errors import JaxmspError, NoOptimumError
from jaxmsp.model.program import Floats, Ints
from jaxmsp.passes.forward import follow
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.recession import Recession
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.stages.describe import situation
from jaxmsp_kernels.core.tolerances import WIDE_BOX, WIDEST_BOX

MOST_CUTS = 100  # for one node, before training goes on
MANY_PATHS = 64
RAY_COLUMNS, FAR_RAY_COLUMNS = 2_000, 200_000  # of the LP that seeks a ray, before and after the box is far
RAYS_AT_ONCE = 8  # outcomes from which a ray is sought, before cutting goes on


class UnboundedStates:
    def __init__(self, passes: Passes, add_lower_bounds: Callable[[], None]) -> None:
        """`add_lower_bounds` is called whenever a node has needed its box."""
        self._passes, self._stages, self._boxes = passes, passes.stages, passes.boxes
        self._add_lower_bounds = add_lower_bounds
        self._recession = Recession(self._stages.problem, passes.risk)
        self._searched: set[tuple[int, bytes, int]] = set()  # for a ray: the node, kind of outcome and effort
        self._rng = np.random.default_rng(0)  # so that a method that samples nothing needs no seed

    def settle(self) -> bool:
        """Cut at the states that a box held, however rare their outcomes. Were there any?

        A node gets no cut while a successor is unbounded, so the last nodes come first, and the rest may have to wait.
        """
        problem, found = self._stages.problem, self._boxes.waiting()
        if found:
            self._add_lower_bounds()
        waiting_below = 0
        for node in sorted(found, key=problem.depths.__getitem__, reverse=True):
            if problem.depths[node] < waiting_below and not problem.cycles:
                self._boxes.take(node)
            elif not self._settle_node(node):
                waiting_below = problem.depths[node]
        return bool(found)

    def _settle_node(self, node: int) -> bool:
        """Cut at a node's boxed states until all its outcomes are bounded. Are they?

        If a whole pass from such a state teaches nothing, only the box holds the state, and it widens. However wide it
        gets, only a ray shows that the node is unbounded.
        """
        passes, held = self._passes, self._boxes.take(node)
        cases = np.arange(*passes.cases.first_case[node : node + 2])
        for _ in range(MOST_CUTS):
            if held is None:
                break
            incoming, outgoing = held
            trial = TrialPoints(np.array([node]), outgoing[None])
            if not passes.cut(trial, *passes.expand(trial)):
                far = self._boxes.radius(node) >= WIDE_BOX
                self._seek_ray(node, cases, incoming, FAR_RAY_COLUMNS if far else RAY_COLUMNS)
                learnt, bounded = self._pass_from(trial, MANY_PATHS if far else 1)
                if bounded and not learnt:
                    self._widen(node, outgoing)
                if not bounded or (far and not learnt):
                    return False
            self._boxes.take(node)
            passes.bound(cases, np.tile(incoming, (len(cases), 1)))
            held = self._boxes.take(node)
        if held is not None:
            self._boxes.record(node, *held)  # for the next iteration
        return held is None

    def _seek_ray(self, node: int, cases: Ints, state: Floats, columns: int) -> None:
        """Raise NoOptimumError if a lane that is unbounded under the cuts has a ray that later stages can follow."""
        solver, member, own = self._stages.solver(node), self._stages.member_of[node], self._stages.problem.nodes[node]
        lanes, searches = self._passes.bound(cases, np.tile(state, (len(cases), 1))), 0
        for case in cases[lanes.feasible & np.isinf(lanes.bound)]:
            outcome = self._passes.cases.outcome(case)
            search = node, self._recession.kind(node, outcome), columns
            if search in self._searched:
                continue
            self._searched.add(search)
            if variable := self._recession.ray_from_lane(node, outcome, columns):
                written = solver.write_lp(member, state, self._stages.values(node, outcome[None])[0])
                when = situation(" when ", own.program.randoms, outcome)
                raise NoOptimumError(
                    "unbounded",
                    f"The objective is unbounded at node {own.name}{when}: "
                    f"{variable} can improve it without limit, and no later cost or constraint stops that. {written}",
                )
            searches += 1
            if searches == RAYS_AT_ONCE:
                return

    def _widen(self, node: int, state: Floats) -> None:
        own = self._stages.problem.nodes[node]
        if self._boxes.radius(node) >= WIDEST_BOX:
            raise JaxmspError(
                f"The objective still improves at node {own.name}{situation(' with ', own.program.states, state)}, "
                "but no ray proves the model unbounded. Give the states finite bounds."
            )
        self._boxes.widen(node)

    def _pass_from(self, start: TrialPoints, paths: int) -> tuple[bool, bool]:
        """One forward and one backward pass. Did any cost-to-go change, and did every lane give a bound?"""
        learnt, bounded = False, True
        for step in reversed(follow(self._passes, paths, self._rng, start=start).steps):
            trial = step.distinct().trial
            branches, lanes = self._passes.expand(trial)
            learnt |= self._passes.cut(trial, branches, lanes)
            bounded &= bool(np.isfinite(lanes.bound).all())
        return learnt, bounded
