"""Passes with saddle cuts: branches that the belief weighs, and cuts that each hold at one signal."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.cost_to_go.risk import Expectation
from jaxmsp.errors import InputError
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.sampling import Choices
from jaxmsp.passes.cut_generators import CutGenerator, Sample, every_branch
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.stages.cases import Cases
from jaxmsp.stages.saddle.outposts import add_floors
from jaxmsp.stages.saddle.solver import SaddleSolver
from jaxmsp.stages.saddle.stages import SaddleStages
from jaxmsp_kernels.passes.steps import IN_FULL, Backward, Branches, Budget, Minorants, NewCuts

RISING = 1e-4  # of its height, by which a cut at an outpost must beat the others there. Such cuts are never dropped


class SaddlePasses(Passes):
    stages: SaddleStages
    has_floors = True

    def __init__(self, stages: SaddleStages) -> None:
        super().__init__(Cases(stages, averaged=False), [Expectation()] * (len(stages.problem.nodes) + 1))
        self.signals = stages.signals
        self.outposts = add_floors(stages)
        self._chances: dict[int, Floats] = {}  # by leader: the weight of each branch, after each node of the list

    def branches(self, trial: TrialPoints) -> Branches:
        """Those that the belief rules out are left out, unless that is all of them."""
        branches = super().branches(trial)
        if not self.stages.problem.hidden:
            return branches
        weights, beliefs = np.empty(len(branches.cases)), self.signals.beliefs(trial.states)
        for node, entries in trial.by_node().items():
            own = branches.starts[entries, None] + np.arange(self.cases.degrees[node])
            weights[own] = beliefs[entries] @ self._chances_after(node)
        kept = weights > 0
        kept[branches.starts[:-1]] |= branches.totals(weights) == 0
        starts = np.append(0, np.cumsum(kept))[branches.starts]
        return Branches(branches.parents[kept], branches.cases[kept], weights[kept], starts)

    def draw(self, trial: TrialPoints, uniforms: Floats) -> tuple[Floats, Ints]:
        if not self.stages.problem.hidden:
            return super().draw(trial, uniforms)
        branches = self.branches(trial)
        choices, entries = Choices(branches.starts, branches.cases, branches.weights), np.arange(len(uniforms))
        return choices.mass, choices.at(entries, uniforms)

    def _chances_after(self, node: int) -> Floats:
        if node not in self._chances:
            signals, problem = self.signals, self.stages.problem
            cases = self.cases.branches(np.array([node]))
            successors, found = self.cases.nodes[cases.cases], []
            for successor, outcomes in zip(dict.fromkeys(successors.tolist()), self.cases.outcomes_after(node)):
                masses = cases.weights[successors == successor] / problem.weights[node, successor]
                found.append(
                    signals.transitions(node, successor) @ signals.probabilities(successor, outcomes, masses).T
                )
            self._chances[node] = np.hstack(found)
        return self._chances[node]

    def with_outposts(self, trial: TrialPoints) -> TrialPoints:
        """The trial points, then the outposts of their nodes at one of their decided states.

        A cut at prices that no path can reach might not hold, so a scout's are held in their range.
        """
        nodes, states = [trial.nodes], [trial.states.copy()]
        for node, entries in trial.by_node().items():
            solver, outposts = self.stages.solver(node), self.outposts[node]
            assert isinstance(solver, SaddleSolver)
            states[0][entries] = solver.within_range(self.stages.member_of[node], trial.states[entries])
            nodes.append(np.full(len(outposts), node))
            states.append(np.where(np.isnan(outposts), trial.states[entries[0]], outposts))
        return TrialPoints(np.concatenate(nodes), np.concatenate(states))

    def backward(self, trial: TrialPoints, branches: Branches, budget: Budget) -> Backward:
        """Every lane is solved, since a stored dual bounds only those that have the same costs."""
        return super().backward(trial, branches, IN_FULL)

    def keep(self, trial: TrialPoints, branches: Branches, minorants: Minorants, cuts: NewCuts) -> bool:
        heights, slopes = self.as_rows(trial, cuts)
        return super().keep(trial, branches, minorants, cuts._replace(heights=heights, slopes=slopes))

    def as_rows(self, trial: TrialPoints, cuts: NewCuts) -> tuple[Floats, Floats]:
        """The heights and slopes, as cuts in the full state, of cuts that hold at the trial points' own signals."""
        signals, slopes = self.signals, cuts.slopes.copy()
        signal = signals.of(trial.states)
        slopes[:, signals.price_states], slopes[:, signals.slopes] = 0.0, -signal
        return cuts.heights - (signal * trial.states[:, signals.slopes]).sum(axis=1), slopes

    def _exclude(self, cost_to_go: Cuts, state: Floats, case: int, summed: tuple[float, Floats]) -> None:
        """A feasibility cut holds at every belief, so its case must be possible at every belief."""
        signals, nodes = self.signals, self.stages.problem.nodes
        if self.stages.problem.hidden:
            leader = int(state[signals.source]) - 1
            chances = self._chances_after(leader)[:, self.cases.branches(np.array([leader])).cases == case]
            if not chances[signals.possible(leader)].all() and leader in self._ruling_out:
                raise InputError(
                    f"Node {nodes[self.cases.nodes[case]].name} can be infeasible in an outcome that some beliefs at "
                    f"node {nodes[leader].name} rule out, and a feasibility cut cannot depend on the belief. Add a "
                    "slack variable with a penalty, or give the outcome a small probability at every hidden node."
                )
        super()._exclude(cost_to_go, state, case, summed)

    @cached_property
    def _ruling_out(self) -> set[int]:
        """The leaders at which some history may rule out a node of the list."""
        signals, problem, found = self.signals, self.stages.problem, set[int]()
        edges = [edge for edge in zip(*problem.weights.nonzero()) if np.append(problem.depths, 0)[edge[0]] >= 0]
        count = None
        while count != len(found):
            count = len(found)
            for source, target in edges:
                members, outcomes = signals.possible(target), problem.nodes[target].noise.outcomes()[0]
                leads = signals.transitions(source, target)[np.ix_(signals.possible(source), members)] > 0
                is_open = leads[leads.any(axis=1)].all() if source in found else leads.any(axis=0).all()
                if not is_open or not signals.likelihoods(target, outcomes)[:, members].all():
                    found.add(target)
        return found


