"""Where the outgoing states of an integer model can lie. A domain is proven, and cuts rest on it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxmsp.model.boxes import propagated
from jaxmsp.model.order import backward_levels
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Bools, Floats
from jaxmsp.model.ranges import Box, state_box

LOOSE = 1e3  # a range of so many steps, or this many times what the rows allow, may only stand for "no limit"
ROOM, WHOLE_ROOM = 1e-9, 1e-6  # for the rounding of a derived limit: relative, and before it is made whole


class Domain(NamedTuple):
    """It holds every state that a node can pass on, on any path from the root."""

    lower: Floats
    upper: Floats
    whole: Bools

    @property
    def size(self) -> float:
        """The number of its points, which may be infinite."""
        widths = np.maximum(self.upper - self.lower, 0)
        return math.prod(np.where(self.whole | (widths == 0), widths + 1, np.inf).tolist())


def state_domains(problem: Problem) -> dict[int, Domain]:
    """For each node that is reached and that something follows: its own bounds, or where those are missing or loose,
    the limits that its rows imply."""
    arrivals, domains = problem.weights.T.tocsr(), dict[int, Domain]()
    boxes: dict[int, Box] = {len(problem.nodes): (problem.initial, problem.initial)}
    for level, _ in reversed(list(backward_levels(problem))):
        numbers = [number for number in level.tolist() if not problem.is_last(number)]
        boxes |= {number: state_box(problem.nodes[number]) for number in numbers}  # those of a cycle enter each other
        for number in numbers:
            sources = arrivals.indices[arrivals.indptr[number] : arrivals.indptr[number + 1]].tolist()
            entering = np.array([boxes[source] for source in sources if source in boxes])
            domain = _domain(problem.nodes[number], (entering[:, 0].min(axis=0), entering[:, 1].max(axis=0)))
            domains[number], boxes[number] = domain, (domain.lower, domain.upper)
    return domains


def _domain(node: Node, entering: Box) -> Domain:
    (lower, upper), (least, most) = state_box(node), propagated(node, entering)
    whole = np.isin(node.program.outgoing, node.program.integers)
    if (least <= most).all():
        implied = np.maximum(np.abs(least), np.abs(most))
        usual = np.where(whole, 1.0, np.where(implied > 0, implied, np.inf))
        loose = np.isinf(upper - lower) | (upper - lower > LOOSE * usual)
        lower = np.where(loose, np.maximum(lower, least - ROOM * np.abs(least)), lower)
        upper = np.where(loose, np.minimum(upper, most + ROOM * np.abs(most)), upper)
    lower = np.where(whole, np.ceil(lower - WHOLE_ROOM), lower)
    upper = np.where(whole, np.floor(upper + WHOLE_ROOM), upper)
    return Domain(lower, upper, whole)


def distinct_lanes(problem: Problem) -> float:
    """At most so many pairs of an incoming state and an outcome lie on the paths of a policy. There is no cycle."""
    domains, arrivals = state_domains(problem), problem.weights.T.tocsr()
    leaving, total = {len(problem.nodes): 1.0}, 0.0
    for level, _ in reversed(list(backward_levels(problem))):
        for number in level.tolist():
            sources = arrivals.indices[arrivals.indptr[number] : arrivals.indptr[number + 1]].tolist()
            lanes = sum(leaving.get(source, 0.0) for source in sources) * problem.nodes[number].noise.count
            total += lanes
            if number in domains:
                leaving[number] = min(lanes, domains[number].size)
    return total
