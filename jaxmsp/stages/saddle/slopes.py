"""Limits on the slope of the cost-to-go in each price state. They take the place of a Lipschitz constant.

Under any policy, that slope is a discounted sum of the quantities that are priced later, each times the response of its
price. The responses are kept as directions for as long as they are certain: boxes grow without end where lags cancel.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.model.order import backward_order
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats
from jaxmsp.model.ranges import Box, product
from jaxmsp.stages.saddle.quantities import PricedCost
from jaxmsp_kernels.core.tolerances import LARGEST_NUMBER, NO_LIMIT, NO_PROGRESS, SOLVER_RANGE

MOST_SEGMENTS = 256  # of one node; beyond that the shortest are put in a box
MOST_LAPS = 20_000  # round a cycle, until one more changes no limit
MARGIN = 1e-3  # by which the limits then widen, for all later laps


class _Segments(NamedTuple):
    """The slopes that are a sum of each direction times a number in its range."""

    directions: Floats  # (segments, price states)
    lower: Floats
    upper: Floats

    @staticmethod
    def of_box(box: Floats) -> _Segments:
        return _Segments(np.eye(box.shape[1]), box[0], box[1])

    @staticmethod
    def mean(probabilities: Floats, directions: Floats, lower: Floats, upper: Floats) -> list[_Segments]:
        """The terms of the mean of segments whose directions are (outcomes, segments, price states)."""
        is_certain = (directions == directions[0]).all(axis=(0, 2))
        varying = directions[:, ~is_certain]
        boxes = np.array(product((varying, varying), (lower[~is_certain, None], upper[~is_certain, None]))).sum(axis=2)
        return [_Segments(directions[0], lower, upper).only(is_certain), _Segments.of_box(probabilities @ boxes)]

    @staticmethod
    def total(parts: list[_Segments]) -> _Segments:
        """With equal directions added up, and not too many."""
        directions, lower, upper = map(np.concatenate, zip(*parts))
        directions, places = np.unique(directions, axis=0, return_inverse=True)
        merged = _Segments(directions, *(np.bincount(places, ends).astype(float) for ends in (lower, upper)))
        lengths = np.abs(directions).max(axis=1) * np.maximum(np.abs(merged.lower), np.abs(merged.upper))
        order = np.argsort(-lengths)[: np.count_nonzero(lengths)]
        kept, boxed = merged.only(order[:MOST_SEGMENTS]), _Segments.of_box(merged.only(order[MOST_SEGMENTS:]).box)
        return _Segments(*map(np.concatenate, zip(kept, boxed)))

    @property
    def box(self) -> Floats:
        ends = product((self.directions, self.directions), (self.lower[:, None], self.upper[:, None]))
        return np.array(ends).sum(axis=1)

    def only(self, chosen: np.ndarray) -> _Segments:
        return _Segments(self.directions[chosen], self.lower[chosen], self.upper[chosen])


def slope_limits(problem: Problem, costs: dict[int, PricedCost]) -> Box:
    """For each node's outgoing price states. Raises InputError if a price grows faster than a cycle discounts it."""
    carrier = _Carrier(problem, costs)
    for nodes, is_cycle in backward_order(problem) if carrier.limits.size else ():
        numbers = sorted(nodes.tolist(), key=problem.depths.__getitem__, reverse=True)
        for number in numbers:
            carrier.carry_back(number, with_own_cost=True)
        if is_cycle:
            carrier.go_round(numbers)
    lower, upper = carrier.limits[:, :-1]
    if problem.cycles:
        lower, upper = lower - MARGIN * np.abs(lower), upper + MARGIN * np.abs(upper)
    return np.where(lower < -NO_LIMIT, -np.inf, lower), np.where(upper > NO_LIMIT, np.inf, upper)


class _Carrier:
    """Carries each priced quantity back through the graph, and adds it to the limits of the nodes that it passes."""

    def __init__(self, problem: Problem, costs: dict[int, PricedCost]) -> None:
        self._problem, self._costs, self._arrivals = problem, costs, problem.weights.T.tocsr()
        self._states = len(next(iter(costs.values())).outgoing)
        self._waiting: dict[int, list[_Segments]] = defaultdict(list)  # in each node's outgoing price states
        self.limits = np.zeros((2, len(problem.nodes) + 1, self._states))

    def carry_back(self, number: int, with_own_cost: bool) -> None:
        cost, nothing = self._costs[number], _Segments.of_box(np.zeros((2, self._states)))
        directions, lower, upper = _Segments.total([nothing, *self._waiting.pop(number, [])])
        parts = _Segments.mean(cost.probabilities, directions @ cost.gains[:, cost.outgoing], lower, upper)
        if with_own_cost:  # a quantity without a limit is given a huge one, so that it fades like any other
            parts += _Segments.mean(
                cost.probabilities, cost.gains, *np.clip(cost.quantities, -LARGEST_NUMBER, LARGEST_NUMBER)
            )
        segments, edges = _Segments.total(parts), slice(*self._arrivals.indptr[number : number + 2])
        for source, weight in zip(self._arrivals.indices[edges].tolist(), self._arrivals.data[edges]):
            self._waiting[source].append(
                _Segments(segments.directions, weight * segments.lower, weight * segments.upper)
            )
            self.limits[:, source] += weight * segments.box

    def go_round(self, cycle: list[int]) -> None:
        """Until what is carried has faded. Each lap may have to pass it on to one more lag."""
        farthest = SOLVER_RANGE * max(np.abs(self.limits[:, cycle]).max(), 1.0)
        for lap in range(MOST_LAPS):
            before = self.limits[:, cycle]
            for number in cycle:
                self.carry_back(number, with_own_cost=False)
            if lap >= self._states and np.allclose(self.limits[:, cycle], before, rtol=NO_PROGRESS, atol=0):
                return
            if np.abs(self.limits[:, cycle]).max() > farthest:
                break
        raise InputError(
            f"On the cycle through node {self._problem.nodes[min(cycle)].name}, a change in a price does not fade with "
            "the discount, so the cost has no bound. Discount the cycle more, or let the price revert to a mean."
        )
