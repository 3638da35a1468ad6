"""The steps that all cutting-plane passes are made of: solve what follows some states, and cut there."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.cost_to_go.risk import Expectation, RiskMeasure, among, is_coherent, risk_penalty, risk_weights
from jaxmsp.errors import NoOptimumError
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.passes.boxes import Boxes
from jaxmsp.stages.cases import Branches, Cases
from jaxmsp.stages.diagnosis import InfeasibleLane, explain, robust_solve
from jaxmsp.stages.solver import VALUES, Aim, Solved, StageSolver
from jaxmsp.training.future_bound import refuse_if_beaten


class TrialPoints(NamedTuple):
    """Outgoing states of nodes that share a stage solver."""

    nodes: Ints
    states: Floats

    def distinct(self) -> tuple[TrialPoints, Ints]:
        """These points without repeats, and the place of each entry among those."""
        places: dict[tuple[int, bytes], int] = {}
        keys = zip(self.nodes.tolist(), map(np.ndarray.tobytes, self.states))
        inverse = np.array([places.setdefault(key, len(places)) for key in keys])
        if len(places) == len(inverse):
            return self, inverse
        return self.only(np.unique(inverse, return_index=True)[1]), inverse

    def by_node(self) -> dict[int, Ints]:
        """The entries of each node."""
        entries = defaultdict(list)
        for entry, node in enumerate(self.nodes.tolist()):
            entries[node].append(entry)
        return {node: np.array(own) for node, own in entries.items()}

    def only(self, entries: Any) -> TrialPoints:
        return TrialPoints(self.nodes[entries], self.states[entries])


class Lanes(NamedTuple):
    """Solved lanes that may lie on several stage solvers."""

    feasible: Bools
    bound: Floats
    slope: Floats
    cost: Floats
    cost_to_go: Floats
    onward: list[tuple[Ints, TrialPoints]]  # the lanes that something follows, with where they lead, by stage solver


class Passes:
    def __init__(self, cases: Cases, risk: Sequence[RiskMeasure], future_bound: float | None = None) -> None:
        self.cases, self.stages, self.risk, self._future_bound = cases, cases.stages, list(risk), future_bound
        self._averse = np.array([not isinstance(measure, Expectation) for measure in risk])
        self._penalised = not all(map(is_coherent, risk))
        for node in np.flatnonzero(self._averse & (cases.degrees > 0)).tolist():
            self.risk[node] = among(risk[node], cases.outcomes_after(node))
        self.root = TrialPoints(np.array([cases.root]), self.stages.problem.initial[None])
        self.boxes = Boxes(self.stages.problem)

    def solve(self, cases: Ints, states: Floats, aim: Aim = VALUES) -> Lanes:
        return self.gathered(cases, states, self._by_solver(cases, states, aim))

    def solve_on(self, solver: StageSolver, cases: Ints, states: Floats, aim: Aim) -> Solved:
        """Solve lanes whose nodes share `solver`, and record those that needed a box."""
        if self.boxes.radii:
            aim = aim._replace(radii=self.boxes.radii)
        solved = self.cases.solve(solver, cases, states, aim)
        for lane in solved.boxed.nonzero()[0]:
            self.boxes.record(int(self.cases.nodes[cases[lane]]), states[lane], solved.outgoing[lane])
        return solved

    def gathered(self, cases: Ints, states: Floats, parts: Iterator[tuple[Any, Solved]]) -> Lanes:
        count, everything = len(cases), np.arange(len(cases))
        lanes = Lanes(
            np.empty(count, bool), np.empty(count), np.empty(states.shape), np.empty(count), np.empty(count), []
        )
        for own, solved in parts:
            for whole, part in zip(lanes[:5], solved):
                whole[own] = part
            nodes = self.cases.nodes[cases[own]]
            going = np.flatnonzero(solved.feasible & (self.cases.degrees[nodes] > 0))
            if len(going):
                lanes.onward.append((everything[own][going], TrialPoints(nodes[going], solved.outgoing[going])))
        return lanes

    def expand(self, trial: TrialPoints, aim: Aim = VALUES) -> tuple[Branches, Lanes]:
        """Solve every case that can follow the trial points."""
        branches = self.cases.branches(trial.nodes)
        return branches, self.solve_branches(trial, branches, aim)

    def solve_branches(self, trial: TrialPoints, branches: Branches, aim: Aim = VALUES) -> Lanes:
        lanes = self.solve(branches.cases, trial.states[branches.parents], aim)
        if self._future_bound is not None and not lanes.onward and lanes.feasible.all():
            is_achieved = aim.deciding or not self.stages.problem.has_integers  # no policy has a relaxation's cost
            if is_achieved:
                self.check_future_bound(trial, self.average(trial, branches, lanes.cost))
        return lanes

    def solve_root(self, box: tuple[Floats, Floats] | None = None) -> tuple[Branches, Lanes, dict[str, float] | None]:
        """Expand the root, with the first stage's decision if it is not random. An infeasible lane ends the run."""
        branches, decision = self.cases.branches(self.root.nodes), None
        states = self.root.states[branches.parents]
        parts = list(self._by_solver(branches.cases, states, Aim(details=len(states) == 1, deciding=True, box=box)))
        lanes = self.gathered(branches.cases, states, iter(parts))
        if not lanes.feasible.all():
            infeasible = self._infeasible(branches.cases[lanes.feasible.argmin()], states[0])
            raise NoOptimumError("infeasible", explain(self.stages, infeasible, "and no earlier decision avoids it"))
        if parts[0][1].details.size:
            node = self.cases.nodes[branches.cases[0]]
            decision = self.stages.named(node, self.stages.solver(node).decisions(parts[0][1])[0])
        return branches, lanes, decision

    def weights(self, trial: TrialPoints, branches: Branches, costs: Floats) -> Floats:
        """The branches' weights, as each node's risk measure changes them for these costs."""
        averse = np.flatnonzero(self._averse[trial.nodes])
        weights = branches.weights.copy() if len(averse) else branches.weights
        for entry in averse:
            own = slice(*branches.starts[entry : entry + 2])
            if np.isfinite(costs[own]).all():
                weights[own] = risk_weights(self.risk[trial.nodes[entry]], costs[own], weights[own])
        return weights

    def average(self, trial: TrialPoints, branches: Branches, costs: Floats) -> Floats:
        """The risk-adjusted mean of the costs that follow each trial point."""
        return self._risk_of(trial, branches, costs, self.weights(trial, branches, costs))

    def _risk_of(self, trial: TrialPoints, branches: Branches, costs: Floats, weights: Floats) -> Floats:
        """The mean under the measures' `weights`, less the penalty of those that are not coherent."""
        means = np.add.reduceat(weights * costs, branches.starts[:-1])
        if self._penalised:
            for entry in np.flatnonzero(np.isfinite(means)):
                own = slice(*branches.starts[entry : entry + 2])
                means[entry] -= risk_penalty(self.risk[trial.nodes[entry]], costs[own], branches.weights[own])
        return means

    def check_future_bound(self, trial: TrialPoints, values: Floats) -> None:
        """Refuse the user's future bound if it lies above these values, which a policy achieves from these points."""
        if self._future_bound is not None:
            refuse_if_beaten(self.stages.problem, self._future_bound, self.stages.cost_unit, trial.nodes, values)

    def cut(self, trial: TrialPoints, branches: Branches, lanes: Lanes) -> bool:
        """Give each node of the trial points the cut that its successors' lanes make. Did any cost-to-go change?"""
        bounds, starts = np.where(lanes.feasible, lanes.bound, -np.inf), branches.starts[:-1]
        weights = self.weights(trial, branches, bounds)
        heights = self._risk_of(trial, branches, bounds, weights)
        slopes = np.add.reduceat(weights[:, None] * lanes.slope, starts)
        changed = False
        for node, entries in trial.by_node().items():
            cost_to_go = self.stages.costs_to_go[node]
            version, bounded = cost_to_go.version, entries[heights[entries] > -np.inf]
            for entry in entries[heights[entries] == -np.inf]:
                own = slice(*branches.starts[entry : entry + 2])
                violations = np.where(lanes.feasible[own], 0, lanes.bound[own])
                if violations.max() > 0:
                    worst = own.start + violations.argmax()
                    summed = lanes.bound[worst], lanes.slope[worst]
                    self._exclude(cost_to_go, trial.states[entry], branches.cases[worst], summed)
            if cost_to_go.parts:
                for entry in bounded:
                    own = slice(*branches.starts[entry : entry + 2])
                    cost_to_go.add_parts(trial.states[entry], bounds[own], lanes.slope[own], weights[own])
            elif len(bounded):
                cost_to_go.add(trial.states[bounded], heights[bounded], slopes[bounded])
            changed |= cost_to_go.version != version
        return changed

    def _exclude(self, cost_to_go: Cuts, state: Floats, case: int, summed: tuple[float, Floats]) -> None:
        """Cut off a state that makes `case` infeasible: conflict by conflict, or failing that by their sum."""
        infeasible = self._infeasible(case, state)
        for violation, slope in robust_solve(self.stages, infeasible).feasibility_cuts() or [summed]:
            cost_to_go.exclude(state, violation, slope, infeasible)

    def _by_solver(self, cases: Ints, states: Floats, aim: Aim) -> Iterator[tuple[Any, Solved]]:
        for solver, own in self.stages.by_solver(self.cases.nodes[cases]):
            yield own, self.solve_on(solver, cases[own], states[own], aim)

    def _infeasible(self, case: int, state: Floats) -> InfeasibleLane:
        return InfeasibleLane(self.cases.nodes[case], state, self.cases.outcome(case))
