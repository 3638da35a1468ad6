"""Optimal bases of a last node, and the outcomes for which each stays optimal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp_kernels.core.answers import Answer
from jaxmsp_kernels.core.certificates import DUAL_TOLERANCE
from jaxmsp_kernels.core.lanes import Lane
from jaxmsp_kernels.core.tolerances import SMALL_PIVOT, SOLVER_TOLERANCE


class Basis(NamedTuple):
    """The variables are the columns, without the cost-to-go, and then the rows' activities."""

    basic: Ints
    at_lower: Bools
    at_upper: Bools
    resting: Floats  # the value of a variable that is none of these


def equations(lanes: Lane) -> Floats:
    matrix = lanes.matrix.of_lane(0).toarray()[:, :-1]
    return np.hstack([matrix, -np.eye(len(matrix))])


def limits(lanes: Lane) -> tuple[Floats, Floats]:
    return np.hstack([lanes.lower[:, :-1], lanes.row_lower]), np.hstack([lanes.upper[:, :-1], lanes.row_upper])


def optimal_bases(lanes: Lane, answer: Answer) -> list[Basis]:
    """A basis that agrees with each lane's point and duals, where there is one. Any backend's answer will do."""
    matrix, (lower, upper) = equations(lanes), limits(lanes)
    points = np.hstack([answer.point[:, :-1], lanes.matrix.times(answer.point)])
    reduced = np.hstack([(lanes.cost - lanes.matrix.transposed_times(answer.duals))[:, :-1], answer.duals])
    bases = []
    for point, costs, low, high in zip(points, reduced, lower, upper):
        room = np.minimum(point - low, high - point)
        undecided = np.flatnonzero(np.abs(costs) <= DUAL_TOLERANCE)
        basic = _independent(matrix, undecided[np.argsort(-room[undecided], kind="stable")])
        at_lower = (costs > DUAL_TOLERANCE) | ((costs >= -DUAL_TOLERANCE) & (point - low <= SOLVER_TOLERANCE))
        at_upper = ~at_lower & ((costs < -DUAL_TOLERANCE) | (high - point <= SOLVER_TOLERANCE))
        if len(basic) == len(matrix) and np.isfinite(low[at_lower]).all() and np.isfinite(high[at_upper]).all():
            bases.append(Basis(np.sort(basic), at_lower, at_upper, point))
    return bases


def region(basis: Basis, matrix: Floats, lower: Floats, upper: Floats, box: tuple[Floats, Floats]) -> Floats:
    """The tests (tests, random values + 1) that an outcome in `box` must pass for `basis` to be feasible.

    `lower` and `upper` are the variables' bounds at each unit outcome, and last at the outcome 0.
    """
    point = np.where(basis.at_lower, lower, np.where(basis.at_upper, upper, basis.resting))
    point[:, basis.basic] = 0
    point[:, basis.basic] = np.linalg.solve(matrix[:, basis.basic], -matrix @ point.T).T
    slacks = np.hstack([point - lower, upper - point])
    slacks = slacks[:, np.isfinite(slacks[-1])]
    slopes, offsets = (slacks[:-1] - slacks[-1]).T, slacks[-1] + SOLVER_TOLERANCE
    can_fail = offsets + np.minimum(slopes * box[0], slopes * box[1]).sum(axis=1) < 0
    return np.column_stack([slopes, offsets])[can_fail]


def _independent(matrix: Floats, candidates: Ints) -> Ints:
    """The first of the candidate columns that are linearly independent."""
    rest, chosen = matrix[:, candidates], []
    for _ in matrix:
        sizes = np.linalg.norm(rest, axis=0)
        if not (sizes > SMALL_PIVOT).any():
            break
        first = int((sizes > SMALL_PIVOT).argmax())
        direction = rest[:, first] / sizes[first]
        rest = rest - np.outer(direction, direction @ rest)
        chosen.append(first)
    return candidates[chosen]
