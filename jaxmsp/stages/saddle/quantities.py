"""A node's cost, taken apart: its prices as functions of the price states, and the ranges of what they multiply."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmsp.model.derived import joined, without_costs
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Affine, Floats, Ints, Program
from jaxmsp.model.ranges import Box, feature_box, least
from jaxmsp.stages.lower_bounds import least_costs_within_bounds


class PricedCost(NamedTuple):
    """In each outcome, the cost is at least the sum of each known value of `Prices` times a quantity in its range.

    The first known value is 1, and its quantity is all of the cost that no price changes. Only its lower end is found.
    """

    probabilities: Floats
    constants: Floats  # (outcomes, known values): at price states of 0
    gains: Floats  # (outcomes, known values, price states)
    outgoing: Ints  # the known value of each outgoing price state
    quantities: Box  # (known values,)

    def known_at(self, state: Floats) -> Floats:
        return self.constants + self.gains @ state


def priced_costs(problem: Problem) -> dict[int, PricedCost]:
    """Of each node that can be reached. The ranges hold at every state that can enter it."""
    reached = np.flatnonzero(problem.depths >= 0).tolist()
    costs = {number: _without_ranges(problem.nodes[number]) for number in reached}
    for value in range(max(cost.constants.shape[1] for cost in costs.values())):
        having = [number for number in reached if value < costs[number].constants.shape[1]]
        for side, sign in enumerate((1.0, -1.0) if value else (1.0,)):
            for number, limit in _least_quantities(problem, having, value, sign).items():
                costs[number].quantities[side][value] = sign * limit
    return costs


def _without_ranges(node: Node) -> PricedCost:
    if (prices := node.program.prices) is None:
        ranges = np.full(1, -np.inf), np.full(1, np.inf)
        return PricedCost(np.ones(1), np.ones((1, 1)), np.zeros((1, 1, 0)), np.empty(0, int), ranges)
    outcomes, probabilities = node.noise.outcomes()
    features, count = node.program.features(outcomes), len(prices.states)
    constants = prices.known(features, np.zeros((len(outcomes), count)))
    gains, anything = np.zeros((*constants.shape, count)), np.full(constants.shape[1], np.inf)
    for state, unit in enumerate(np.eye(count)):
        gains[..., state] = prices.known(features, np.tile(unit, (len(outcomes), 1)), constant=0.0)
    return PricedCost(probabilities, constants, gains, prices.outgoing, (-anything, anything))


def _least_quantities(problem: Problem, numbers: list[int], value: int, sign: float) -> dict[int, float]:
    """For these nodes, a constant below `sign` times what one known value multiplies. Only a variable takes an LP."""
    nodes = tuple(replace(node, program=_quantity_as_cost(node.program, value, sign)) for node in problem.nodes)
    found, varying = {}, []
    for number in numbers:
        program = nodes[number].program
        if program.squares or any(cost.base.any() or cost.slope.nnz for cost in (program.cost, program.incoming_cost)):
            varying.append(number)
        else:
            found[number] = float(least(program.constant, feature_box(nodes[number]))[0])
    return found | dict(zip(varying, least_costs_within_bounds(replace(problem, nodes=nodes, hidden=()), varying)))


def _quantity_as_cost(program: Program, value: int, sign: float) -> Program:
    if (prices := program.prices) is None:
        return program
    program, width = replace(program, prices=None), len(program.variables)
    if value > len(prices.places):
        return without_costs(program)

    def positions(places: Ints) -> Ints:
        """Among the costs of the columns, those of the incoming states, and the constant."""
        return np.where(places >= 0, places, width + ~places)

    constant = width + len(program.incoming)
    costs = joined(joined(program.cost, program.incoming_cost), joined(program.constant, prices.terms.values))
    if value == 0:
        sources = targets = np.setdiff1d(np.arange(constant + 1), positions(prices.places))
    else:
        terms = np.flatnonzero(prices.terms.rows == value)
        sources = np.append(positions(prices.places)[value - 1], constant + 1 + terms)
        targets = np.append(constant, positions(prices.terms.columns[terms]))
    moving = sparse.csr_array((np.full(len(sources), sign), (targets, sources)), (constant + 1, len(costs.base)))
    base, slope = moving @ costs.base, moving @ costs.slope
    return replace(
        program,
        cost=Affine(base[:width], slope[:width]),
        incoming_cost=Affine(base[width:constant], slope[width:constant]),
        constant=Affine(base[constant:], slope[constant:]),
        squares=program.squares if value == 0 else None,
    )
