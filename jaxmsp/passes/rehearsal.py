"""A search for the paths on which the policy fails, which mends each failure where it is found.

A backward pass cuts off a state that fails, but does not try the state that the policy takes instead, which often fails
too. A rehearsal steps back and tries it, as nested Benders does, so its LPs go to the stages that are hard to meet.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxmsp.model.program import Floats
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints

CUT_AT_ONCE = 2  # of the states that fail at one step; the others mostly fail for the same reason
LAPS = 2  # of a cycle

StepStates = list[TrialPoints]  # the states of one step, by stage solver


def rehearse(passes: Passes, width: int, rng: np.random.Generator) -> Iterator[None]:
    """Follow the policy, with all branches of up to `width` states a step, until it gets to the end.

    Yields after each step that made feasibility cuts. It also ends if cuts cannot mend a failure.
    """
    problem, fronts = passes.stages.problem, [[passes.root]]
    steps = LAPS * len(problem.nodes) if problem.cycles else np.inf
    while fronts and fronts[-1] and len(fronts) <= steps:
        failing, arrivals = _step(passes, fronts[-1])
        if failing is None:
            fronts.append(_hardest_and_others(arrivals, width, rng))
        elif len(fronts) > 1 and CutGenerator().add_cuts(passes, failing.only(slice(CUT_AT_ONCE))):
            fronts.pop()
            yield
        else:
            return


def _step(passes: Passes, front: StepStates) -> tuple[TrialPoints | None, list[tuple[TrialPoints, Floats]]]:
    """Some states after which a branch fails; or if there are none, those that follow, with their costs-to-go."""
    arrivals = []
    for trial in front:
        branches, lanes = passes.decide_after(trial)
        if not lanes.feasible.all():
            return trial.only(np.unique(branches.parents[~lanes.feasible])), []
        for own, onward in lanes.onward:
            first = onward.first_entries()
            arrivals.append((onward.only(first), lanes.cost_to_go[own][first]))
    return None, arrivals


def _hardest_and_others(arrivals: list[tuple[TrialPoints, Floats]], width: int, rng: np.random.Generator) -> StepStates:
    """Half are the states of the highest cost-to-go, which have the least in hand. The others are drawn."""
    if not arrivals:
        return []
    order = np.argsort(-np.concatenate([costs for _, costs in arrivals]), kind="stable")
    rng.shuffle(order[width // 2 :])
    is_kept = np.isin(np.arange(len(order)), order[:width])
    masks = np.split(is_kept, np.cumsum([len(costs) for _, costs in arrivals])[:-1])
    return [trial.only(mask) for (trial, _), mask in zip(arrivals, masks) if mask.any()]
