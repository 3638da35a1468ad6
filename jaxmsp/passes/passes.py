"""The steps that all cutting-plane passes are made of: solve what follows some states, and cut there."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.cost_to_go.risk import RiskMeasure
from jaxmsp.errors import NoOptimumError
from jaxmsp.model.program import Floats, Ints
from jaxmsp.passes.boxes import Boxes
from jaxmsp.passes.compass import Compass
from jaxmsp.passes.trial_points import Lanes, TrialPoints
from jaxmsp.passes.weighing import Weighing
from jaxmsp.stages.cases import Cases
from jaxmsp.stages.diagnosis import InfeasibleLane, explain, robust_solve
from jaxmsp.stages.sharing import Sharing
from jaxmsp.stages.solver import Batch, Solved, StageSolver
from jaxmsp.training.future_bound import refuse_if_beaten
from jaxmsp_kernels.passes.duals import Duals
from jaxmsp_kernels.passes.steps import (
    IN_FULL,
    Backward,
    Branches,
    Budget,
    Minorants,
    NewCuts,
    Warm,
    Weigh,
    backward_step,
    mixed,
)

MOST_FAILURES = 10  # the infeasible branches after one state that give feasibility cuts, at an LP each

Solve = Callable[[Batch], Solved]


class Successors(NamedTuple):
    """The nodes that follow some trial points, as the `Stage` of a backward step on the host."""

    bound: Callable[[Ints, Floats, Budget, None], tuple[Minorants, Floats | None, None]]
    weigh: Weigh
    sharing: Sharing | None = None  # of their level, if only a sample is solved


class Passes:
    """One team's view of a problem: its stages with their cuts, its risk measures, and what earlier steps left."""

    has_floors = False  # whether its cuts come with all the floors that they need, and hold no others

    def __init__(self, cases: Cases, risk: Sequence[RiskMeasure], future_bound: float | None = None) -> None:
        self.cases, self.stages, self.future_bound = cases, cases.stages, future_bound
        self.weighing = Weighing(cases, risk)
        self.risk = self.weighing.risk
        self.root = TrialPoints(np.array([cases.root]), self.stages.problem.initial[None])
        self.boxes = Boxes(self.stages.problem)
        self.compass = Compass(cases, self.weighing.is_averse)
        self.has_met_infeasibility = False  # whether a decision has been asked for where there is none
        self._sharing: dict[int, Sharing] = {}  # by level, as are the duals
        self._duals: dict[int, Duals] = {}

    @property
    def fullest(self) -> Cuts:
        """The cost-to-go that has been cut at the most points."""
        return max(self.stages.costs_to_go, key=lambda cost_to_go: len(cost_to_go.points))

    @property
    def decides_as_policy(self) -> bool:
        """Whether forward passes break ties as the policy does. A kernel that finds no vertices would leave that to
        HiGHS. With integers they must, since a bound is that of a relaxation, whose point is no decision."""
        return self.stages.problem.has_integers or all(solver.offer.finds_vertices for solver in self.stages.solvers)

    def bound(self, cases: Ints, states: Floats) -> Lanes:
        """Solve lanes for their values. Their points are optimal, but need not be the policy's."""
        return self._on_each_level(cases, states, lambda solver: solver.bound)

    def decide(self, cases: Ints, states: Floats) -> Lanes:
        lanes = self._on_each_level(cases, states, lambda solver: solver.decide)
        self.has_met_infeasibility |= not lanes.feasible.all()
        return lanes

    def branches(self, trial: TrialPoints) -> Branches:
        """All that can follow the trial points."""
        return self.cases.branches(trial.nodes)

    def draw(self, trial: TrialPoints, uniforms: Floats) -> tuple[Floats, Ints]:
        """The total weight of each trial point's branches, and the case that its uniform draw picks."""
        return self.cases.choices.mass[trial.nodes], self.cases.choices.at(trial.nodes, uniforms)

    def expand(self, trial: TrialPoints) -> tuple[Branches, Lanes]:
        """Bound every case that can follow the trial points."""
        branches = self.branches(trial)
        return branches, self._bound_branches(trial, branches, trial.states[branches.parents])

    def decide_after(self, trial: TrialPoints) -> tuple[Branches, Lanes]:
        """Decide in every case that can follow the trial points."""
        branches = self.branches(trial)
        lanes = self.decide(branches.cases, trial.states[branches.parents])
        self._check_last_costs(trial, branches, lanes)
        return branches, lanes

    def solve_root(self, box: tuple[Floats, Floats] | None = None) -> tuple[Branches, Lanes, dict[str, float] | None]:
        """Expand the root, with the first stage's decision if it is not random. An infeasible lane ends the run."""
        branches, decision = self.branches(self.root), None
        states, parts = self.root.states[branches.parents], []
        for solver, own in self.stages.by_solver(self.cases.nodes[branches.cases]):
            batch = self.cases.batch(solver, branches.cases[own], states[own])
            batch = batch._replace(details=len(states) == 1, box=box)
            parts.append((own, self._solve(solver.decide, branches.cases[own], batch)))
        lanes = self._gathered(branches.cases, parts)
        if not lanes.feasible.all():
            infeasible = self._infeasible(branches.cases[lanes.feasible.argmin()], states[0])
            raise NoOptimumError("infeasible", explain(self.stages, infeasible, "and no earlier decision avoids it"))
        if parts[0][1].details.size:
            node = self.cases.nodes[branches.cases[0]]
            decision = self.stages.named(node, self.stages.solver(node).decisions(parts[0][1])[0])
        return branches, lanes, decision

    def backward(self, trial: TrialPoints, branches: Branches, budget: Budget) -> Backward:
        """One backward step. The budget holds if all branches lead to one level's listed cases."""
        weigh = self.weighing.after(trial)

        def bound_all(cases: Ints, states: Floats, *_: object) -> tuple[Minorants, None, None]:
            lanes = self._bound_branches(trial, branches, states)
            return Minorants(lanes.feasible, lanes.bound, lanes.slope), None, None

        if budget.chosen is None or (level := self._listed_level(branches.cases)) is None:
            return backward_step(Successors(bound_all, weigh), trial.states, branches, IN_FULL, Warm(None, None))
        sharing = self.sharing(level)
        successors = Successors(partial(self._bound_sample, self.stages.solvers[level]), weigh, sharing)
        warm = Warm(None, self._duals.get(level, sharing.no_duals))
        step = backward_step(successors, trial.states, branches, budget, warm)
        assert step.warm.duals is not None
        self._duals[level] = step.warm.duals
        self.stages.context.counts.update(pool=int(step.unsolved), bounded=int(step.unsolved))
        return step

    def sharing(self, level: int) -> Sharing:
        if level not in self._sharing:
            self._sharing[level] = Sharing.of(self.cases, level)
        return self._sharing[level]

    def check_future_bound(self, trial: TrialPoints, values: Floats) -> None:
        """Refuse the user's future bound if it lies above these values, which a policy achieves from these points."""
        if self.future_bound is not None:
            refuse_if_beaten(self.stages.problem, self.future_bound, self.stages.cost_unit, trial.nodes, values)

    def cut(self, trial: TrialPoints, branches: Branches, lanes: Lanes | Minorants) -> bool:
        """Give each node of the trial points the cut that its successors' lanes make. Did any cost-to-go change?"""
        minorants = Minorants(lanes.feasible, lanes.bound, lanes.slope)
        cuts = mixed(self.weighing.after(trial), branches, minorants)
        self.compass.note(trial.nodes, cuts.weights)
        return self.keep(trial, branches, minorants, cuts)

    def keep(self, trial: TrialPoints, branches: Branches, minorants: Minorants, cuts: NewCuts) -> bool:
        """Offer the new cuts to their nodes, and cut off each state that has failed. Did any cost-to-go change?"""
        changed = False
        for node, entries in trial.by_node().items():
            cost_to_go, has_cut = self.stages.costs_to_go[node], cuts.heights[entries] > -np.inf
            version, bounded = cost_to_go.version, entries[has_cut]
            for entry in entries[~has_cut]:
                own = slice(*branches.starts[entry : entry + 2])
                violations = np.where(minorants.feasible[own], 0, minorants.bound[own])
                worst = np.argsort(-violations, kind="stable")[:MOST_FAILURES]
                for branch in own.start + worst[violations[worst] > 0]:
                    summed = minorants.bound[branch], minorants.slope[branch]
                    self._exclude(cost_to_go, trial.states[entry], branches.cases[branch], summed)
            if cost_to_go.parts:
                for entry in bounded:
                    own = slice(*branches.starts[entry : entry + 2])
                    state, weights = trial.states[entry], cuts.weights[own]
                    cost_to_go.add_parts(state, minorants.bound[own], minorants.slope[own], weights)
            elif len(bounded):
                cost_to_go.add(trial.states[bounded], cuts.heights[bounded], cuts.slopes[bounded])
            changed |= cost_to_go.version != version
        return changed

    def hands_over(self, failed: TrialPoints) -> bool:
        """Whether someone else will cut off these points, after which some case has no whole solution."""
        return False

    def add(self, trial: TrialPoints, heights: Floats, slopes: Floats) -> None:
        """Offer single cuts to their nodes. Points that have failed are left to the caller."""
        for node, entries in trial.by_node().items():
            if len(entries := entries[heights[entries] > -np.inf]):
                self.stages.costs_to_go[node].add(trial.states[entries], heights[entries], slopes[entries])

    def _listed_level(self, cases: Ints) -> int | None:
        """The one level of these cases; None if they lie on several, or one is bunched."""
        levels = self.stages.solver_of[self.cases.nodes[cases]]
        return None if (levels != levels[0]).any() or self.cases.is_bunched(cases) else int(levels[0])

    def _exclude(self, cost_to_go: Cuts, state: Floats, case: int, summed: tuple[float, Floats]) -> None:
        """Cut off a state that makes `case` infeasible: conflict by conflict, or failing that by their sum."""
        infeasible = self._infeasible(case, state)
        for violation, slope in robust_solve(self.stages, infeasible).feasibility_cuts() or [summed]:
            cost_to_go.exclude(state, violation, slope, infeasible)

    def _bound_branches(self, trial: TrialPoints, branches: Branches, states: Floats) -> Lanes:
        lanes = self.bound(branches.cases, states)
        if self.future_bound is not None and not self.stages.problem.has_integers:  # no policy has a relaxation's cost
            self._check_last_costs(trial, branches, lanes)
        return lanes

    def _bound_sample(
        self, solver: StageSolver, cases: Ints, states: Floats, budget: Budget, bases: None
    ) -> tuple[Minorants, Floats, None]:
        """Some of one level's lanes, with the duals of their rows."""
        batch = self.cases.batch(solver, cases, states)._replace(details=True)
        solved = self._solve(partial(solver.bound, budget=budget), cases, batch)
        duals = solver.family.scaling.cost * solver.family.shape.unpack(solved.details).duals
        return Minorants(solved.feasible, solved.bound, solved.slope), duals, None

    def _check_last_costs(self, trial: TrialPoints, branches: Branches, lanes: Lanes) -> None:
        if self.future_bound is not None and not lanes.onward and lanes.feasible.all():
            self.check_future_bound(trial, self.weighing.average(trial, branches, lanes.cost))

    def _on_each_level(self, cases: Ints, states: Floats, choose: Callable[[StageSolver], Solve]) -> Lanes:
        if len(cases) == 0:
            return Lanes(np.empty(0, bool), np.empty(0), np.empty(states.shape), np.empty(0), np.empty(0), [])
        parts = [
            (own, self._solve(choose(solver), cases[own], self.cases.batch(solver, cases[own], states[own])))
            for solver, own in self.stages.by_solver(self.cases.nodes[cases])
        ]
        return self._gathered(cases, parts)

    def _solve(self, solve: Solve, cases: Ints, batch: Batch) -> Solved:
        """Solve one level's lanes, and record those that needed a box."""
        solved = self.cases.solve(solve, cases, batch._replace(radii=self.boxes.radii) if self.boxes.radii else batch)
        for lane in solved.boxed.nonzero()[0]:
            self.boxes.record(int(self.cases.nodes[cases[lane]]), batch.states[lane], solved.outgoing[lane])
        return solved

    def _gathered(self, cases: Ints, parts: list[tuple[Any, Solved]]) -> Lanes:
        """`parts` holds the solved lanes of each level, with their places among the `cases`."""
        onward = []
        for own, solved in parts:
            nodes = self.cases.nodes[cases[own]]
            if len(going := np.flatnonzero(solved.feasible & (self.cases.degrees[nodes] > 0))):
                reached = TrialPoints(nodes[going], solved.outgoing.take(going, axis=0))
                onward.append((np.arange(len(cases))[own][going], reached))
        fields: list[Any] = [(part.feasible, part.bound, part.slope, part.cost, part.cost_to_go) for _, part in parts]
        if len(parts) == 1:
            return Lanes._make((*fields[0], onward))
        order = np.concatenate([own for own, _ in parts]).argsort()
        return Lanes._make((*(np.concatenate(field)[order] for field in zip(*fields)), onward))

    def _infeasible(self, case: int, state: Floats) -> InfeasibleLane:
        return InfeasibleLane(self.cases.nodes[case], state, self.cases.outcome(case))
