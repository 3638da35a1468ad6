"""Lanes of one level go to their backend, and those that it cannot certify go on to HiGHS."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jaxmsp.backends.choice import Workload
from jaxmsp.backends.highs.backend import HighsBackend
from jaxmsp.backends.protocol import FALLBACK, OFFERS, BatchSolver, Resources
from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.errors import JaxmspError, NoOptimumError
from jaxmsp.model.problem import Node
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.stages.context import Context
from jaxmsp.stages.describe import column_names, situation, write_lp
from jaxmsp.stages.kinks import settle_kinks
from jaxmsp.stages.quadratic_ties import QuadraticTies
from jaxmsp.subproblem.family import Family
from jaxmsp.subproblem.level import Level
from jaxmsp.subproblem.presolve import basis_size
from jaxmsp_kernels.core.answers import Answer, Verdict, has_bound
from jaxmsp_kernels.core.certificates import EXACT

CHUNK_NUMBERS = 2_000_000  # of answers held at once
SLOW_CHUNK = 512  # lanes that a backend without a pool of bases takes between two looks at the deadline
FIRST_RADIUS = 10.0  # scaled: how far a state may go while its stage is unbounded
WARM_START_BYTES = 2**30  # for all the levels of a model together


class Aim(NamedTuple):
    """What a batch is solved for."""

    details: bool = False  # whether each lane's whole point and duals are wanted
    deciding: bool = False  # whether the points are the policy's, so that every solver must break ties in one way
    effort: float = np.inf  # the pivots after which a valid bound will do. Such a lane's point means nothing
    gap: float = 0.0  # at which a backend that does not pivot may stop, if its own is narrower
    box: tuple[Floats, Floats] | None = None  # for the outgoing states. A lane that is held in one bounds nothing
    radii: Mapping[str, float] = MappingProxyType({})  # by node name: in place of FIRST_RADIUS


VALUES, DETAILS, STATES, DECISIONS = Aim(), Aim(details=True), Aim(deciding=True), Aim(details=True, deciding=True)


class Solved(NamedTuple):
    """A batch's results, in the model's units, for a minimum."""

    feasible: Bools
    bound: Floats  # at most the lane's value with its cost-to-go, or -inf; where infeasible, at most its violation
    slope: Floats  # (lanes, incoming states): of the bound, which is a cut
    cost: Floats  # of the decision, in this stage alone
    cost_to_go: Floats  # the approximate cost-to-go of the decision
    outgoing: Floats  # (lanes, states)
    details: Floats  # (lanes, 0) unless asked for; `StageSolver.decisions` and `StageSolver.duals` read it
    boxed: Bools  # whether the lane was unbounded, so that its outgoing state was held within the node's radius

    def only(self, lanes: Any) -> Solved:
        parts: list[Any] = [part[lanes] for part in self]
        return Solved(*parts)


class StageSolver:
    """A lane names its node by its place among `nodes`: its *member*."""

    def __init__(
        self,
        family: Family,
        nodes: Sequence[Node],
        costs_to_go: Sequence[Cuts],
        context: Context,
        memory: int = WARM_START_BYTES,
        workload: Workload | None = None,
        steep: bool = False,
    ) -> None:
        """`memory` is the budget for the level's warm starts, in bytes. With a `workload`, `auto` stays in HiGHS until
        that pays for a kernel. `steep` says that the model has penalties far above its ordinary costs."""
        self.family, self.nodes, self.costs_to_go, self.context = family, nodes, costs_to_go, context
        self.level = Level(family, nodes, costs_to_go)
        self._memory, self._is_last = memory, not any(node.successors for node in nodes)
        self._is_steep = steep and not family.is_quadratic
        outcomes = sum(min(node.noise.count, 10**9) for node in nodes)
        self.basis_size = family.for_all_levels("basis size", lambda: basis_size(family))
        self.best_backend = context.backend.backend_for(
            self.basis_size, family.shape, outcomes, context.placement.platform
        )
        if family.is_quadratic:
            self.best_backend = context.backend.quadratic_backend_for(family.shape, nodes[0].name)
        self.offer = OFFERS[self.best_backend]
        self.workload = workload if context.backend.name == "auto" else None

    @property
    def backend_name(self) -> str:
        return FALLBACK if self.workload and not self.workload.pays_for_a_kernel else self.best_backend

    @property
    def gap(self) -> float:
        """To which the lanes are solved."""
        return EXACT if self.offer.is_exact else self.context.gap

    @property
    def counts_its_pool(self) -> bool:
        """Whether a lane that a stored basis settles counts as the pool's. A backend that the user names gets all."""
        return self.offer.reuses_bases and self.context.backend.name == "auto"

    @cached_property
    def backend(self) -> BatchSolver:
        single = self.context.backend.precision == "float32"
        return self.offer.open(self.level, Resources(self.context.placement, single, self._memory))

    @cached_property
    def highs(self) -> HighsBackend:
        return HighsBackend(self.family, self.costs_to_go, memory=self._memory)

    @cached_property
    def _quadratic_ties(self) -> QuadraticTies:
        return QuadraticTies(self.level)

    def solve(self, members: Ints, states: Floats, values: Floats, aim: Aim = VALUES) -> Solved:
        """Solve a lane for each row of the arguments. `values` come from `Family.values`."""
        if self._is_last and not aim.details and not self._is_steep:
            aim = aim._replace(deciding=False)  # all of its optimal points cost the same, and nothing follows
        if self.workload:
            self.workload.add(len(members))
        size = max(CHUNK_NUMBERS // self.family.shape.answer_size, 64)
        if not OFFERS[self.backend_name].reuses_bases and not self.context.placement.lock_step:
            size = min(size, SLOW_CHUNK)
        if len(members) <= size:
            return self._solve_chunk(members, states, values, aim)
        chunks = (slice(start, start + size) for start in range(0, len(members), size))
        solved = [self._solve_chunk(members[chunk], states[chunk], values[chunk], aim) for chunk in chunks]
        return Solved(*map(np.concatenate, zip(*solved)))

    def decisions(self, solved: Solved) -> Floats:
        """The value of each of the program's variables, as (lanes, variables)."""
        return (self.family.shape.unpack(solved.details).point * self.family.scaling.columns)[:, self.family.column_of]

    def duals(self, solved: Solved) -> Floats:
        """The derivative of each lane's value in each constraint's right-hand side, as (lanes, constraints)."""
        rows, _, cost = self.family.scaling
        return (self.family.shape.unpack(solved.details).duals * rows * cost)[
            :, : len(self.nodes[0].program.constraints)
        ]

    def write_lp(self, member: int, state: Floats, values: Floats) -> str:
        return write_lp(self.nodes[member], self.family, self.highs.robust(member, state, values))

    def _in_model_units(self, packed: Floats, states: Floats, values: Floats, details: bool, boxed: Bools) -> Solved:
        family, answer = self.family, self.family.shape.unpack(packed)
        feasible, (_, columns, cost) = answer.solved != Verdict.INFEASIBLE, family.scaling
        side_cost, side_slope = family.side_cost(states, values)
        bound, slope = cost * answer.bound + side_cost, cost * answer.slope + side_slope
        if not feasible.all():
            bound, slope = np.where(feasible, bound, answer.bound), np.where(feasible[:, None], slope, answer.slope)
        outgoing = answer.point[:, family.outgoing] * columns[family.outgoing]
        kept = packed if details else np.empty((len(packed), 0))
        return Solved(
            feasible, bound, slope, cost * answer.cost + side_cost, cost * answer.point[:, -1], outgoing, kept, boxed
        )

    def _solve_chunk(self, members: Ints, states: Floats, values: Floats, aim: Aim) -> Solved:
        self.context.deadline.check()
        owners, proves = self.level.owners[members], np.ones(len(members), bool)
        for owner in np.unique(owners) if len(self.level.distinct) > 1 else (0,):
            cost_to_go = self.level.distinct[owner]
            box = aim.box or cost_to_go.box
            if box is not None or not cost_to_go.bounded:
                proves[owners == owner] = False
            if box is not None:
                values = values.copy()
                self.family.confine(values, np.flatnonzero(owners == owner), *box)

        packed, boxed = self._certified(members, states, values, aim), np.zeros(len(members), bool)
        for lane in np.flatnonzero(~has_bound(packed[:, 0])):
            if packed[lane, 0] == Verdict.UNBOUNDED:
                packed[lane] = self._within_radius(members[lane], states[lane], values[lane], packed[lane], aim)
                boxed[lane], proves[lane] = True, False
            if packed[lane, 0] == Verdict.FAILED:
                raise JaxmspError(
                    f"No solver could certify an LP of node {self.nodes[members[lane]].name}. Its data may span too "
                    f"many orders of magnitude. {self.write_lp(members[lane], states[lane], values[lane])}"
                )
            self.context.counts["inexact"] += int(packed[lane, 0] == Verdict.INEXACT)
        solved = self._in_model_units(packed, states, values, aim.details, boxed)
        solved.bound[solved.feasible & ~proves] = -np.inf
        return solved

    def _certified(self, members: Ints, states: Floats, values: Floats, aim: Aim) -> Floats:
        """The packed answers of the level's backend, with HiGHS's in place of those that fail."""
        counts = self.context.counts
        gap = self.gap if self.offer.finds_vertices else max(self.gap, aim.gap)
        needs_vertex = aim.deciding and not self.family.is_quadratic
        if self.backend_name == FALLBACK or (needs_vertex and not self.offer.finds_vertices):
            packed = self._in_highs(members, states, values, aim.deciding)
            counts[FALLBACK] += len(members)
        else:
            accuracy = self.family.accuracy(gap)
            packed = self.backend.solve(members, states, values, accuracy, aim.deciding, aim.effort)
            failed = np.flatnonzero(~has_bound(packed[:, 0]))
            pooled = bounded = int(np.count_nonzero(packed[:, 0] == Verdict.BOUNDED))
            if self.counts_its_pool:
                pooled += int(np.count_nonzero((packed[:, 0] == Verdict.SOLVED) & (packed[:, 1] == 0)))
            counts.update({"pool": pooled, "bounded": bounded, self.backend_name: len(members) - len(failed) - pooled})
            if len(failed):
                packed[failed] = self._in_highs(members[failed], states[failed], values[failed], aim.deciding)
                counts.update({FALLBACK: len(failed), "fallback": len(failed)})
        if aim.deciding and self.family.is_quadratic:
            self._quadratic_ties.settle(members, states, values, packed)
        if self._is_steep and (aim.deciding or self.offer.finds_vertices):
            with self.context.deadline.polled() as check:
                again = settle_kinks(self.level, members, states, values, packed, aim.deciding, check)
            counts.update({FALLBACK: again, "fallback": again})
        if verifier := self.context.verifier:
            verifier.check(self.level, members, states, values, self.family.shape.unpack(packed), gap)
        return packed

    def _in_highs(self, members: Ints, states: Floats, values: Floats, deciding: bool) -> Floats:
        exact = self.family.accuracy(EXACT)
        with self.context.deadline.polled() as check:
            return self.highs.solve(members, states, values, exact, deciding, check_deadline=check)

    def _within_radius(self, member: int, state: Floats, values: Floats, packed: Floats, aim: Aim) -> Floats:
        """Solve a lane that is unbounded under today's cuts, with its outgoing state near a feasible one.

        Raises NoOptimumError if the lane has a ray that no later stage can see.
        """
        family, node, boxed = self.family, self.nodes[member], values[None].copy()
        if any(weight > 0 for weight in node.successors.values()):
            scale, radius = family.scaling.columns[family.outgoing], aim.radii.get(node.name, FIRST_RADIUS)
            centre = family.shape.unpack(packed[None]).point[0, family.outgoing]
            family.confine(boxed, [0], (centre - radius) * scale, (centre + radius) * scale)
            answer: Answer = self.highs.robust(member, state, boxed[0]).solve(self.family.accuracy(EXACT))
            if answer.solved != Verdict.UNBOUNDED:
                return answer.packed()[0]
        column = self.highs.robust(member, state, boxed[0]).runaway_column()
        if column is None:
            return np.append(Verdict.FAILED, packed[1:])
        where = f"The objective is unbounded at node {node.name}{situation(' with ', node.program.incoming, state)}"
        cause = f"{column_names(node, family)[column]} can improve it without limit"
        raise NoOptimumError("unbounded", f"{where}: {cause}. {self.write_lp(member, state, values)}")