class SaddleCuts(CutGenerator):
    """Each step also cuts at its nodes' outposts. Signals beyond those of the paths would otherwise lean on floors."""

    reuses_decisions = False

    def add_cuts(self, passes: Passes, trial: TrialPoints, sample: Sample = every_branch) -> bool:
        assert isinstance(passes, SaddlePasses)
        count, signals, trial = len(trial.nodes), passes.signals, passes.with_outposts(trial)
        branches = passes.branches(trial)
        step = passes.backward(trial, branches, IN_FULL)
        changed = passes.keep(
            trial.only(slice(count)),
            branches,
            step.minorants,
            NewCuts(step.cuts.heights[:count], step.cuts.slopes[:count], step.cuts.weights),
        )

        heights, slopes = passes.as_rows(trial, step.cuts)
        for entry in count + np.flatnonzero(heights[count:] > -np.inf):
            cuts, state, slope = passes.stages.costs_to_go[trial.nodes[entry]], trial.states[entry], slopes[entry]
            known = cuts.functions()
            known = known[(known[:, 1:][:, signals.slopes] == slope[signals.slopes]).all(axis=1)]
            if heights[entry] - RISING * abs(heights[entry]) > (known @ np.append(1, state)).max(initial=-np.inf):
                cuts.add_floor(np.append(heights[entry] - slope @ state, slope))
                changed = True
        return changed
