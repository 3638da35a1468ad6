"""Forward passes: which scenarios are followed, and so at which states the next cuts are made."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmsp.cost_to_go.risk import Expectation
from jaxmsp.model.program import Floats, Ints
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
        return self.only(self.trial.first_entries())


class Front(NamedTuple):
    """Paths that stand at the nodes of one level."""

    trial: TrialPoints
    paths: Ints
    discounts: Floats
    depth: int  # the steps that they have taken

    @staticmethod
    def at(start: TrialPoints, paths: int) -> Front:
        return Front(start.only(np.zeros(paths, int)), np.arange(paths), np.ones(paths), 0)


class Course(NamedTuple):
    """What a forward pass follows."""

    paths: int
    scouts: int = 0  # so many of the paths follow the compass, and have no cost in the trace
    exploring: bool = False  # whether ties fall as they may, so that the paths need not be quite the policy's


class Trace(NamedTuple):
    steps: list[ForwardStep]  # in the order of time
    costs: Floats  # of each path, if the pass drew independent paths; in a cycle, NaN for one that was cut short
    left: Sequence[Front] = ()  # the paths that were cut short


Thinning = Callable[[TrialPoints], TrialPoints]


class Sampler:
    """Draws the paths of one forward pass step by step, for every driver. The first `scouts` follow the compass."""

    def __init__(self, passes: Passes, scouts: int, rng: np.random.Generator, from_root: bool = True) -> None:
        self._passes, self._scouts, self._rng = passes, scouts, rng
        if scouts and from_root:
            _show_the_root(passes)
        self._guided = passes.compass.choices() if scouts else None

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
) -> Trace:
    """Sample paths from the root, or from one `start`, and follow the policy along them."""
    return follow_from(passes, Front.at(start or passes.root, paths), Course(paths), rng, horizon, branch)


def follow_from(
    passes: Passes,
    start: Front,
    course: Course,
    rng: np.random.Generator,
    horizon: int | None = None,
    branch: Thinning | None = None,
) -> Trace:
    """Paths are cut short after the nodes whose depth is the `horizon`. Without one, a path in a cycle ends with the
    probability that its node's weights lack. Elsewhere that shortfall discounts its costs.

    `branch` may replace the states that were reached by others, to go on from. With a kernel that finds no vertices,
    ties fall as they may. A path that fails costs infinity, but may go on.
    """
    cases, endless = passes.cases, bool(passes.stages.problem.cycles)
    sampler = Sampler(passes, course.scouts, rng, from_root=start.trial.nodes[0] == cases.root)
    may_ignore_ties = course.exploring and not passes.stages.problem.has_integers
    decide = passes.decide if passes.decides_as_policy and not may_ignore_ties else passes.bound
    steps, costs, fronts, left = list[ForwardStep](), np.zeros(course.paths), [start], []
    for front in fronts:
        trial, path, discount, depth = front
        is_too_long = endless and len(steps) > LONGEST_PATH + cases.root
        is_cut_short = depth > horizon if horizon else is_too_long
        if is_cut_short:
            left.append(front)
            if endless:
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
            fronts.append(Front(branch(onward) if branch else onward, path[own], discount[own], depth + 1))
    return Trace(steps, costs[:0] if branch else costs[course.scouts :], left)


def _show_the_root(passes: Passes) -> None:
    """Backward steps show the compass the weights after every node, but not those after the root."""
    root = passes.root
    if not isinstance(passes.risk[-1], Expectation) and passes.cases.degrees[-1] > 1:
        branches, lanes = passes.expand(root)
        passes.compass.note(root.nodes, passes.weighing.weights(root, branches, lanes.bound))
