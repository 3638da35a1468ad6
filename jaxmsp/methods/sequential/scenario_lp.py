"""The nodes of one path as a single LP, in which every outcome is known from the start.

Its answers carry no certificate. They only start MSD's new histories, whose minorants are estimates anyway. What MSD
reports is the value of its policy, which certified lanes give.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmsp.lp.form import LP, Builder
from jaxmsp.lp.highs import unchecked_optima
from jaxmsp.model.program import Floats, Ints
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

    builder, rows, columns = Builder(), list[Ints](), list[Ints]()
    for step, (leg, lane) in enumerate(zip(legs, lanes)):
        lp = LP.of_lane(lane)
        lp = lp._replace(cost=discounts[step] * leg.family.scaling.cost * lp.cost / unit)
        # The path itself stands for the node's cost-to-go.
        lp = lp._replace(lower=np.append(lp.lower[:-1], 0), upper=np.append(lp.upper[:-1], 0))
        own_rows, own_columns = builder.add_lp(lp)
        if step:
            before = legs[step - 1].family
            incoming, scale = columns[-1][before.outgoing], before.scaling.columns[before.outgoing]
            builder.add_matrix(own_rows, incoming, lane.technology.of_lane(0) * scale)
            builder.add_costs(incoming, discounts[step] * np.ravel(sides[step][1]) * scale / unit)
        rows.append(own_rows)
        columns.append(own_columns)

    starts = legs[0].family.lanes(states, legs[0].values.repeat(len(states), axis=0))
    solutions = list(unchecked_optima(builder.lp(), rows[0], zip(starts.row_lower, starts.row_upper)))
    if len(solutions) < len(states):
        return None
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
