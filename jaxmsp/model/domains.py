"""Where the outgoing states of an integer model can lie. A domain is proven, and cuts rest on it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxmsp.model.order import backward_order
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Bools, Floats
from jaxmsp.model.ranges import Box, state_box
from jaxmsp.model.reach import Reach, propagated
from jaxmsp_kernels.core.tolerances import KIND_RATIO, SOLVER_TOLERANCE, WHOLE_ROOM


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
    domains: dict[int, Domain] = {}

    def rule(number: int, entering: Box) -> Box:
        domains[number] = _domain(problem.nodes[number], entering)
        return domains[number].lower, domains[number].upper

    Reach(problem).narrowed(rule)
    return domains


def _domain(node: Node, entering: Box) -> Domain:
    (lower, upper), (least, most) = state_box(node), propagated(node, entering)
    whole = np.isin(node.program.outgoing, node.program.integers)
    if (least <= most).all():
        implied = np.maximum(np.abs(least), np.abs(most))
        usual = np.where(whole, 1.0, np.where(implied > 0, implied, np.inf))
        loose = np.isinf(upper - lower) | (upper - lower > KIND_RATIO * usual)
        lower = np.where(loose, np.maximum(lower, least - SOLVER_TOLERANCE * np.abs(least)), lower)
        upper = np.where(loose, np.minimum(upper, most + SOLVER_TOLERANCE * np.abs(most)), upper)
    lower = np.where(whole, np.ceil(lower - WHOLE_ROOM), lower)
    upper = np.where(whole, np.floor(upper + WHOLE_ROOM), upper)
    return Domain(lower, upper, whole)


def distinct_lanes(problem: Problem) -> float:
    """At most so many pairs of an incoming state and an outcome lie on the paths of a policy. There is no cycle."""
    domains, reach = state_domains(problem), Reach(problem)
    leaving, total = {len(problem.nodes): 1.0}, 0.0
    for numbers, _ in reversed(list(backward_order(problem))):
        for number in numbers.tolist():
            lanes = sum(leaving[source] for source in reach.sources(number)) * problem.nodes[number].noise.count
            total += lanes
            if number in domains:
                leaving[number] = min(lanes, domains[number].size)
    return total
