"""The nodes of one path as a single LP, in which every outcome is known from the start.

Its answers carry no certificate. They only start MSD's new histories, whose minorants are estimates anyway. What MSD
reports is the value of its policy, which certified lanes give.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmsp.lp.highs import ERROR, new_highs, optimum
from jaxmsp.model.program import Floats
from jaxmsp.subproblem.family import Family


class Leg(NamedTuple):
    family: Family
    values: Floats  # (1, values) of the node's outcome
    discount: float  # from this node to the next


class Foreseen(NamedTuple):
    """One node of the path, with a lane for each state that the path started from."""

    outgoing: Floats  # (lanes, states)
    cost: Floats  # in this stage alone
    value: Floats  # of this node and the rest of the path
    slope: Floats  # (lanes, incoming states): a subgradient of the value


def solve_scenario(legs: Sequence[Leg], states: Floats) -> list[Foreseen] | None:
    """Solve the path from each of these incoming states. None if it has no optimum from one of them."""
    origins = [np.zeros((1, leg.family.shape.incoming)) for leg in legs]
    lanes = [leg.family.lanes(origin, leg.values) for leg, origin in zip(legs, origins)]
    sides = [leg.family.side_cost(origin, leg.values) for leg, origin in zip(legs, origins)]
    discounts = np.cumprod([1.0, *(leg.discount for leg in legs[:-1])])
    unit = legs[0].family.scaling.cost
    rows = _ranges([leg.family.shape.rows for leg in legs])
    columns = _ranges([leg.family.shape.columns for leg in legs])

    costs = [discount * leg.family.scaling.cost * lane.cost[0] for leg, lane, discount in zip(legs, lanes, discounts)]
    entries = []
    for step, lane in enumerate(lanes):
        own = lane.matrix.of_lane(0).tocoo()
        entries.append((own.data, rows[step].start + own.row, columns[step].start + own.col))
        if step:
            before, link = legs[step - 1].family, lane.technology.of_lane(0).tocoo()
            scale, first = before.scaling.columns[before.outgoing], columns[step - 1].start + before.outgoing.start
            entries.append((link.data * scale[link.col], rows[step].start + link.row, first + link.col))
            costs[step - 1][before.outgoing] += discounts[step] * np.ravel(sides[step][1]) * scale
    data, at_rows, at_columns = map(np.concatenate, zip(*entries))
    lower, upper, row_lower, row_upper = (np.hstack(parts)[0] for parts in list(zip(*lanes))[1:5])
    totals = [own.stop - 1 for own in columns]  # the path itself stands for each node's cost-to-go
    lower[totals] = upper[totals] = 0
    matrix = sparse.csr_array((data, (at_rows, at_columns)), (len(row_lower), len(lower)))
    highs = new_highs(np.concatenate(costs) / unit, lower, upper, matrix, row_lower, row_upper)

    starts, solutions = legs[0].family.lanes(states, legs[0].values.repeat(len(states), axis=0)), []
    for low, high in zip(starts.row_lower, starts.row_upper):
        if highs.changeRowsBounds(len(low), np.arange(len(low), dtype=np.int32), low, high) == ERROR:
            return None
        if (solution := optimum(highs)) is None:
            return None
        solutions.append(solution)
    points, duals = map(np.array, zip(*solutions))

    trajectory = [states]
    for leg, own in zip(legs, columns):
        trajectory.append((points[:, own] * leg.family.scaling.columns)[:, leg.family.outgoing])
    foreseen, rest = [], np.zeros(len(states))
    for step, (leg, lane) in reversed(list(enumerate(zip(legs, lanes)))):
        constant, side_slope = sides[step]
        cost = leg.family.scaling.cost * points[:, columns[step]] @ lane.cost[0]
        cost += constant + (side_slope * trajectory[step]).sum(axis=1)
        rest = cost + leg.discount * rest
        slope = side_slope - unit / discounts[step] * lane.technology.transposed_times(duals[:, rows[step]])
        foreseen.append(Foreseen(trajectory[step + 1], cost, rest, slope))
    return foreseen[::-1]


def _ranges(sizes: Sequence[int]) -> list[slice]:
    return [slice(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes).tolist())]
