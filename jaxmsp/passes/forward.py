"""Forward passes: which scenarios are followed, and so at which states the next cuts are made."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmsp.cost_to_go.risk import Expectation
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.sampling import Choices
from jaxmsp.passes.detours import with_detours
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp_kernels.passes.steps import forward_step

LONGEST_PATH = 500  # steps beyond one for each node, after which a pass through a cycle is cut short


class ForwardStep(NamedTuple):
    trial: TrialPoints
    taken: Ints  # the case that followed each entry

    def only(self, entries: Ints) -> ForwardStep:
        return ForwardStep(self.trial.only(entries), self.taken[entries])

    def distinct(self) -> ForwardStep:
        trial, places = self.trial.distinct()
        return self if trial is self.trial else ForwardStep(trial, self.taken[np.unique(places, return_index=True)[1]])


class Trace(NamedTuple):
    steps: list[ForwardStep]  # in the order of time
    costs: Floats  # of each path, if the pass drew independent paths; NaN for one that was cut short


Thinning = Callable[[TrialPoints], TrialPoints]


class Sampler:
    """Draws the paths of one forward pass step by step, for either driver. The first `scouts` follow the compass."""

    def __init__(self, passes: Passes, scouts: int, rng: np.random.Generator) -> None:
        self._passes, self._scouts, self._rng = passes, scouts, rng
        self._guided = _scouting(passes) if scouts else None

    def draw(self, trial: TrialPoints, paths: Ints) -> tuple[Floats, Ints]:
        """For the `paths` that stand at these points: the total weight of each one's branches, and its next case."""
        uniforms = self._rng.random(len(paths))
        mass, taken = self._passes.draw(trial, uniforms)
        if self._guided:
            taken = np.where(paths < self._scouts, self._guided.at(trial.nodes, uniforms), taken)
        return mass, taken


def follow(
    passes: Passes,
    paths: int,
    rng: np.random.Generator,
    branch: Thinning | None = None,
    start: TrialPoints | None = None,
    horizon: int | None = None,
    exploring: bool = False,
    scouts: int = 0,
) -> Trace:
    """Sample paths from the root, or from one `start`, and follow the policy along them.

    `branch` may replace the states that were reached by others, to go on from. In a cycle a path ends with the
    probability that its node's weights lack; elsewhere that shortfall discounts its costs. With a `horizon`,
    paths go on for that many steps instead. While `exploring`, ties fall as they may, so the paths need not be quite
    the policy's. So they do with a kernel that finds no vertices. A path that fails costs infinity, but may go on.
    So many of the paths as are `scouts` follow the compass, and have no cost in the trace.
    """
    sampler = Sampler(passes, scouts, rng)
    cases, endless = passes.cases, bool(passes.stages.problem.cycles)
    may_ignore_ties = exploring and not passes.stages.problem.has_integers
    decide = passes.decide if passes.decides_as_policy and not may_ignore_ties else passes.bound
    steps, costs = list[ForwardStep](), np.zeros(paths)
    fronts = [((start or passes.root).only(np.zeros(paths, int)), np.arange(paths), np.ones(paths), 0)]
    for trial, path, discount, depth in fronts:
        if endless and (depth > horizon if horizon else len(steps) > LONGEST_PATH + cases.root):
            costs[path] = np.nan
            continue
        mass, taken = sampler.draw(trial, path)
        if trial.nodes[0] != cases.root:
            steps.append(ForwardStep(trial, taken))
            if endless and not horizon:
                going = rng.random(len(path)) < mass
                trial, path, discount, taken = trial.only(going), path[going], discount[going], taken[going]
                mass = np.ones(len(path))
        discount = discount * mass
        lanes, stage_costs = forward_step(decide, taken, trial.states, discount)
        costs[path] += stage_costs
        for own, onward in with_detours(passes, taken, trial.states, lanes):
            fronts.append((branch(onward) if branch else onward, path[own], discount[own], depth + 1))
    return Trace(steps, costs[:0] if branch else costs[scouts:])


def _scouting(passes: Passes) -> Choices:
    """Backward steps show the compass the weights after every node, but not those after the root."""
    root = passes.root
    if not isinstance(passes.risk[-1], Expectation) and passes.cases.degrees[-1] > 1:
        branches, lanes = passes.expand(root)
        passes.compass.note(root.nodes, passes.weighing.weights(root, branches, lanes.bound))
    return passes.compass.choices()
