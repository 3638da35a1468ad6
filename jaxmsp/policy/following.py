"""Following a policy along a batch of paths: one batch of lanes for each stage and stage solver."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmsp.cost_to_go.cuts import FIXED
from jaxmsp.errors import JaxmspWarning, listing
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats, Ints
from jaxmsp.policy.hull_rule import HullRule
from jaxmsp.policy.paths import PathBatch, Step, groups
from jaxmsp.stages.diagnosis import InfeasibleLane
from jaxmsp.stages.lattice import DeviceLattice, lattice_levels
from jaxmsp.stages.solver import Batch, Solved, StageSolver
from jaxmsp.stages.stages import Stages
from jaxmsp_kernels.passes.scans import Paths


class Move(NamedTuple):
    """The policy's decisions at distinct lanes of one stage solver."""

    solver: StageSolver
    nodes: Ints
    states: Floats
    outcomes: Floats
    solved: Solved
    lanes: Ints  # the lane of each request
    decisions: Floats  # (lanes, variables); (lanes, 0) unless details were asked for

    @property
    def costs(self) -> Floats:
        """The stage cost of each request, for a minimum; infinite where it is infeasible."""
        return np.where(self.solved.feasible, self.solved.cost, np.inf)[self.lanes]

    def first_infeasible(self, problem: Problem) -> tuple[int, InfeasibleLane]:
        """The first infeasible request, and its lane."""
        request = int(self.solved.feasible[self.lanes].argmin())
        lane = self.lanes[request]
        randoms = len(problem.nodes[self.nodes[lane]].program.randoms)
        return request, InfeasibleLane(int(self.nodes[lane]), self.states[lane], self.outcomes[lane, :randoms])


def move(
    stages: Stages, nodes: Ints, states: Floats, outcomes: Floats, details: bool, hulls: HullRule | None = None
) -> Move:
    """Solve requests whose nodes share a stage solver. Equal ones are solved once, and like ones side by side."""
    order = np.lexsort((_position(states), _position(outcomes), nodes))
    requests = np.column_stack([nodes, states, outcomes])[order]
    new = np.append(True, (requests[1:] != requests[:-1]).any(axis=1))
    lanes = np.empty(len(order), int)
    lanes[order] = np.cumsum(new) - 1
    nodes, states, outcomes = nodes[order[new]], states[order[new]], outcomes[order[new]]
    values = [_values(stages, node, outcomes[own]) for node, own in groups(nodes)]
    solver = stages.solver(nodes[0])
    solved = solver.decide(Batch(stages.member_of[nodes], states, np.concatenate(values), details))
    decisions = solver.decisions(solved) if details else np.empty((len(nodes), 0))
    if hulls is not None:
        solved, decisions = hulls.overrule(nodes, states, outcomes, solved, decisions)
    return Move(solver, nodes, states, outcomes, solved, lanes, decisions)


class Follower:
    """Follows a policy, and remembers the nodes that it came through."""

    def __init__(self, stages: Stages, hulls: HullRule | None = None) -> None:
        self._stages, self._problem, self._hulls = stages, stages.problem, hulls
        self._visited = np.zeros(len(self._problem.nodes), bool)
        levels = lattice_levels(stages) if hulls is None else []
        self._lattice = DeviceLattice(levels, self._problem.initial) if levels else None
        self._widest = max(len(node.program.states) for node in self._problem.nodes)

    def moves(self, batch: PathBatch, details: bool) -> Iterator[tuple[int, Step, Move]]:
        """Each stage's number with a part of its step and the move there. A path ends where it is infeasible."""
        initial, alive = batch.initial, np.ones(batch.size, bool)
        states = np.zeros((batch.size, max(self._widest, len(initial))))
        states[:, : len(initial)] = initial
        for stage, step in enumerate(batch.steps):
            going = np.flatnonzero(alive[step.paths])
            for solver, own in self._stages.by_solver(step.nodes[going]):
                part = Step(*(field[going[own]] for field in step))
                incoming = states[part.paths, : solver.family.shape.incoming]
                made = move(self._stages, part.nodes, incoming, part.outcomes, details, self._hulls)
                states[part.paths, : made.solved.outgoing.shape[1]] = made.solved.outgoing[made.lanes]
                alive[part.paths], self._visited[made.nodes] = made.solved.feasible[made.lanes], True
                yield stage, part, made

    def totals(self, batch: PathBatch) -> Floats:
        """The discounted cost of each whole path from the root, for a minimum."""
        if (lattice := self._lattice) and lattice.decides and lattice.is_ready and lattice.has_room_for(batch.size):
            return self._totals_on_device(lattice, list(batch.steps))
        return self._totals_by_stage(batch)

    def _totals_on_device(self, lattice: DeviceLattice, steps: list[Step]) -> Floats:
        """The paths on which a lane fails are followed again, stage by stage."""
        nodes = np.column_stack([step.nodes for step in steps])
        values = np.empty((*nodes.shape, lattice.levels[0].family.value_count))
        for stage, step in enumerate(steps):
            for node, own in groups(step.nodes):
                values[own, stage] = _values(self._stages, node, step.outcomes[own])
        discounts = np.column_stack([step.discounts for step in steps])
        totals = lattice.simulate(Paths(self._stages.member_of[nodes], values, discounts))
        failed, self._visited[nodes] = np.flatnonzero(~np.isfinite(totals)), True
        again = (
            Step(np.arange(len(failed)), step.nodes[failed], step.outcomes[failed], step.discounts[failed])
            for step in steps
        )
        totals[failed] = self._totals_by_stage(PathBatch(len(failed), again, self._problem.initial))
        return totals

    def _totals_by_stage(self, batch: PathBatch) -> Floats:
        totals = np.zeros(batch.size)
        for _, step, made in self.moves(batch, details=False):
            totals[step.paths] += discounted(made.costs, step.discounts)
        return totals

    def warn_of_untrained_nodes(self) -> None:
        warn_if_untrained(self._stages, np.flatnonzero(self._visited).tolist())


def discounted(costs: Floats, discounts: Floats) -> Floats:
    """An infinite cost stays so under any discount."""
    return costs * np.where(np.isinf(costs), 1.0, discounts)


def is_untrained(stages: Stages, node: int) -> bool:
    """Whether something follows the node, and it has no cut but perhaps a constant lower bound."""
    return not stages.problem.is_last(node) and bool((stages.costs_to_go[node].owners.array == FIXED).all())


def warn_if_untrained(stages: Stages, nodes: Iterable[int]) -> None:
    if untrained := [stages.problem.nodes[node].name for node in nodes if is_untrained(stages, node)]:
        warnings.warn(
            f"The policy has no cuts at node {listing(untrained, 5)}, so its decisions there ignore later costs. "
            "Train it for longer; a node that no path of the model reaches is never trained.",
            JaxmspWarning,
            stacklevel=2,
        )


def _values(stages: Stages, node: int, outcomes: Floats) -> Floats:
    return stages.values(node, outcomes[:, : len(stages.problem.nodes[node].program.randoms)])


def _position(rows: Floats) -> Floats:
    """Nearly the sum of each row. The weights differ, so that unequal rows rarely tie."""
    return (rows * np.geomspace(1, 1.1, rows.shape[1])).sum(axis=1)
