"""A level whose nodes have integer variables. Its decisions are MILPs, and every other lane is the relaxation."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.errors import InputError, JaxmspError
from jaxmsp.lp.milp import BoundedMILP
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats, Ints
from jaxmsp.runtime.deadline import DeadlinePassed
from jaxmsp.runtime.hosts import Arrays
from jaxmsp.stages.context import Context
from jaxmsp.stages.integers.lane import LaneMILP, LaneMILPs
from jaxmsp.stages.solver import FIRST_RADIUS, Batch, Solved, StageSolver
from jaxmsp_kernels.core.answers import Verdict

REMEMBERED_NUMBERS = 200_000  # of a level's recent decisions; with integer states the same lanes keep coming back


def on_each(context: Context, work: Callable[[int], Arrays], homes: Sequence[int]) -> list[Arrays]:
    """Let the workers do jobs of MILPs, as `Crew.run` does. A search that the deadline cuts short is not used."""

    def in_time(job: int) -> Arrays:
        if context.deadline.is_due():
            raise DeadlinePassed
        return work(job)

    done = context.crew.with_idle_cores().run(in_time, homes, context.deadline)
    context.deadline.check()
    return done


def check_expansions(problem: Problem, costs_to_go: Sequence[Cuts]) -> None:
    """Refuse a policy that has cuts in the digits of a state which this model does not make an integer."""
    for node, cost_to_go in zip(problem.nodes, costs_to_go):
        for state in np.flatnonzero(cost_to_go.expanded.expansion.digits) if cost_to_go.expanded else ():
            if node.program.outgoing[state] not in node.program.integers:
                raise InputError(
                    f'The policy was trained with "{node.program.states[state]}" as an integer at node {node.name}, '
                    "and its cuts hold only for whole values. Give it the model with its integers, not the relaxation."
                )


class IntegerStageSolver(StageSolver):
    """A decision's bound is its MILP's dual bound. That makes no cut, so its slope is NaN.

    Its duals are those of the LP in which the integer variables are fixed.
    """

    @cached_property
    def milps(self) -> LaneMILPs:
        return LaneMILPs(self.family, self.family.column_of[list(self.nodes[0].program.integers)], self.costs_to_go)

    @cached_property
    def _remembered(self) -> dict[Hashable, Floats]:
        return {}

    def decide(self, batch: Batch) -> Solved:
        members, states, values = batch.members, batch.states, batch.values
        proves = np.array([self.costs_to_go[member].bounded for member in members.tolist()], bool)
        packed = self._decided(members, states, values)
        boxed = packed[:, 0] == Verdict.UNBOUNDED
        for lane in np.flatnonzero(boxed):
            packed[lane] = self._within_box(batch.only([lane]))
        for lane in np.flatnonzero((packed[:, 0] == Verdict.FAILED) | (packed[:, 0] == Verdict.UNBOUNDED)):
            raise JaxmspError(
                f"HiGHS could not solve a MILP of node {self.nodes[members[lane]].name}. Its data may span too many "
                'orders of magnitude: make each "big M" and each penalty as small as it can be.'
            )
        solved = self._in_model_units(packed, batch, boxed)
        solved.bound[solved.feasible & (boxed | ~proves)] = -np.inf
        solved.slope[:] = np.nan
        return solved

    def _decided(self, members: Ints, states: Floats, values: Floats) -> Floats:
        """The packed answer of each lane."""
        known, size = self._remembered, self.family.shape.answer_size
        if len(known) * size > REMEMBERED_NUMBERS:
            known.clear()
        keys = [
            (member, self.costs_to_go[member].revision, state.tobytes(), own.tobytes())
            for member, state, own in zip(members.tolist(), states, values)
        ]
        new = {key: lane for lane, key in enumerate(keys) if key not in known}
        lanes = list(new.values())

        def decide(job: int) -> tuple[Floats]:
            return (self._decide(members[lanes[job]], states[lanes[job]], values[lanes[job]]),)

        known.update(zip(new, (packed for (packed,) in on_each(self.context, decide, range(len(new))))))
        self.context.counts["milp"] += len(new)
        return np.array([known[key] for key in keys]).reshape(len(keys), size)

    def _decide(self, member: int, state: Floats, values: Floats) -> Floats:
        """The digits hold the outgoing state within the range that training could reach. Only a state or data that
        training did not know can force it out of there, and then the other cuts decide alone."""
        expanded = self.costs_to_go[member].expanded
        milp = self.milps.at_state(member, state, values, expanded)
        found = self.search(milp)
        if found.verdict == "infeasible" and expanded is not None:
            free = self.milps.at_state(member, state, values, None)
            beyond = self.search(free)
            outgoing = self.family.outgoing
            if beyond.verdict == "solved" and not expanded.expansion.covers((beyond.point * free.units)[outgoing]):
                return self._packed(free, beyond)
        return self._packed(milp, found)

    def _within_box(self, lane: Batch) -> Floats:
        """Decide in a lane that is unbounded under today's cuts, with its outgoing state near a feasible one."""
        member, state, values = lane.members[0], lane.states[0], lane.values[0]
        milp = self.milps.at_state(member, state, values, self.costs_to_go[member].expanded)
        outgoing = self.family.outgoing
        feasible = self.search(milp, cost=np.zeros(len(milp.units)))
        if feasible.verdict != "solved":
            return self._packed(milp, feasible)
        self.bound(lane)  # raises if it has a ray
        radius = lane.radii.get(self.nodes[member].name, FIRST_RADIUS)
        reach = radius * self.family.scaling.columns[outgoing] / milp.units[outgoing]
        for bound in (milp.lp.lower, milp.lp.upper):
            bound[outgoing] = np.clip(
                bound[outgoing], feasible.point[outgoing] - reach, feasible.point[outgoing] + reach
            )
        return self._packed(milp, self.search(milp))

    def search(self, milp: LaneMILP, **changes: Floats) -> BoundedMILP:
        """Solve a MILP, with these `changes` to its vectors."""
        return milp.alike.solve(milp.lp._replace(**changes), self.context.deadline.is_due)

    def _packed(self, milp: LaneMILP, found: BoundedMILP) -> Floats:
        shape, packed = self.family.shape, np.zeros(self.family.shape.answer_size)
        if found.upper == np.inf:
            verdicts = {"infeasible": Verdict.INFEASIBLE, "unbounded": Verdict.UNBOUNDED}
            packed[0] = verdicts.get(found.verdict, Verdict.FAILED)
            return packed
        answer, own = shape.unpack(packed), slice(shape.columns - 1)  # the last column is the cost-to-go
        packed[:4] = Verdict.SOLVED, 1, found.lower, milp.lp.cost[own] @ found.point[own]
        answer.point[:] = (found.point * milp.units)[: shape.columns] / self.family.scaling.columns
        answer.duals[:] = found.duals[: shape.rows]
        return packed
