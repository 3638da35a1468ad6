"""How far the policy's cost lies above the bound, from Bellman residuals on fresh paths.

A state's *residual* is how far the value of its branches lies above its cuts. The policy's cost is the bound plus the
residuals of all the states that it reaches, each times the weight of getting there. No residual is below 0, so they
scatter less and less as the gap closes, which the costs of paths do not. Under risk the weights are the measure's.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats, Ints
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.swarm import Swarm
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.policy.estimate import Estimate
from jaxmsp_kernels.core.tolerances import LANE_GAP, NOISE
from jaxmsp_kernels.passes.steps import Branches

FEWEST_GROUPS, MOST_GROUPS = 4, 16  # of paths. They are independent of each other, so their scatter gives the interval
GROUP_SIZE = 8  # paths, while that leaves the number of groups within those limits
FADED = 1e-4  # the weight at which paths through a cycle have gone far enough
CYCLE_STEPS, CYCLE_LAPS = 500, 4  # they go no farther than so many steps, and so many more for each node


class _States(NamedTuple):
    """Distinct outgoing states."""

    parts: list[TrialPoints]  # by stage solver
    believed: Floats  # the cost-to-go of each, as the cuts have it

    def only(self, wanted: np.ndarray) -> _States:
        ends = pairwise(np.cumsum([0, *(len(trial.nodes) for trial in self.parts)]))
        masks = [wanted[start:end] for start, end in ends]
        return _States(
            [trial.only(mask) for trial, mask in zip(self.parts, masks) if mask.any()], self.believed[wanted]
        )

    @property
    def nodes(self) -> TrialPoints:
        """All in one list, with no values: those may differ in length."""
        nodes = np.concatenate([trial.nodes for trial in self.parts])
        return TrialPoints(nodes, np.empty((len(nodes), 0)))


@dataclass
class _Step:
    """Where the paths are after some number of steps, and all that follows directly."""

    swarm: Swarm
    states: _States
    branches: Branches
    costs: Floats  # of each branch, in its own stage; infinite where it is infeasible
    values: Floats  # the same with its cost-to-go, and 0 where it is infeasible
    weights: Floats  # of the branches, as the risk measure gives them for those values
    residuals: Floats  # of the states
    leads: Ints  # the state of the next step to which each branch leads; -1 if there is none


class Survey:
    """Follows the policy on about so many paths, and solves every branch after each of their states.

    Attributes:
        gap: The policy's cost less the `bound`. It is None if the policy failed, or a cycle never loses weight.
        failed: Whether the policy met an infeasible stage.
        magnitude: The mean sum of the sizes of the policy's stage costs, which may cancel in its cost.
        weight_beyond: What the paths still weighed where they were cut short in a cycle.
    """

    def __init__(self, passes: Passes, bound: float, paths: int, rng: np.random.Generator) -> None:
        self._passes, self._steps = passes, list[_Step]()
        groups = min(max(paths // GROUP_SIZE, FEWEST_GROUPS), MOST_GROUPS)
        room = max(paths // groups, 1)
        left = self._walk(_States([passes.root], np.array([bound])), Swarm.at_start(groups), room, rng)
        self.failed = any(np.isinf(step.costs).any() for step in self._steps)
        self.weight_beyond = float(left.mean())
        self._known_gaps, residuals = self._look_back()
        self.gap: Estimate | None = None
        self.magnitude = 0.0
        if not self.failed and np.isfinite(repeats := self._repeats(self.weight_beyond)):
            sizes = [step.branches.totals(step.weights * np.abs(step.costs)) for step in self._steps]
            self.magnitude = float(self._summed(sizes, repeats).mean())
            self.gap = _interval(self._summed(residuals, repeats), groups * room, LANE_GAP * self.magnitude)

    def add_cuts(self, cuts: CutGenerator) -> None:
        """One backward pass over the states at or after which a residual was found."""
        for step, gaps in zip(self._steps[:0:-1], self._known_gaps[:0:-1]):
            for trial in step.states.only(gaps > LANE_GAP * np.abs(step.states.believed)).parts:
                cuts.add_cuts(self._passes, trial)

    def _walk(self, states: _States, swarm: Swarm, room: int, rng: np.random.Generator) -> Floats:
        """Go forward with `room` paths in each group. Returns the weight that each has left."""
        problem = self._passes.stages.problem
        while True:
            step, states = self._expand(states, swarm)
            self._steps.append(step)
            if not states.parts:
                return np.zeros(swarm.groups)
            swarm = swarm.branched(step.branches, step.weights, step.values, step.leads, step.residuals)
            left = swarm.totals(swarm.weight)
            has_faded = len(self._steps) > problem.depths.max() and left.max() <= FADED
            if problem.cycles and (has_faded or len(self._steps) >= longest_walk(problem)):
                step.leads[:] = -1
                return left
            swarm, kept = swarm.thinned(room, states.believed, rng).renumbered()
            places = np.full(len(states.believed) + 1, -1)
            places[kept] = np.arange(len(kept))
            step.leads, states = places[step.leads], states.only(places[:-1] >= 0)
            if not states.parts:
                return np.zeros(swarm.groups)

    def _expand(self, states: _States, swarm: Swarm) -> tuple[_Step, _States]:
        """Decide in all branches of these states. Also return the states that follow."""
        passes, leaving, solved, count = self._passes, [], [], 0
        arrivals: dict[int, list[tuple[Ints, Ints, Floats]]] = defaultdict(list)  # by stage solver
        for trial in states.parts:
            branches, lanes = passes.decide_after(trial) if passes.decides_as_policy else passes.expand(trial)
            leaving.append(branches)
            solved.append((lanes.feasible, lanes.cost, lanes.cost_to_go))
            for own, onward in lanes.onward:
                arrivals[passes.stages.solver_of[onward.nodes[0]]].append((count + own, *onward))
            count += len(lanes.cost)
        feasible, costs, costs_to_go = map(np.concatenate, zip(*solved))

        parts, leads, known = [], np.full(count, -1), 0
        for arrived in arrivals.values():
            own, nodes, outgoing = map(np.concatenate, zip(*arrived))
            trial, places = TrialPoints(nodes, outgoing).distinct()
            leads[own], known = known + places, known + len(trial.nodes)
            parts.append(trial)
        believed = np.empty(known)
        believed[leads[leads >= 0]] = costs_to_go[leads >= 0]

        trial, values = states.nodes, np.where(feasible, costs + costs_to_go, 0.0)
        branches = _joined(leaving)
        weights, penalties = passes.weighing.after(trial)(branches, values)
        residuals = branches.totals(weights * values) - penalties - states.believed
        step = _Step(swarm, states, branches, np.where(feasible, costs, np.inf), values, weights, residuals, leads)
        return step, _States(parts, believed)

    def _look_back(self) -> tuple[list[Floats], list[Floats]]:
        """For each step: the gap that each state has for certain, by the branches that were followed; and its residual.

        Gaps after a state can change the weights that a risk measure gives its branches. What the known ones add in
        that way counts as a part of its residual. Without that, a branch of weight 0 could hide any gap.
        """
        known_gaps, residuals = [np.empty(0)], []
        for step in reversed(self._steps):
            later = np.append(known_gaps[-1], 0.0)[step.leads]
            fails = np.isinf(later + step.costs)
            later[fails] = 0.0
            values = self._passes.weighing.average(step.states.nodes, step.branches, step.values + later)
            gaps = values - step.states.believed
            residuals.append(gaps - step.branches.totals(step.weights * later))
            known_gaps.append(np.where(np.logical_or.reduceat(fails, step.branches.starts[:-1]), np.inf, gaps))
        return known_gaps[:0:-1], residuals[::-1]

    def _repeats(self, left: float) -> float:
        """How often the later half of the steps counts. It stands for all that lies beyond the paths' ends too."""
        halfway = self._steps[len(self._steps) // 2].swarm
        lost = halfway.weight.sum() / halfway.groups - left
        if left <= FADED:
            return 1.0
        return 1 + left / lost if lost > NOISE * len(self._steps) else np.inf

    def _summed(self, amounts: list[Floats], repeats: float) -> Floats:
        """Each group's weighted sum of an amount for each state of each step."""
        swarms = [step.swarm for step in self._steps]
        totals = np.array([swarm.totals(swarm.weight * own[swarm.state]) for swarm, own in zip(swarms, amounts)])
        totals[len(totals) // 2 :] *= repeats
        return totals.sum(axis=0)


def _joined(parts: list[Branches]) -> Branches:
    degrees = np.concatenate([np.diff(part.starts) for part in parts])
    cases, weights = np.concatenate([part.cases for part in parts]), np.concatenate([part.weights for part in parts])
    return Branches(np.repeat(np.arange(len(degrees)), degrees), cases, weights, np.append(0, np.cumsum(degrees)))


def longest_walk(problem: Problem) -> int:
    """The most steps of a survey's path through a cycle; with no cycle, the depth of the graph."""
    return CYCLE_STEPS + CYCLE_LAPS * len(problem.nodes) if problem.cycles else int(problem.depths.max()) + 1


def _interval(totals: Floats, paths: int, rounding: float) -> Estimate:
    """Student's interval, widened by what one more group like the highest would add to the mean.

    Gaps are skewed: most groups miss the rare large residuals, so a low mean comes with a low variance.
    """
    plain = Estimate.of(totals)
    unseen = (totals.max() - plain.mean) / len(totals)
    return Estimate(max(plain.mean, 0.0), float(plain.half_width + unseen + rounding), paths)
