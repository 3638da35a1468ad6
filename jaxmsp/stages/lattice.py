"""A chain or Markov lattice of one family, laid out on the device, so that a pass is one program."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmsp.backends.kernels import templates
from jaxmsp.backends.kernels.backend import KernelBackend
from jaxmsp.backends.kernels.cut_blocks import room_for
from jaxmsp.backends.protocol import FALLBACK
from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.model.program import Floats, Ints
from jaxmsp.runtime.placement import power_above
from jaxmsp.stages.solver import StageSolver
from jaxmsp.stages.stages import Stages
from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.passes.lattice import CutRows, Lattice
from jaxmsp_kernels.passes.scans import Followed, Paths, forward_pass


def lattice_levels(stages: Stages) -> list[StageSolver]:
    """The solver of each stage, if passes may stay on the device; otherwise none.

    One CPU gains nothing by that: it reads the host's arrays in place, and its workers are threads.
    """
    problem, solvers, context = stages.problem, stages.solvers, stages.context
    if context.placement.in_place or context.verifier or problem.cycles or len(solvers) < 2:
        return []
    if problem.has_integers or problem.is_quadratic or problem.is_saddle or not problem.nodes[0].program.states:
        return []
    is_alike = all(s.family.source is solvers[0].family.source and s.offer == solvers[0].offer for s in solvers)
    if not (is_alike and stages.has_a_level_a_depth):
        return []
    return solvers if all(cuts.parts == 0 and cuts.box is None for cuts in stages.costs_to_go) else []


class Call(NamedTuple):
    """One of the scans with its arguments."""

    scan: Callable[..., Any]
    plan: Plan
    given: tuple
    paths: Any
    with_duals: Callable[[Any], Any] = lambda memory: memory  # from the kernel's memory for a stage to the scan's


class DeviceLattice:
    """The host holds the cuts and selects among them. Before a pass, the device gets those that are active."""

    def __init__(self, levels: list[StageSolver], initial: Floats) -> None:
        self.levels, self._initial = levels, initial
        self.context, self.placement = levels[0].context, levels[0].context.placement
        self.width = max(len(solver.nodes) for solver in levels)
        self.data: Any = None
        self.cuts: Any = None
        self._capacity, self._versions = 0, list[int]()
        self._layout: tuple = ()
        self._memories: dict[tuple, Any] = {}

    @property
    def is_ready(self) -> bool:
        """Whether every node has a bound, and every stage runs a kernel."""
        in_highs = any(solver.backend_name == FALLBACK for solver in self.levels)
        on_kernels = not in_highs and all(isinstance(solver.backend, KernelBackend) for solver in self.levels)
        return on_kernels and all(cost_to_go.bounded for cost_to_go in self._costs_to_go)

    @property
    def decides(self) -> bool:
        """Whether the kernel's points are the policy's. Decisions beside steep penalties are made on the host."""
        return self.levels[0].offer.finds_vertices and not self.levels[0].is_steep

    def push(self, room: int) -> None:
        """Bring the device up to date with the host, with `room` for so many more cuts at each node."""
        layout = self._backend.variant, *(cost_to_go.epoch for cost_to_go in self._costs_to_go)
        if layout != self._layout:
            self._layout, self._memories, self.data = layout, {}, self.placement.copy(self._lattice())
        versions = [room, *(cost_to_go.version for cost_to_go in self._costs_to_go)]
        if versions == self._versions:
            return
        family = self.levels[0].family
        active = [[own.rows.array[own.active()] for own in solver.costs_to_go] for solver in self.levels]
        used = np.array([padded(list(map(len, level)), self.width) for level in active])
        if used.max() + room > self._capacity:
            self._capacity = room_for(used.max() + room)
            self._memories = {}
        rows = np.zeros((*used.shape, self._capacity, family.shape.links + 1))
        rows[..., -1] = -1  # an empty place
        for stage, level in enumerate(active):
            for member, own in enumerate(level):
                rows[stage, member, : len(own)] = family.scaled_cuts(own)
        self.cuts, self._versions = self.placement.copy(CutRows(rows, used)), versions

    def plan(self, lanes: int) -> Plan:
        """For so many lanes of a stage on each device."""
        return self._backend.plan_for(self._capacity, lanes)

    def run(self, call: Call) -> Any:
        """Each device gets a share of the call's paths, and has a memory of its own."""
        self.context.deadline.check()
        paths, memory = self.placement.split(call.paths), self.memory(call)
        result, self._memories[call[:2]] = self.placement.run(call.scan, (call.plan,), call.given, memory, paths)
        return self.placement.fetch(result)

    def memory(self, call: Call) -> Any:
        if call[:2] not in self._memories:
            empty = call.with_duals(self._backend.empty_memory(call.plan, self._backend.budget // 2))
            copies = len(self.levels) * len(self.placement.devices)
            self._memories[call[:2]] = self.placement.split(stacked([empty] * copies))
        return self._memories[call[:2]]

    def forward_call(self, paths: Paths, share: int, break_ties: bool) -> Call:
        """With `share` paths on each device. The first ones are repeated to fill them."""
        rows = np.arange(share * len(self.placement.devices)) % len(paths.members)
        given = self.data, self.cuts, self.placement.copy(np.array(break_ties))
        return Call(forward_pass, self.plan(share), given, Paths(*(part[rows] for part in paths)))

    def follow(self, paths: Paths, share: int, break_ties: bool) -> Followed:
        followed = Followed(
            *(part[: len(paths.members)] for part in self.run(self.forward_call(paths, share, break_ties)))
        )
        self.count(followed.counts.sum(axis=0))
        return followed

    def count(self, counts: Ints) -> None:
        solver, (at_once, iterated, bounded) = self.levels[0], counts.tolist()
        pooled = at_once if solver.counts_its_pool else 0
        solved = {"pool": pooled + bounded, "bounded": bounded, solver.backend_name: at_once + iterated - pooled}
        self.context.counts.update(solved)

    def has_room_for(self, paths: int) -> bool:
        """Whether the data of so many whole paths fit the device at once."""
        family = self.levels[0].family
        return 8 * paths * len(self.levels) * (family.value_count + family.shape.links) <= self.placement.memory // 4

    def simulate(self, paths: Paths) -> Floats:
        """The policy's cost on each path. It is infinite where a lane failed."""
        self.push(0)
        return np.array(
            self.follow(paths, power_above(-(-len(paths.members) // len(self.placement.devices)), 4), True).costs
        )

    @property
    def _backend(self) -> Any:
        """That of the level which has needed the most room, such as slots for cuts. Its layout serves all."""
        backends: list[Any] = [solver.backend for solver in self.levels]
        return max(backends, key=lambda backend: backend.variant)

    @property
    def _costs_to_go(self) -> list[Cuts]:
        return [cost_to_go for solver in self.levels for cost_to_go in solver.costs_to_go]

    def _lattice(self) -> Lattice:
        solver, family = self.levels[0], self.levels[0].family
        layout = *family.for_all_levels(self._backend.variant, self._backend.layout), templates.side_cost(family)
        template, form, side_cost = stacked([templates.filled(layout, solver.family) for solver in self.levels])
        return Lattice(
            template,
            form,
            side_cost,
            state_units=family.scaling.columns[family.outgoing],
            cost_unit=np.array(family.scaling.cost, float),
            accuracy=jax.tree.map(np.array, family.accuracy(solver.gap)),
            is_steep=() if solver.is_steep and solver.offer.finds_vertices else None,
            initial=self._initial,
        )


def stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.stack(parts), *trees)


def padded(things: list[Any], length: int) -> list[Any]:
    return things + things[:1] * (length - len(things))
