"""Every node of a problem with its cost-to-go, sorted into stage solvers by shape and depth."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy, deepcopy
from functools import partial
from typing import Any

import numpy as np

from jaxmsp.backends.choice import Backend, Workload
from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats, Ints, Program
from jaxmsp.model.sampling import DEFAULT_SAMPLES
from jaxmsp.runtime.compiler import find_devices
from jaxmsp.runtime.crew import Crew
from jaxmsp.runtime.memory import keep_freed_memory
from jaxmsp.runtime.placement import Placement
from jaxmsp.stages.context import Context
from jaxmsp.stages.integers.solver import IntegerStageSolver, check_expansions
from jaxmsp.stages.solver import WARM_START_BYTES, Batch, Solved, StageSolver
from jaxmsp.subproblem.family import Family, family_key
from jaxmsp_kernels.core.tolerances import LANE_GAP, WIDEST_LANE_GAP

UNIT_SPREAD = 2**14
SIZE_SPREAD = 2**10  # between a state's size in its own stage and in the next, beyond which the next has a say
MANY_LEVELS, BYTES_FOR_AN_ENTRY = 1000, 2**12  # the entries are those of a stage's matrix
TYPICAL_OUTCOMES = 16  # of a program, from which its scaling is chosen


def open_context(backend: Backend, gap: float = 0.0, workers: int | None = None) -> Context:
    """`gap` is what the run must prove. Lanes need not be much more accurate than that."""
    keep_freed_memory()
    return Context(
        backend,
        Placement(find_devices(backend.device)),
        gap=min(max(gap / 100, LANE_GAP), WIDEST_LANE_GAP),
        crew=Crew.of(workers),
    )


def first_cuts(problem: Problem, parts: Sequence[int] | None = None) -> list[Cuts]:
    """A cost-to-go without cuts for each node. The last nodes share costs-to-go that are 0.

    Cuts are not selected at a first node, so that the bound never falls, unless it lies on a cycle: there one pass
    can add thousands.
    """
    endings: dict[int, Cuts] = {}
    costs_to_go, keeping_all = [], set(problem.first).difference(*(cycle.tolist() for cycle in problem.cycles))
    for number, node in enumerate(problem.nodes):
        states = len(node.program.states)
        if not problem.is_last(number):
            costs_to_go.append(Cuts(states, parts[number] if parts else 0, select=number not in keeping_all))
            continue
        if states not in endings:
            endings[states] = Cuts(states)
            endings[states].add_lower_bound(0.0)
        costs_to_go.append(endings[states])
    return costs_to_go


class Stages:
    """Nodes that cannot be reached are here too, since a user may ask for a decision at one."""

    def __init__(
        self,
        problem: Problem,
        context: Context,
        costs_to_go: Sequence[Cuts] | None = None,
        given: Problem | None = None,
    ) -> None:
        """If `problem` is a sample, the units are those of the `given` one, so that a loaded policy has the same."""
        self.problem, self.context = problem, context
        self.costs_to_go = first_cuts(problem) if costs_to_go is None else costs_to_go
        check_expansions(problem, self.costs_to_go)
        self.solvers: list[StageSolver] = []  # in the order of their depths
        self._levels: list[list[int]] = []  # the nodes of each
        self.solver_of, self.member_of = np.empty((2, len(problem.nodes)), int)

        depths = np.where(problem.depths < 0, len(problem.nodes), problem.depths)
        families: dict[tuple, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for number in np.argsort(depths, kind="stable").tolist():
            key = family_key(problem.nodes[number].program, self.costs_to_go[number].parts), problem.depths[number] < 0
            families[key][depths[number]].append(number)
        grouped = [list(by_depth.values()) for by_depth in families.values()]
        made = self._families(grouped, given or problem)
        steep = any(family.is_steep for family in made)
        planned = []
        for family, levels in zip(made, grouped):
            outcomes = sum(
                min(problem.nodes[number].noise.count, DEFAULT_SAMPLES) for level in levels for number in level
            )
            entries = len(family.patterns["recourse"][1])
            workload, memory = Workload(entries, outcomes), _level_memory(sum(map(len, grouped)), entries)
            planned += [(level, family, memory, workload) for level in levels]
        for level, family, memory, workload in sorted(planned, key=lambda plan: depths[plan[0][0]]):
            self.solver_of[level], self.member_of[level] = len(self.solvers), np.arange(len(level))
            nodes, own_cuts = (
                [problem.nodes[number] for number in level],
                [self.costs_to_go[number] for number in level],
            )
            kind, at_level = self._solver_kind(nodes[0]), family.at_level(nodes[0].program)
            self._levels.append(level)
            self.solvers.append(kind(at_level, nodes, own_cuts, context, memory, workload, steep))

    def _solver_kind(self, node: Node) -> type[StageSolver]:
        self.problem.require_convex("This tool")  # so that none can overlook a price, or see a hidden node
        return IntegerStageSolver if node.program.integers else StageSolver

    def _families(self, grouped: list[list[list[int]]], given: Problem) -> list[Family]:
        """A family for each group of levels.

        A state's size goes forward from the initial state, and backward from the rows that it enters. Cuts carry costs
        from one family to another, so their units stay within reach.
        """
        problem, families, makers = self.problem, [], []
        members = [[number for level in levels for number in level] for levels in grouped]
        successors = [
            {after for number in numbers for after in problem.nodes[number].successors} for numbers in members
        ]
        incoming_sizes = dict.fromkeys(problem.first, np.abs(problem.initial))
        for levels, numbers, following in zip(grouped, members, successors):
            nodes = [given.nodes[number] for number in numbers]
            size = incoming_sizes.get(numbers[0], np.zeros(len(nodes[0].program.incoming)))
            programs = [[problem.nodes[number].program for number in level] for level in levels]
            makers.append(
                partial(Family, _typical_outcomes(nodes), self.costs_to_go[numbers[0]].parts, size, levels=programs)
            )
            families.append(makers[-1]())
            incoming_sizes |= dict.fromkeys(following, families[-1].outgoing_size)

        family_of = {number: index for index, numbers in enumerate(members) for number in numbers}
        for index in reversed(range(len(families))):
            later = {family_of[number] for number in successors[index]} - {index}
            if later:
                own, expected = (
                    families[index].outgoing_size,
                    np.max([families[k].expected_size for k in later], axis=0),
                )
                astray = (expected > SIZE_SPREAD * own) | (SIZE_SPREAD * expected < own)
                if (hints := np.where(astray, expected, 0)).any():
                    makers[index] = partial(makers[index], outgoing_size=hints)
                    families[index] = makers[index]()

        self.cost_unit = min((family.own_cost_unit for family in families if family.own_cost_unit), default=1.0)
        units = [min(family.own_cost_unit or self.cost_unit, UNIT_SPREAD * self.cost_unit) for family in families]
        return [f if f.scaling.cost == unit else make(unit) for f, make, unit in zip(families, makers, units)]

    @property
    def most_rows(self) -> int:
        """Of any stage after presolve."""
        return max(solver.basis_size for solver in self.solvers)

    @property
    def has_chosen_backends(self) -> bool:
        """Whether HiGHS no longer stands in for a kernel at the level that has the most to solve."""
        busiest = max(self.solvers, key=lambda solver: sum(node.noise.count for node in solver.nodes))
        return busiest.backend_name == busiest.best_backend

    @property
    def has_a_level_a_depth(self) -> bool:
        """Whether the graph is a chain or a lattice: every path passes through all levels in turn."""
        problem, last = self.problem, len(self.solvers) - 1
        edges = problem.weights.tocoo()
        depths = np.append(problem.depths, -1)  # the root comes last
        ends_early = any(problem.is_last(number) for number in np.flatnonzero(problem.depths < last).tolist())
        is_in_turn = (self.solver_of == problem.depths).all() and (depths[edges.col] == depths[edges.row] + 1).all()
        return bool(is_in_turn and not ends_early)

    def solver(self, node: int) -> StageSolver:
        return self.solvers[self.solver_of[node]]

    def values(self, node: int, outcomes: Floats) -> Floats:
        return self.solver(node).family.values(self.problem.nodes[node].program, outcomes)

    def batch(self, node: int, states: Floats, outcomes: Floats, details: bool = False) -> Batch:
        """One node's lanes, for (lanes, incoming states) and (lanes, random values)."""
        return Batch(np.full(len(states), self.member_of[node]), states, self.values(node, outcomes), details)

    def bound(self, node: int, states: Floats, outcomes: Floats, details: bool = False) -> Solved:
        return self.solver(node).bound(self.batch(node, states, outcomes, details))

    def decide_start(self, details: bool = False, box: tuple[Floats, Floats] | None = None) -> Solved:
        """The one lane of a problem that has a certain start."""
        (first,) = self.problem.first_nodes
        batch = self.batch(first, self.problem.initial[None], self.problem.nodes[first].noise.outcomes()[0], details)
        return self.solver(first).decide(batch._replace(box=box))

    def twin(self, costs_to_go: Sequence[Cuts], context: Context) -> Stages:
        """The same families with other cuts, and with solvers that have no warm starts yet."""
        twin = copy(self)
        twin.costs_to_go, twin.context = costs_to_go, context
        owned = [[costs_to_go[number] for number in level] for level in self._levels]
        workloads = deepcopy([solver.workload for solver in self.solvers])  # a family's solvers still share one
        twin.solvers = [solver.twin(own, context, load) for solver, own, load in zip(self.solvers, owned, workloads)]
        return twin

    def snapshot(self) -> Stages:
        """These stages as they stand, which further training leaves alone."""
        return self.twin(deepcopy(self.costs_to_go), self.context)

    def named(self, node: int, decision: Floats) -> dict[str, float]:
        values = decision + 0.0  # adding 0 turns -0 into 0
        return dict(zip(self.problem.nodes[node].program.variables, values.tolist()))

    def by_solver(self, nodes: Ints) -> Iterator[tuple[StageSolver, Any]]:
        """Each stage solver that `nodes` need, with an index to its own."""
        solvers = self.solver_of[nodes]
        if len(nodes) and (solvers == solvers[0]).all():
            yield self.solvers[solvers[0]], slice(None)
        else:
            yield from ((self.solvers[index], np.flatnonzero(solvers == index)) for index in np.unique(solvers))


def _level_memory(levels: int, entries: int) -> int:
    """The bytes for one level's warm starts. Among very many levels, a small one gets only what its size warrants."""
    share = WARM_START_BYTES // levels
    return share if levels < MANY_LEVELS else min(share, BYTES_FOR_AN_ENTRY * max(entries, 1))


def _typical_outcomes(nodes: Sequence[Node]) -> dict[Program, Floats]:
    """Outcomes spread over each program's range. They do not depend on the seed."""
    found: dict[Program, list[Floats]] = defaultdict(list)
    rng = np.random.default_rng(0)
    for node in nodes:
        if len(found[node.program]) < TYPICAL_OUTCOMES:
            uniforms = (np.arange(min(node.noise.count, TYPICAL_OUTCOMES)) + 0.5) / min(
                node.noise.count, TYPICAL_OUTCOMES
            )
            found[node.program].append(node.noise.at_uniforms(np.tile(uniforms[:, None], len(node.noise.blocks)), rng))
    return {program: np.concatenate(outcomes) for program, outcomes in found.items()}
