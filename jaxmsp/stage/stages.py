"""Every node of a problem with its future, sorted into ladders by shape and depth."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxmsp.future.cuts import Cuts
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats, Ints, Program
from jaxmsp.stage.backend import Backend
from jaxmsp.stage.device import Placement
from jaxmsp.stage.family import Family, family_key
from jaxmsp.stage.ladder import Ladder, Solved, Workshop
from jaxmsp.stage.runtime import find_devices
from jaxmsp_kernels.certificates import EXACT

LOOSEST = 1e-6
UNIT_SPREAD = 2**14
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

    def __init__(self, problem: Problem, workshop: Workshop, futures: Sequence[Cuts] | None = None) -> None:
        self.problem, self.workshop = problem, workshop
        self.futures = first_cuts(problem) if futures is None else futures
        self.ladders: list[Ladder] = []
        self.ladder_of, self.member_of = np.empty((2, len(problem.nodes)), int)

        depths = np.where(problem.depths < 0, len(problem.nodes), problem.depths)
        families: dict[tuple, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for number in np.argsort(depths, kind="stable").tolist():
            key = family_key(problem.nodes[number].program, self.futures[number].parts), problem.depths[number] < 0
            families[key][depths[number]].append(number)
        grouped = [[number for level in by_depth.values() for number in level] for by_depth in families.values()]
        for family, by_depth in zip(self._families(grouped), families.values()):
            for level in by_depth.values():
                self.ladder_of[level], self.member_of[level] = len(self.ladders), np.arange(len(level))
                members = [problem.nodes[number] for number in level], [self.futures[number] for number in level]
                self.ladders.append(Ladder(family, *members, workshop))

    def _families(self, grouped: list[list[int]]) -> list[Family]:
        """A family for each group of nodes. Cuts carry costs from one to another, so their units stay within reach."""
        problem, families, arguments = self.problem, [], []
        incoming_sizes = dict.fromkeys(problem.first, np.abs(problem.initial))
        for numbers in grouped:
            nodes = [problem.nodes[number] for number in numbers]
            size = incoming_sizes.get(numbers[0], np.zeros(len(nodes[0].program.incoming)))
            arguments.append((_typical_outcomes(nodes), self.futures[numbers[0]].parts, size))
            families.append(family := Family(*arguments[-1]))
            outgoing_size = family.scaling.columns[family.outgoing]
            incoming_sizes |= {successor: outgoing_size for node in nodes for successor in node.successors}
        self.cost_unit = min((family.own_cost_unit for family in families if family.own_cost_unit), default=1.0)
        units = [min(family.own_cost_unit or self.cost_unit, UNIT_SPREAD * self.cost_unit) for family in families]
        return [
            f if f.scaling.cost == unit else Family(*given, unit) for f, given, unit in zip(families, arguments, units)
        ]

    def ladder(self, node: int) -> Ladder:
        return self.ladders[self.ladder_of[node]]

    def values(self, node: int, outcomes: Floats) -> Floats:
        return self.ladder(node).family.values(self.problem.nodes[node].program, outcomes)

    def solve(self, node: int, states: Floats, outcomes: Floats, details: bool = False) -> Solved:
        """One node's lanes, for (lanes, incoming states) and (lanes, random values)."""
        members = np.full(len(states), self.member_of[node])
        return self.ladder(node).solve(members, states, self.values(node, outcomes), details)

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
