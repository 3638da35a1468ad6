"""Every node of a problem with its future, sorted into ladders by shape and depth."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxmsp.future.cuts import Cuts
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats, Ints, Program
from jaxmsp.model.sampling import DEFAULT_SAMPLES
from jaxmsp.stage.backend import Backend, Workload
from jaxmsp.stage.device import Placement
from jaxmsp.stage.family import Family, family_key
from jaxmsp.stage.ladder import VALUES, WARM_START_BYTES, Aim, Ladder, Solved, Workshop
from jaxmsp.stage.runtime import find_devices
from jaxmsp_kernels.certificates import EXACT

LOOSEST = 1e-6
UNIT_SPREAD = 2**14
SIZE_SPREAD = 2**10  # between a state's size in its own stage and in the next, beyond which the next has a say
TYPICAL_OUTCOMES = 16  # of a program, from which its scaling is chosen


def open_workshop(backend: Backend, gap: float = 0.0) -> Workshop:
    """`gap` is what the run must prove. Lanes need not be much more accurate than that."""
    return Workshop(backend, Placement(find_devices(backend.device)), gap=min(max(gap / 100, EXACT), LOOSEST))


def first_cuts(problem: Problem, parts: Sequence[int] | None = None) -> list[Cuts]:
    """A future without cuts for each node. The last nodes share futures that are 0.

    Cuts are not selected at a first node, so that the bound never falls, unless it lies on a cycle: there one pass
    can add thousands.
    """
    endings: dict[int, Cuts] = {}
    futures, keeping_all = [], set(problem.first).difference(*(cycle.tolist() for cycle in problem.cycles))
    for number, node in enumerate(problem.nodes):
        states = len(node.program.states)
        if not problem.is_last(number):
            futures.append(Cuts(states, parts[number] if parts else 0, select=number not in keeping_all))
            continue
        if states not in endings:
            endings[states] = Cuts(states)
            endings[states].add_floor(0.0)
        futures.append(endings[states])
    return futures


class Stages:
    """Nodes that cannot be reached are here too, since a user may ask for a decision at one."""

    def __init__(
        self, problem: Problem, workshop: Workshop, futures: Sequence[Cuts] | None = None, given: Problem | None = None
    ) -> None:
        """If `problem` is a sample, the units are those of the `given` one, so that a loaded policy has the same."""
        self.problem, self.workshop = problem, workshop
        self.futures = first_cuts(problem) if futures is None else futures
        self.ladders: list[Ladder] = []
        self.ladder_of, self.member_of = np.empty((2, len(problem.nodes)), int)

        depths = np.where(problem.depths < 0, len(problem.nodes), problem.depths)
        families: dict[tuple, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for number in np.argsort(depths, kind="stable").tolist():
            key = family_key(problem.nodes[number].program, self.futures[number].parts), problem.depths[number] < 0
            families[key][depths[number]].append(number)
        grouped = [list(by_depth.values()) for by_depth in families.values()]
        memory = WARM_START_BYTES // sum(map(len, grouped))
        for family, levels in zip(self._families(grouped, given or problem), grouped):
            outcomes = sum(
                min(problem.nodes[number].noise.count, DEFAULT_SAMPLES) for level in levels for number in level
            )
            workload = Workload(len(family.patterns["recourse"][1]), outcomes)
            for level in levels:
                self.ladder_of[level], self.member_of[level] = len(self.ladders), np.arange(len(level))
                nodes, futures = [problem.nodes[number] for number in level], [self.futures[number] for number in level]
                self.ladders.append(
                    Ladder(family.at_level(nodes[0].program), nodes, futures, workshop, memory, workload)
                )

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
                partial(Family, _typical_outcomes(nodes), self.futures[numbers[0]].parts, size, levels=programs)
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

    def ladder(self, node: int) -> Ladder:
        return self.ladders[self.ladder_of[node]]

    def values(self, node: int, outcomes: Floats) -> Floats:
        return self.ladder(node).family.values(self.problem.nodes[node].program, outcomes)

    def solve(self, node: int, states: Floats, outcomes: Floats, aim: Aim = VALUES) -> Solved:
        """One node's lanes, for (lanes, incoming states) and (lanes, random values)."""
        members = np.full(len(states), self.member_of[node])
        return self.ladder(node).solve(members, states, self.values(node, outcomes), aim)

    def by_ladder(self, nodes: Ints) -> Iterator[tuple[Ladder, Any]]:
        """Each ladder that `nodes` need, with an index to its own."""
        ladders = self.ladder_of[nodes]
        if len(nodes) and (ladders == ladders[0]).all():
            yield self.ladders[ladders[0]], slice(None)
        else:
            yield from ((self.ladders[index], np.flatnonzero(ladders == index)) for index in np.unique(ladders))


def _typical_outcomes(nodes: Sequence[Node]) -> dict[Program, Floats]:
    """Outcomes spread over each program's range. They do not depend on the seed."""
    found: dict[Program, list[Floats]] = defaultdict(list)
    rng = np.random.default_rng(0)
    for node in nodes:
        if len(found[node.program]) < TYPICAL_OUTCOMES:
            levels = (np.arange(min(node.noise.count, TYPICAL_OUTCOMES)) + 0.5) / min(
                node.noise.count, TYPICAL_OUTCOMES
            )
            found[node.program].append(node.noise.at_levels(np.tile(levels[:, None], len(node.noise.blocks)), rng))
    return {program: np.concatenate(outcomes) for program, outcomes in found.items()}
