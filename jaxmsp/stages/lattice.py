"""A chain or Markov lattice of one family, kept on the device with its cuts, so that a pass is one program."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmsp.backends.kernels import templates
from jaxmsp.backends.kernels.backend import KernelBackend
from jaxmsp.backends.protocol import FALLBACK
from jaxmsp.cost_to_go.cuts import FIXED, Cuts
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.runtime.placement import power_above
from jaxmsp.stages.solver import StageSolver
from jaxmsp.stages.stages import Stages
from jaxmsp_kernels.core.cuts import BLOCK
from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.passes.lattice import Lattice
from jaxmsp_kernels.passes.scans import forward_pass
from jaxmsp_kernels.passes.store import Store

FIRST_CAPACITY = 4 * BLOCK
CAPACITY_GROWTH = 4  # each new capacity costs a compilation


def lattice_levels(stages: Stages) -> list[StageSolver]:
    """The solver of each stage, if passes may stay on the device; otherwise none.

    One CPU gains nothing by that: it reads the host's arrays in place, and its threads share each batch.
    """
    problem, solvers, context = stages.problem, stages.solvers, stages.context
    if context.placement.in_place or context.verifier or problem.cycles or len(solvers) < 2:
        return []
    if problem.has_integers or problem.is_quadratic or not problem.nodes[0].program.states:
        return []
    for depth, solver in enumerate(solvers):
        numbers = np.flatnonzero(stages.solver_of == depth)
        following = {problem.depths[after] for number in numbers for after in problem.nodes[number].successors}
        ends_early = depth + 1 < len(solvers) and any(map(problem.is_last, numbers.tolist()))
        if (problem.depths[numbers] != depth).any() or following - {depth + 1} or ends_early:
            return []
        if solver.family.source is not solvers[0].family.source or solver.best_backend != solvers[0].best_backend:
            return []
    return solvers if all(cuts.parts == 0 and cuts.box is None for cuts in stages.costs_to_go) else []


class DeviceLattice:
    """While it `is_ahead`, the device holds the true cuts, and `pull` must come before the host reads its own."""

    def __init__(self, levels: list[StageSolver], initial: Floats) -> None:
        self.levels, self._initial = levels, initial
        self.context, self.placement = levels[0].context, levels[0].context.placement
        self.width = max(len(solver.nodes) for solver in levels)
        self.is_ahead, self.capacity = False, 0
        self.data: Any = None
        self.stores: Any = None
        self._in_use, self._versions = 0, list[int]()
        self._layout: tuple = ()
        self._memories: dict[tuple, tuple] = {}

    @property
    def is_ready(self) -> bool:
        """Whether every node has a bound, and every stage runs one kernel in one layout."""
        if self.is_ahead:
            return True
        if any(
            solver.backend_name == FALLBACK or not isinstance(solver.backend, KernelBackend) for solver in self.levels
        ):
            return False
        return len({backend.variant for backend in self._backends}) == 1 and all(own.bounded for own in self._cuts)

    def push(self, room: int) -> None:
        """Bring the device up to date with the host, with `room` for so many more cuts at each node."""
        if self._in_use + room > self.capacity:
            self.pull()
        elif self.is_ahead or self._versions == [cuts.version for cuts in self._cuts]:
            return
        layout = self._backends[0].variant, *(cuts.epoch for cuts in self._cuts)
        if layout != self._layout:
            self._layout, self._memories, self.data = layout, {}, self.placement.copy(self._lattice())
        self._in_use = max(max(len(cuts.rows), len(cuts.points)) for cuts in self._cuts)
        self.capacity = FIRST_CAPACITY * power_above(-(-(self._in_use + room) // FIRST_CAPACITY), CAPACITY_GROWTH)
        stores = [
            stacked([_store(cuts, self.capacity) for cuts in padded(list(solver.costs_to_go), self.width)])
            for solver in self.levels
        ]
        self.stores, self._versions = self.placement.copy(stacked(stores)), [cuts.version for cuts in self._cuts]

    def advance(self, stores: Any, first: Store, in_use: int) -> None:
        """Take the stores that a backward pass has left. The host follows at once with those of the `first` stage."""
        self.stores, self._in_use, self.is_ahead = stores, in_use, True
        _adopt(self.levels[0], first)

    def pull(self) -> None:
        if self.is_ahead:
            stores = self.placement.fetch(self.stores)
            for stage, solver in enumerate(self.levels[1:-1], 1):
                _adopt(solver, Store(*(part[stage] for part in stores)))
            self.is_ahead, self._versions = False, [cuts.version for cuts in self._cuts]

    def plan(self, lanes: int) -> Plan:
        """For so many lanes of a stage on each device."""
        return self._backends[0].plan_for(self.capacity, lanes)

    def run(self, program: Callable[..., Any], plans: tuple[Plan, ...], given: tuple, paths: Any) -> Any:
        """Call `program(*plans, exchange, given, memories, paths)`, which returns a result and the new memories.

        Each device gets a share of `paths`, whose first axis they are, and has memories of its own.
        """
        memories = self.memories(plans)
        result, self._memories[plans] = self.placement.run(program, plans, given, memories, self.placement.split(paths))
        return result

    def memories(self, plans: tuple[Plan, ...]) -> tuple:
        if plans not in self._memories:
            self._memories = {plans: tuple(map(self._empty_memory, plans))}
        return self._memories[plans]

    def count(self, counts: Ints) -> None:
        solver, (at_once, iterated) = self.levels[0], counts.tolist()
        pooled = at_once if solver.counts_its_pool else 0
        self.context.counts.update({"pool": pooled, solver.backend_name: at_once + iterated - pooled})

    def has_room_for(self, paths: int) -> bool:
        """Whether the data of so many whole paths fit the device at once."""
        return 8 * paths * len(self.levels) * self.levels[0].family.value_count <= self.placement.memory // 4

    def simulate(self, members: Ints, values: Floats) -> tuple[Floats, Bools]:
        """The stage costs of the policy on paths, as (paths, stages), and the paths on which no lane failed."""
        self.push(0)
        devices = len(self.placement.devices)
        share = power_above(-(-len(members) // devices), 4)
        rows = np.arange(share * devices) % len(members)
        costs, going, counts = self.placement.fetch(
            self.run(_simulation, (self.plan(share),), (self.data, self.stores), (members[rows], values[rows]))
        )
        self.count(counts[: len(members)].sum(axis=0))
        return costs[: len(members)], going[: len(members)]

    @property
    def _backends(self) -> list[Any]:
        return [solver.backend for solver in self.levels]

    @property
    def _cuts(self) -> list[Cuts]:
        return [cuts for solver in self.levels for cuts in solver.costs_to_go]

    def _lattice(self) -> Lattice:
        solver, family = self.levels[0], self.levels[0].family
        layout = (
            *family.for_all_levels(self._backends[0].variant, self._backends[0].layout),
            templates.side_cost(family),
        )
        template, form, side_cost = stacked([templates.filled(layout, solver.family) for solver in self.levels])
        return Lattice(
            template,
            form,
            side_cost,
            state_units=family.scaling.columns[family.outgoing],
            cost_unit=np.array(family.scaling.cost, float),
            accuracy=jax.tree.map(np.array, family.accuracy(solver.gap)),
            deciding=np.array(solver.offer.finds_vertices),
            initial=self._initial,
        )

    def _empty_memory(self, plan: Plan) -> Any:
        empty = self._backends[0].empty_memory(plan, self._backends[0].budget // 2)
        return self.placement.split(stacked([empty] * (len(self.levels) * len(self.placement.devices))))


def _simulation(plan: Plan, exchange: Callable[[Any], Any], given: tuple, memories: tuple, paths: tuple) -> tuple:
    (lattice, stores), (members, values) = given, paths
    trace, memory = forward_pass(plan, lattice, stores, memories[0], members.T, values.transpose(1, 0, 2))
    return exchange((trace.costs.T, trace.going[-1], trace.counts.sum(axis=0))), (memory,)


def stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.stack(parts), *trees)


def padded(things: list[Any], length: int) -> list[Any]:
    return things + things[:1] * (length - len(things))


def _store(cuts: Cuts, capacity: int) -> Store:
    rows, owners, points, heights, highest = cuts.table()
    stays = (owners == FIXED) | (not cuts.select)
    stays[0] = False  # the first row only stands in for missing cuts
    parts = rows, owners != FIXED, stays, points, heights[:, 0], highest[:, 0].astype(np.int32)
    filled = [np.concatenate([part, np.zeros((capacity - len(part), *part.shape[1:]), part.dtype)]) for part in parts]
    return Store(*filled, sizes=np.array([len(rows), len(points)], np.int32), selects=np.array(cuts.select))  # type: ignore[misc]


def _adopt(solver: StageSolver, stores: Store) -> None:
    for member, cuts in enumerate(solver.costs_to_go):
        store = Store(*(part[member] for part in stores))
        rows, points = store.sizes
        cuts.adopt(store.rows[:rows], store.points[:points], store.heights[:points], store.highest[:points])
