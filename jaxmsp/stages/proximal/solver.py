"""A stage's proximal problem: minimise cost + cost-to-go + a proximal term on the outgoing state.

It is a quadratic lane, with the certificate and the exact solver of any other. Only its fast solvers are its own, since
its cuts and its units change with every step and its callers need each cut's multiplier.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import nnls

from jaxmsp.errors import JaxmspError, NoOptimumError
from jaxmsp.lp.highs import Check
from jaxmsp.lp.lane import ExactLane
from jaxmsp.lp.tangents import qp_solution
from jaxmsp.model.program import Bools, Floats
from jaxmsp.runtime.deadline import DeadlinePassed
from jaxmsp.runtime.placement import power_above
from jaxmsp.stages.proximal.program import ProximalProgram, Solution, independent_parts
from jaxmsp.stages.proximal.term import ProximalTerm
from jaxmsp.stages.solver import StageSolver
from jaxmsp_kernels.core.answers import Verdict
from jaxmsp_kernels.core.certificates import Accuracy
from jaxmsp_kernels.core.lanes import Lane
from jaxmsp_kernels.core.tolerances import LANE_GAP
from jaxmsp_kernels.ipm.proximal import jaxmsp_proximal, jaxmsp_proximals

LARGEST_DENSE = 1_000_000  # rows times (rows + columns); a larger stage goes to HiGHS


class ProximalStep(NamedTuple):
    """A batch's results, in the model's units, for a minimum. An infeasible lane has only `violation` and `slope`."""

    feasible: Bools
    outgoing: Floats  # (lanes, states)
    cost: Floats  # of the decision, in this stage alone
    value: Floats  # that cost plus the highest cut at the outgoing state, without the proximal term
    slope: Floats  # (lanes, incoming states): of the proximal problem's value, or of the violation
    violation: Floats  # 0 where feasible; else, with `slope`, the arguments of `Cuts.exclude`
    multipliers: list[Floats]  # of each lane's cuts; those of the cuts on the cost-to-go sum to 1


def cut_rows(minorants: Floats, feasibility: Floats) -> Floats:
    """Minorants of the cost-to-go, then functions that must be at most 0, as the rows of `Cuts`.

    Each is given as its value at 0, then its slope.
    """
    both = np.vstack([minorants, feasibility])
    return np.column_stack([-both[:, 1:], np.arange(len(both)) < len(minorants), both[:, 0]])


class Proximal:
    """For the nodes of one stage solver, whose costs-to-go have no parts. Cuts are padded to at least `room`."""

    def __init__(self, solver: StageSolver, room: int = 32) -> None:
        self._solver, self._family, self._room = solver, solver.family, room
        rows, columns, _, _ = self._family.shape
        self._use_kernel = solver.context.backend.name != "highs" and rows * (rows + columns) <= LARGEST_DENSE
        self._parts = independent_parts(self._family)

    def solve(
        self, states: Floats, values: Floats, cuts: Sequence[Floats], terms: Sequence[ProximalTerm]
    ) -> ProximalStep:
        """One lane for each row of the arguments. `values` come from `Family.values`.

        A lane's `cuts` come from `cut_rows`, and at least one must bound the cost-to-go.
        """
        family, counts = self._family, self._solver.context.counts
        self._solver.context.deadline.check()
        lanes = family.lanes(states, values)
        programs = [
            ProximalProgram(family, self._parts, _one(lanes, lane), family.scaled_cuts(rows), term)
            for lane, (rows, term) in enumerate(zip(cuts, terms))
        ]
        tried = self._by_kernel(programs) if self._use_kernel else [None] * len(programs)
        failed = sum(solution is None for solution in tried)
        counts.update(ipm=len(tried) - failed, highs=failed, fallback=failed * self._use_kernel)
        found = self._completed(tried, programs) if failed else list(filter(None, tried))

        points, duals = np.array([each.point for each in found]), np.array([each.duals for each in found])
        violation = np.array([each.violation for each in found])
        side_cost, side_slope = family.side_cost(states, values)
        cost = family.scaling.cost * (lanes.cost * points)[:, :-1].sum(axis=1) + side_cost
        outgoing = (points * family.scaling.columns)[:, family.outgoing]
        slope = -lanes.technology.transposed_times(duals)
        return ProximalStep(
            feasible=violation == 0,
            outgoing=outgoing,
            cost=cost,
            value=cost + [ProximalProgram.height(rows, state) for rows, state in zip(cuts, outgoing)],
            slope=np.where(violation[:, None] > 0, slope, family.scaling.cost * slope + side_slope),
            violation=violation,
            multipliers=[each.multipliers for each in found],
        )

    def _by_kernel(self, programs: list[ProximalProgram]) -> list[Solution | None]:
        placement, accuracy = self._solver.context.placement, jax.tree.map(np.array, Accuracy(LANE_GAP, 1.0))
        room = power_above(max(self._room, *(len(program.zoomed_cuts) for program in programs)), 2)
        arrays = [_kernel_arguments(program, room) for program in programs]
        if placement.lock_step:
            padded = arrays + arrays[:1] * (power_above(len(arrays), 2) - len(arrays))
            batch = jax.tree.map(lambda *parts: np.stack(parts), *padded)
            answers = list(zip(*placement.call(jaxmsp_proximals, *batch, accuracy)))
        else:
            answers = [placement.call(jaxmsp_proximal, *lane, accuracy) for lane in arrays]
        return [
            program.certified(point, duals, multipliers[: len(program.zoomed_cuts)])
            for program, (point, duals, multipliers, _) in zip(programs, answers)
        ]

    def _completed(self, tried: Sequence[Solution | None], programs: list[ProximalProgram]) -> list[Solution]:
        """HiGHS solves what the kernel has not.

        An iteration cannot be abandoned halfway. So if HiGHS outlasts the deadline, the steps are taken without
        their proximal terms: any feasible one will do, since the method goes on to judge it against its incumbent.
        """
        try:
            with self._solver.context.deadline.polled(patient=True) as check:
                return [
                    known or self._by_highs(each, check) or self._exactly(each, each.lane, check)
                    for known, each in zip(tried, programs)
                ]
        except DeadlinePassed:
            return [known or self._without_term(each) for known, each in zip(tried, programs)]

    def _by_highs(self, program: ProximalProgram, check: Check) -> Solution | None:
        found = qp_solution(program.zoomed.with_cuts(program.zoomed_cuts), program.zoomed_curvature, check)
        if found is None:
            return None
        return program.certified(found.point, *np.split(found.duals, [self._family.shape.rows]))

    def _without_term(self, program: ProximalProgram) -> Solution:
        """A lane that is unbounded without its term loses its costs too."""
        linear = program.lane._replace(curvature=None)
        try:
            return self._exactly(program, linear, None)
        except JaxmspError:
            return self._exactly(program, linear._replace(cost=np.zeros(linear.cost.shape)), None)

    def _exactly(self, program: ProximalProgram, lane: Lane, check: Check) -> Solution:
        """This also tells an infeasible lane."""
        self._solver.context.counts["fallback"] += not self._use_kernel
        exact, node = ExactLane(lane, program.cuts, self._family.shape.links - 1, check), self._solver.nodes[0].name
        answer = exact.solve(self._family.accuracy(LANE_GAP))
        if answer.solved == Verdict.UNBOUNDED and exact.runaway_column() is not None:
            raise NoOptimumError(
                "unbounded", f"The objective is unbounded at node {node}, whatever its outgoing state."
            )
        if answer.solved in (Verdict.FAILED, Verdict.UNBOUNDED):
            raise JaxmspError(f"No solver could solve a proximal problem of node {node}. Its data may be badly scaled.")
        violation = float(answer.bound[0]) if answer.solved == Verdict.INFEASIBLE else 0.0
        multipliers = nnls(exact.cuts.T, answer.cut[0])[0]
        return Solution(program.reached_by(answer.point[0]), answer.duals[0], multipliers, violation)


def _one(lanes: Lane, lane: int) -> Lane:
    """A batch of one."""
    own = slice(lane, lane + 1)
    matrices = (matrix._replace(entries=matrix.entries[own]) for matrix in lanes[5:7])
    return Lane(*(vector[own] for vector in lanes[:5]), *matrices)


def _kernel_arguments(program: ProximalProgram, room: int) -> tuple[tuple[Floats, ...], Floats, Floats, Floats]:
    """The vectors, matrix, cuts and curvature. A cut without a normal is padding."""
    cuts = np.zeros((program.zoomed_cuts.shape[1], room))
    cuts[-1], cuts[:, : len(program.zoomed_cuts)] = -1, program.zoomed_cuts.T
    cost, lower, upper, matrix, row_lower, row_upper = program.zoomed
    return (cost, lower, upper, row_lower, row_upper), matrix.toarray(), cuts, program.zoomed_curvature
