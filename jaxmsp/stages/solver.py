"""Lanes of one level go to their backend, and those that it cannot certify go on to HiGHS."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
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
from jaxmsp.stages.kinks import OF_BOUNDS, OF_DECISIONS, Kinks, settle_kinks
from jaxmsp.stages.quadratic_ties import QuadraticTies
from jaxmsp.subproblem.family import Family
from jaxmsp.subproblem.level import Level
from jaxmsp.subproblem.presolve import basis_size
from jaxmsp_kernels.core.answers import Answer, Verdict, has_bound
from jaxmsp_kernels.core.tolerances import LANE_GAP
from jaxmsp_kernels.passes.steps import IN_FULL, Budget

CHUNK_NUMBERS = 2_000_000  # of answers held at once
SLOW_CHUNK = 512  # lanes that a backend without a pool of bases takes between two looks at the deadline
SLOW_NUMBERS = 300_000  # and no more than have so many numbers in their answers
FEWEST_GPU_LANES = 4  # under `auto`, fewer are not worth a wave, nor the seconds that its program takes to compile
FIRST_RADIUS = 10.0  # scaled: how far a state may go while its stage is unbounded
WARM_START_BYTES = 2**30  # for all the levels of a model together


class Batch(NamedTuple):
    """Lanes of one level: one for each row of the first three."""

    members: Ints
    states: Floats
    values: Floats  # from `Family.values`
    details: bool = False  # whether each lane's whole point and duals are wanted
    box: tuple[Floats, Floats] | None = None  # for the outgoing states. A lane that is held in one bounds nothing
    radii: Mapping[str, float] = MappingProxyType({})  # by node name: in place of FIRST_RADIUS

    def only(self, lanes: Any) -> Batch:
        return Batch(self.members[lanes], self.states[lanes], self.values[lanes], self.details, self.box, self.radii)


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
        self.is_steep = steep and not family.is_quadratic
        outcomes = sum(min(node.noise.count, 10**9) for node in nodes)
        self.basis_size = family.for_all_levels("basis size", lambda: basis_size(family))
        self.best_backend = context.backend.backend_for(self.basis_size, family, outcomes, context.placement.platform)
        if family.is_quadratic:
            self.best_backend = context.backend.quadratic_backend_for(family, nodes[0].name)
        self.offer = OFFERS[self.best_backend]
        self.workload = workload if context.backend.name == "auto" else None

    def twin(self, costs_to_go: Sequence[Cuts], context: Context, workload: Workload | None) -> StageSolver:
        """A solver of the same level with other cuts, and no warm starts yet."""
        return type(self)(self.family, self.nodes, costs_to_go, context, self._memory, workload, self.is_steep)

    @property
    def backend_name(self) -> str:
        return FALLBACK if self.workload and not self.workload.pays_for_a_kernel else self.best_backend

    @property
    def gap(self) -> float:
        """To which the lanes are solved."""
        return LANE_GAP if self.offer.is_exact else self.context.gap

    @property
    def counts_its_pool(self) -> bool:
        """Whether a lane that a stored basis settles counts as the pool's. A backend that the user names gets all."""
        return self.offer.reuses_bases and self.context.backend.name == "auto"

    @property
    def resources(self) -> Resources:
        single = self.context.backend.precision == "float32"
        return Resources(self.context.placement, single, self._memory, self.context.crew)

    @cached_property
    def backend(self) -> BatchSolver:
        return self.offer.open(self.level, self.resources)

    @cached_property
    def highs(self) -> HighsBackend:
        return HighsBackend(self.family, self.costs_to_go, memory=self._memory, crew=self.context.crew)

    @cached_property
    def _quadratic_ties(self) -> QuadraticTies:
        return QuadraticTies(self.level)

    def bound(self, batch: Batch, budget: Budget = IN_FULL) -> Solved:
        """Each lane's value and slope, as far as the `budget` goes. Among equal optima its point is any."""
        return self._in_chunks(batch, partial(self._bounds, budget))

    def decide(self, batch: Batch) -> Solved:
        """The policy's decision in each lane. It is the same whoever solves, since ties are broken in one way."""
        if self._is_last and not batch.details and not self.is_steep:
            return self.bound(batch)  # all of its optimal points cost the same, and nothing follows
        return self._in_chunks(batch, self._decisions)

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

    def _in_model_units(self, packed: Floats, batch: Batch, boxed: Bools) -> Solved:
        family, answer = self.family, self.family.shape.unpack(packed)
        feasible, (_, columns, unit) = answer.solved != Verdict.INFEASIBLE, family.scaling
        bound, slope, cost = unit * answer.bound, unit * answer.slope, unit * answer.cost
        if family.has_side_cost:
            side_cost, side_slope = family.side_cost(batch.states, batch.values)
            bound, slope, cost = bound + side_cost, slope + side_slope, cost + side_cost
        if not feasible.all():
            bound, slope = np.where(feasible, bound, answer.bound), np.where(feasible[:, None], slope, answer.slope)
        outgoing = answer.point[:, family.outgoing] * columns[family.outgoing]
        kept = packed if batch.details else np.empty((len(packed), 0))
        return Solved(feasible, bound, slope, cost, unit * answer.point[:, -1], outgoing, kept, boxed)

    def _in_chunks(self, batch: Batch, answers: Callable[[Batch], Floats]) -> Solved:
        count = len(batch.members)
        if self.workload:
            self.workload.add(count)
        size = max(CHUNK_NUMBERS // self.family.shape.answer_size, 64)
        if not OFFERS[self.backend_name].reuses_bases and not self.context.placement.lock_step:
            size = min(max(SLOW_NUMBERS // self.family.shape.answer_size, 16), SLOW_CHUNK)
        if count <= size:
            return self._solve(batch, answers)
        chunks = [self._solve(batch.only(slice(start, start + size)), answers) for start in range(0, count, size)]
        return Solved(*map(np.concatenate, zip(*chunks)))

    def _solve(self, batch: Batch, answers: Callable[[Batch], Floats]) -> Solved:
        """Hold the lanes in their boxes, get their packed `answers`, and settle those that have no bound."""
        self.context.deadline.check()
        unproven = []  # the lanes whose values bound nothing
        for owner in self.level.owners_of(batch.members):
            cost_to_go = self.level.distinct[owner]
            box = batch.box or cost_to_go.box
            if box is not None or not cost_to_go.bounded:
                unproven.append(np.flatnonzero(self.level.owners[batch.members] == owner))
            if box is not None:
                batch = batch._replace(values=batch.values.copy())
                self.family.confine(batch.values, unproven[-1], *box)

        packed, boxed = answers(batch), np.zeros(len(batch.members), bool)
        for lane in _without_bound(packed):
            member, state, values = batch.members[lane], batch.states[lane], batch.values[lane]
            if packed[lane, 0] == Verdict.UNBOUNDED:
                radius = batch.radii.get(self.nodes[member].name, FIRST_RADIUS)
                packed[lane] = self._within_radius(member, state, values, packed[lane], radius)
                boxed[lane] = True
                unproven.append(np.array([lane]))
            if packed[lane, 0] == Verdict.FAILED:
                raise JaxmspError(
                    f"No solver could certify an LP of node {self.nodes[member].name}. Its data may span too "
                    f"many orders of magnitude. {self.write_lp(member, state, values)}"
                )
            self.context.counts["inexact"] += int(packed[lane, 0] == Verdict.INEXACT)
        solved = self._in_model_units(packed, batch, boxed)
        for lanes in unproven:
            solved.bound[lanes[solved.feasible[lanes]]] = -np.inf
        return solved

    def _bounds(self, budget: Budget, batch: Batch) -> Floats:
        gap = self.gap if self.offer.finds_vertices else max(self.gap, budget.gap)
        packed = self._certified(self._backend_for(batch), batch, gap, budget.pivots, break_ties=False)
        if self.is_steep and self.offer.finds_vertices:
            self._solve_again(batch, packed, OF_BOUNDS)
        return self._verified(batch, packed, gap)

    def _decisions(self, batch: Batch) -> Floats:
        backend = self._backend_for(batch) if self.offer.finds_vertices or self.family.is_quadratic else FALLBACK
        packed = self._certified(backend, batch, self.gap, np.inf, break_ties=True)
        if self.family.is_quadratic:
            self._quadratic_ties.settle(batch.members, batch.states, batch.values, packed)
        if self.is_steep:
            self._solve_again(batch, packed, OF_DECISIONS)
        return self._verified(batch, packed, self.gap)

    def _backend_for(self, batch: Batch) -> str:
        is_narrow = self.context.placement.lock_step and len(batch.members) < FEWEST_GPU_LANES
        return FALLBACK if is_narrow and self.context.backend.name == "auto" else self.backend_name

    def _certified(self, backend: str, batch: Batch, gap: float, pivots: float, break_ties: bool) -> Floats:
        """The packed answers of the `backend`, with HiGHS's in place of those that fail."""
        counts, count = self.context.counts, len(batch.members)
        if backend == FALLBACK:
            packed = self._in_highs(batch, break_ties)
            counts[FALLBACK] += count
            return packed
        accuracy = self.family.accuracy(gap)
        packed = self.backend.solve(batch.members, batch.states, batch.values, accuracy, break_ties, pivots)
        failed, bounded = _without_bound(packed), int(np.count_nonzero(packed[:, 0] == Verdict.BOUNDED))
        pooled = bounded
        if self.counts_its_pool:
            pooled += int(np.count_nonzero((packed[:, 0] == Verdict.SOLVED) & (packed[:, 1] == 0)))
        counts.update({"pool": pooled, "bounded": bounded, backend: count - len(failed) - pooled})
        if len(failed):
            packed[failed] = self._in_highs(batch.only(failed), break_ties)
            counts.update({FALLBACK: len(failed), "fallback": len(failed)})
        return packed

    def _in_highs(self, batch: Batch, break_ties: bool) -> Floats:
        exact = self.family.accuracy(LANE_GAP)
        with self.context.deadline.polled() as check:
            return self.highs.solve(batch.members, batch.states, batch.values, exact, break_ties, check_deadline=check)

    def _solve_again(self, batch: Batch, packed: Floats, kinks: Kinks) -> None:
        with self.context.deadline.polled() as check:
            again = settle_kinks(self.level, batch.members, batch.states, batch.values, packed, kinks, check)
        self.context.counts.update({FALLBACK: again, "fallback": again})

    def _verified(self, batch: Batch, packed: Floats, gap: float) -> Floats:
        if verifier := self.context.verifier:
            verifier.check(self.level, batch.members, batch.states, batch.values, self.family.shape.unpack(packed), gap)
        return packed

    def _within_radius(self, member: int, state: Floats, values: Floats, packed: Floats, radius: float) -> Floats:
        """Solve a lane that is unbounded under today's cuts, with its outgoing state near a feasible one.

        Raises NoOptimumError if the lane has a ray that no later stage can see.
        """
        family, node, boxed = self.family, self.nodes[member], values[None].copy()
        if any(weight > 0 for weight in node.successors.values()):
            scale = family.scaling.columns[family.outgoing]
            centre = family.shape.unpack(packed[None]).point[0, family.outgoing]
            family.confine(boxed, [0], (centre - radius) * scale, (centre + radius) * scale)
            answer: Answer = self.highs.robust(member, state, boxed[0]).solve(self.family.accuracy(LANE_GAP))
            if answer.solved != Verdict.UNBOUNDED:
                return answer.packed()[0]
        column = self.highs.robust(member, state, boxed[0]).runaway_column()
        if column is None:
            return np.append(Verdict.FAILED, packed[1:])
        where = f"The objective is unbounded at node {node.name}{situation(' with ', node.program.incoming, state)}"
        cause = f"{column_names(node, family)[column]} can improve it without limit"
        raise NoOptimumError("unbounded", f"{where}: {cause}. {self.write_lp(member, state, values)}")


def _without_bound(packed: Floats) -> Ints:
    return (~has_bound(packed[:, 0].copy())).nonzero()[0]  # in one pass over the wide rows
