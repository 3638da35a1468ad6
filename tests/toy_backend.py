"""A backend that knows only the protocol: SciPy's solver, one lane at a time."""

import numpy as np
from scipy.optimize import linprog

from jaxmsp_kernels.core.answers import Answer
from jaxmsp_kernels.core.certificates import certify
from jaxmsp_kernels.core.lanes import Candidate


class Toy:
    def __init__(self, level, resources):
        self.level = level

    def solve(self, members, states, values, accuracy, deciding, effort):
        lanes = self.level.family.lanes(states, values)
        found = [self._candidate(lanes, lane, member) for lane, member in enumerate(members)]
        candidate = Candidate(*map(np.array, zip(*found)))
        return Answer.of(lanes, candidate, certify(lanes, candidate, accuracy)).packed()

    def _candidate(self, lanes, lane, member):
        family, cost_to_go = self.level.family, self.level.costs_to_go[member]
        rows, columns, links, _ = family.shape
        cuts, matrix = family.scaled_cuts(cost_to_go.rows.array[cost_to_go.active()]), lanes.matrix.of_lane(lane)
        at_most = np.vstack(
            [matrix.toarray(), -matrix.toarray(), -np.pad(cuts[:, :-1], ((0, 0), (columns - links, 0)))]
        )
        sides = np.concatenate([lanes.row_upper[lane], -lanes.row_lower[lane], -cuts[:, -1]])
        finite, prices = np.isfinite(sides), np.zeros(len(sides))
        bounds = np.column_stack([lanes.lower[lane], lanes.upper[lane]])
        found = linprog(lanes.cost[lane], at_most[finite], sides[finite], bounds=bounds)
        prices[finite] = -found.ineqlin.marginals
        return found.x, prices[rows : 2 * rows] - prices[:rows], prices[2 * rows :] @ cuts, 0.0, found.nit
