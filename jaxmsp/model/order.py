"""The order in which a graph is swept from its end to its start."""

from __future__ import annotations

from collections.abc import Iterator
from graphlib import TopologicalSorter

import numpy as np

from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Ints


def backward_order(problem: Problem) -> Iterator[tuple[Ints, bool]]:
    """Sets of reachable nodes, each after all that can follow it, and whether the set is a cycle."""
    cycles = {int(cycle[0]): cycle for cycle in problem.cycles}
    leader = np.arange(len(problem.nodes))
    for first, cycle in cycles.items():
        leader[cycle] = first
    sorter: TopologicalSorter[int] = TopologicalSorter()
    for number in np.flatnonzero(problem.depths >= 0):
        later = {int(leader[n]) for n, weight in problem.nodes[number].successors.items() if weight > 0}
        sorter.add(int(leader[number]), *(later - {leader[number]}))
    sorter.prepare()
    while ready := sorter.get_ready():
        yield from ((cycles[number], True) for number in ready if number in cycles)
        if plain := [number for number in ready if number not in cycles]:
            yield np.array(plain), False
        sorter.done(*ready)
