"""What gives saddle cuts a value at every signal, derived from the model: limits on the slopes, and floors.

A floor is a constant below the cost-to-go of one node, known for certain, at one *anchor* of the price states. The
limits on the slopes carry it from there. Where a slope has only one limit, the anchor is an end of the state's range.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxmsp.errors import InputError
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats
from jaxmsp.model.ranges import Box, product
from jaxmsp.model.signals import Signals
from jaxmsp.stages.saddle.quantities import PricedCost, priced_costs
from jaxmsp.stages.saddle.slopes import slope_limits

RANGE_LAPS = 300  # for the ranges of the price states, after which an end that still moves is given up
NO_BOUND = "No bound on the cost-to-go can be derived"


class Floors(NamedTuple):
    """For each node of the model as given."""

    anchors: Floats  # (nodes, price states); the nodes of a list share theirs
    heights: Floats  # (nodes,)
    slopes: Box  # (nodes, price states)


def derive_floors(signals: Signals) -> Floors:
    """Raises InputError if the model leaves a cost, or a quantity that has a price, too free for that."""
    problem, costs = signals.given, priced_costs(signals.given)
    lower, upper = slopes = slope_limits(problem, costs)
    anchors, steps = _anchors(signals, costs, slopes), np.zeros(len(problem.nodes) + 1)
    for source, target, weight in _edges(problem):
        cost = costs[target]
        known = cost.known_at(anchors[source])
        now = product((known, known), cost.quantities)[0]
        for value in np.flatnonzero(np.isinf(now).any(axis=0))[:1]:
            raise _too_free(problem.nodes[target], value)
        moves = known[:, cost.outgoing] - anchors[target]
        # The anchor of a slope without a limit is the end of a proven range, which only rounding can pass.
        moves[np.where(moves < 0, np.isinf(upper[target]), np.isinf(lower[target]))] = 0
        later = product((moves, moves), (lower[target], upper[target]))[0]
        steps[source] += weight * cost.probabilities @ (now.sum(axis=1) + later.sum(axis=1))
    reached, heights = list(costs), np.zeros(len(problem.nodes))
    among = problem.weights[reached][:, reached].tocsc()
    heights[reached] = linalg.spsolve(sparse.eye_array(len(reached), format="csc") - among, steps[reached])
    return Floors(anchors[:-1], heights, slopes)


def _edges(problem: Problem) -> list[tuple[int, int, float]]:
    """The source, target and weight of those that can be reached, the earliest first."""
    steps = np.append(np.where(problem.depths < 0, np.inf, problem.depths), -1)
    edges = [edge for edge in zip(*(part.tolist() for part in sparse.find(problem.weights))) if steps[edge[0]] < np.inf]
    return sorted(edges, key=lambda edge: steps[edge[0]])


def _anchors(signals: Signals, costs: dict[int, PricedCost], slopes: Box) -> Floats:
    """For each node, then for the root."""
    problem, leaders = signals.given, signals.leaders
    anchors = np.tile(problem.initial[signals.price_states], (len(leaders), 1))
    for number, cost in costs.items():
        anchors[number] = signals.usual[leaders[number]][:, cost.outgoing].mean(axis=0)
    is_free = np.zeros((2, *anchors.shape), bool)  # whether some node of the list has no limit below; and above
    for side in range(2):
        np.logical_or.at(is_free[side], leaders[:-1], np.isinf(slopes[side]))
    is_free = is_free[:, leaders] & np.append(problem.depths >= 0, False)[:, None]
    if is_free.any():
        lowest, highest = _price_ranges(signals, costs)
        anchors = np.where(lowest <= highest, np.clip(anchors, lowest, highest), anchors)
        anchors = np.where(is_free[1], lowest, np.where(is_free[0], highest, anchors))
    for number, state in np.argwhere(is_free.all(axis=0) | np.isinf(anchors))[-1:]:
        node = problem.nodes[number]
        raise InputError(
            f"{NO_BOUND}: after node {node.name}, the prices that follow the state "
            f'"{node.program.states[signals.price_states[state]]}" multiply an amount that has no limit. Give the '
            "variables that they multiply finite bounds."
        )
    for number in costs:
        anchors[leaders[number]] = anchors[number]  # a leader itself may not be reached
    return anchors


def _price_ranges(signals: Signals, costs: dict[int, PricedCost]) -> Floats:
    """Boxes of the outgoing price states that no outcome leaves, as (2, nodes and root, price states)."""
    problem, leaders, outward = signals.given, signals.leaders, np.array([-np.inf, np.inf])[:, None, None]
    ends, edges = np.tile(-outward, (1, len(leaders), len(signals.price_states))), _edges(problem)
    ends[:, -1] = problem.initial[signals.price_states]
    for lap in itertools.count(1):
        before = ends.copy()
        for source, target, _ in edges:
            cost, (lower, upper), own = costs[target], ends[:, leaders[source]], ends[:, leaders[target]]
            gains, constants = cost.gains[:, cost.outgoing], cost.constants[:, cost.outgoing]
            low, high = np.array(product((gains, gains), (lower, upper))).sum(axis=3) + constants
            own[:] = np.minimum(own[0], low.min(axis=0)), np.maximum(own[1], high.max(axis=0))
        if (ends == before).all():
            break
        if lap >= RANGE_LAPS:  # an end that has been moving towards 0 may stop there
            ends = np.where(ends == before, ends, np.where(ends * np.sign(outward) < 0, 0.0, outward))
    return ends[:, leaders]


def _too_free(node: Node, value: int) -> InputError:
    what, program = "the cost has no limit, whatever any price with memory adds", node.program
    if value and program.prices is not None:
        place = program.prices.places[value - 1]
        name = program.variables[place] if place >= 0 else f"{program.incoming[~place]}.incoming"
        what = f'the price "{name}" can make a gain of an amount that has no limit'
    return InputError(
        f"{NO_BOUND}: at node {node.name}, {what}. Saddle cuts need one, and --future-bound cannot stand in for it. "
        "Give the variables and the states finite bounds."
    )
