"""The step of the level method (Lemaréchal, Nemirovskii and Nesterov, 1995), for the decision of a first stage.

It only proposes. Whatever it returns is checked by the stage's own LP, and no bound rests on it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats
from jaxmsp_kernels.core.tolerances import NO_LIMIT, NOISE

LARGEST_PROJECTION = 2_000_000  # variables times inequalities of the stage, which are held as a dense matrix
RECENT_CUTS = 100


def can_project(problem: Problem) -> bool:
    program = problem.nodes[problem.first_nodes[0]].program
    width, height = len(program.variables), len(program.constraints)
    return program.squares is None and 2 * width * (width + height) <= LARGEST_PROJECTION


class LevelSet:
    """The first stage's decisions whose cost, with the cuts' cost-to-go, is at most some level."""

    def __init__(self, node: Node, incoming: Floats, cuts: Cuts, units: Floats) -> None:
        """`units` holds a size for each variable, for when nothing better is known."""
        program, features = node.program, node.program.features(node.noise.outcomes()[0])
        self._cuts, self._outgoing, self._units = cuts, program.outgoing, units
        self._cost = program.cost.at(features)[0]
        self._constant = float(program.constant.at(features)[0, 0] + program.incoming_cost.at(features)[0] @ incoming)
        recourse, technology = (
            sparse.coo_array(
                (matrix.values.at(features)[0], (matrix.rows, matrix.columns)), (len(program.constraints), len(names))
            ).toarray()
            for matrix, names in ((program.recourse, program.variables), (program.technology, program.incoming))
        )
        forms, shift = np.vstack([np.eye(len(units)), recourse]), np.append(np.zeros(len(units)), technology @ incoming)
        lower = np.append(program.lower.at(features), program.row_lower.at(features)) - shift
        upper = np.append(program.upper.at(features), program.row_upper.at(features)) - shift
        limits = np.vstack([np.column_stack([lower, -forms]), np.column_stack([-upper, forms])])
        self._limits = limits[limits[:, 0] > -NO_LIMIT]  # each is its value at 0, then its slope, and is at most 0

    def values(self, decisions: Floats) -> Floats:
        """The cost of each decision with its cost-to-go."""
        return decisions @ self._cost + self._constant + self._cuts.values(decisions[:, self._outgoing])

    def nearest(self, centre: Floats, level: float, reserve: float) -> Floats | None:
        """The decision of the set that is nearest to `centre`; None if none is found.

        It keeps so far inside the feasibility cuts that the distance costs about `reserve`. The nearest point would lie
        on them, and so nearly always just outside what is feasible.
        """
        cuts = self._cuts.functions() if level < np.inf else np.empty((0, 1 + len(self._outgoing)))
        under_level = self._in_variables(cuts) + np.append(self._constant - level, self._cost)
        feasibility, sizes = self._in_variables(self._cuts.feasibility_cuts()), self._sizes(centre)
        functions = np.vstack([feasibility, self._limits, under_level])
        normals, excess = functions[:, 1:] * sizes, functions[:, 0] + functions[:, 1:] @ centre
        lengths = np.linalg.norm(normals, axis=1)
        margin = reserve / (np.linalg.norm(self._cost * sizes) or np.inf)
        distances = excess / np.where(lengths > 0, lengths, 1.0) + margin * (np.arange(len(excess)) < len(feasibility))
        step = _shortest_step(normals[lengths > 0] / lengths[lengths > 0, None], distances[lengths > 0])
        return None if step is None else centre + sizes * step

    def sizes_of_states(self, centre: Floats) -> Floats:
        return self._sizes(centre)[self._outgoing]

    def _sizes(self, centre: Floats) -> Floats:
        """The norm's unit for each variable. The cost curves in one by about its typical slope over its value.

        The slopes are those of the recent cuts, so a capacity that is cheap to build and dear to lack moves little. A
        small value counts as one that matters as much as the mean variable does.
        """
        slopes = self._in_variables(self._cuts.functions()[-RECENT_CUTS:])[:, 1:] + self._cost
        prices = np.sqrt((slopes**2).mean(axis=0))
        money = float(prices @ np.abs(centre) or prices @ self._units) / (int(np.count_nonzero(prices)) or 1)
        sizes, is_priced = np.maximum(np.abs(centre), self._units), prices > NOISE * prices.max(initial=0)
        sizes[is_priced] = np.sqrt(money * np.maximum(prices * np.abs(centre), money))[is_priced] / prices[is_priced]
        return sizes

    def _in_variables(self, functions: Floats) -> Floats:
        """Affine functions of the outgoing state, as functions of all variables."""
        wide = np.zeros((len(functions), 1 + len(self._cost)))
        wide[:, np.append(0, 1 + self._outgoing)] = functions
        return wide


def _shortest_step(normals: Floats, distances: Floats) -> Floats | None:
    """The shortest z with `normals @ z + distances <= 0`, by Lawson and Hanson's least distance programming."""
    farthest = distances.max(initial=0)
    if farthest == 0:
        return np.zeros(normals.shape[1])
    from scipy.optimize import nnls  # importing it would slow the start of every other run

    matrix, target = np.vstack([-normals.T, distances / farthest]), np.append(np.zeros(normals.shape[1]), 1.0)
    try:
        residual = matrix @ nnls(matrix, target)[0] - target
    except RuntimeError:  # it ran out of iterations
        return None
    return -farthest * residual[:-1] / residual[-1] if residual[-1] < -NOISE else None
