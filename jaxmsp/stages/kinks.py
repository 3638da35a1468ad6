"""One decision at the foot of a steep penalty.

Solvers agree on a point only to their tolerances. Where a penalty of 1e9 begins, two points that close differ in cost
by as much as a whole stage, and which of them a solver finds depends on its warm start. So such a lane is solved again
from scratch, in one fixed way. Its decision then depends on the cuts, the state and the outcome alone.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmsp.lp.lane import ExactLane
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.subproblem.family import Family
from jaxmsp.subproblem.level import Level
from jaxmsp_kernels.core.answers import Answer, Verdict
from jaxmsp_kernels.core.kinks import at_a_penalty
from jaxmsp_kernels.core.lanes import Lane
from jaxmsp_kernels.core.tolerances import KINK_DISTANCE, KINK_HEIGHT, LANE_GAP, PROHIBITION, ROUNDING, STEEP


class Kinks(NamedTuple):
    """Which lanes are solved again, and how. Both take the lanes, their cuts and the number of states."""

    are_at: Callable[[Lane, Floats, int, Floats], Bools]  # and their points
    settle: Callable[[Family, Lane, Floats, int], tuple[Answer, int]]  # one lane's answer, and the LPs that it took


def settle_kinks(
    level: Level,
    members: Ints,
    states: Floats,
    values: Floats,
    packed: Floats,
    kinks: Kinks,
    check_deadline: Callable[[], None],
) -> int:
    """Replace the `packed` answers of the lanes that lie at a kink, and return how many LPs that took."""
    family, count = level.family, 0
    answers, owners = family.shape.unpack(packed), level.owners[members]
    solved = _has_point(answers)
    for owner in np.unique(owners[solved]):
        own, cost_to_go = np.flatnonzero(solved & (owners == owner)), level.distinct[owner]
        cuts = family.scaled_cuts(cost_to_go.rows.array[cost_to_go.active()])
        delicate = kinks.are_at(family.lanes(states[own], values[own]), cuts, cost_to_go.states, answers.point[own])
        if not delicate.any():
            continue
        cuts = cuts[np.lexsort(cuts.T)]  # a loaded policy holds them in another order
        for lane in own[delicate]:
            check_deadline()
            answer, solves = kinks.settle(family, family.lanes(states[[lane]], values[[lane]]), cuts, cost_to_go.states)
            if _has_point(answer):
                packed[lane] = answer.packed()[0]
            count += solves
    return count


def _has_point(answer: Answer) -> Bools:
    return (answer.solved == Verdict.SOLVED) | (answer.solved == Verdict.INEXACT)


def _afresh(family: Family, lane: Lane, cuts: Floats, states: int) -> tuple[Answer, int]:
    return ExactLane(lane, cuts, states).solve(family.accuracy(LANE_GAP), family.preference), 1


def _on_the_safe_side(family: Family, lane: Lane, cuts: Floats, states: int) -> tuple[Answer, int]:
    """On a prohibitive cut, the last digits of a state decide whether a later stage pays the penalty. So a point within
    rounding of such a cut's foot steps to the safe side of it. The bound stays that of the cuts as they are."""
    answer, _ = _afresh(family, lane, cuts, states)
    if not _has_point(answer):
        return answer, 1
    links, prohibits = np.ravel(answer.point)[1 - cuts.shape[1] :], _steepness(cuts, states) > PROHIBITION
    margins = np.where(prohibits, ROUNDING * np.abs(cuts[:, :-1]) @ np.abs(links), 0.0)
    if not (prohibits & (cuts[:, :-1] @ links - cuts[:, -1] < margins / 2)).any():
        return answer, 1
    safe, _ = _afresh(family, lane, np.column_stack([cuts[:, :-1], cuts[:, -1] + margins]), states)
    if not _has_point(safe):
        return answer, 2
    value, safe_value = (np.ravel(each.cost)[0] + np.ravel(each.point)[-1] for each in (answer, safe))
    is_as_good = safe_value - value <= LANE_GAP * (family.accuracy(LANE_GAP).unit + abs(value))
    return answer._replace(point=safe.point, cost=safe.cost) if is_as_good else answer, 2


def _at_a_kink_of_its_costs(lanes: Lane, cuts: Floats, states: int, points: Floats) -> Bools:
    """Such a kink changes the lane's value."""
    return at_a_penalty(lanes, points)


def _at_any_kink(lanes: Lane, cuts: Floats, states: int, points: Floats) -> Bools:
    """A kink of the cuts changes only the lane's decision."""
    return at_a_penalty(lanes, points) | _at_a_steep_cut(cuts, points, states)


def _at_a_steep_cut(cuts: Floats, points: Floats, states: int) -> Bools:
    steep = cuts[_steepness(cuts, states) > STEEP]
    if (_steepness(steep, states) > PROHIBITION).any():
        return np.ones(len(points), bool)
    links = points[:, 1 - cuts.shape[1] :]
    slack = links @ steep[:, :-1].T - steep[:, -1]
    rise = (1 + np.abs(links[:, :states])) @ np.abs(steep[:, :states]).T
    return ((slack <= KINK_DISTANCE * rise) & (np.abs(links[:, -1:]) <= KINK_HEIGHT * rise)).any(axis=1)


def _steepness(cuts: Floats, states: int) -> Floats:
    return np.abs(cuts[:, :states]).max(axis=1, initial=0)


OF_BOUNDS, OF_DECISIONS = Kinks(_at_a_kink_of_its_costs, _afresh), Kinks(_at_any_kink, _on_the_safe_side)
