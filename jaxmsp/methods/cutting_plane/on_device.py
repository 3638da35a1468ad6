"""Iterations whose passes are compiled scans. The host draws the paths and budgets, and settles the lanes that fail."""

from __future__ import annotations

from copy import deepcopy

import numpy as np

from jaxmsp.cost_to_go.cuts import feasibility_cuts_in
from jaxmsp.cost_to_go.risk import CVaR, Expectation, RiskMeasure, WorstCase
from jaxmsp.methods.cutting_plane.drivers import HostDriver, Iteration
from jaxmsp.model.program import Bools, Ints
from jaxmsp.passes.forward import ForwardStep, Sampler, Trace
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.stages.lattice import Call, DeviceLattice, lattice_levels, padded, stacked
from jaxmsp.stages.sharing import pricing_of
from jaxmsp.training.schedule import Schedule
from jaxmsp_kernels.core.tolerances import TINY
from jaxmsp_kernels.passes.duals import UNSHARED, Duals
from jaxmsp_kernels.passes.lattice import CaseTable
from jaxmsp_kernels.passes.scans import Branching, Learnt, Paths, Trials, backward_pass
from jaxmsp_kernels.passes.steps import NO_CASE, Branches, Budget, Warm


def fits_the_device(passes: Passes) -> bool:
    knows_risk = all(_as_tail(risk) is not None for risk in passes.risk[:-1])
    return bool(lattice_levels(passes.stages)) and not passes.cases.bunchings and knows_risk


class DeviceDriver:
    """It draws the paths and budgets that the `host` would, which iterates until the lattice is ready."""

    def __init__(self, host: HostDriver, most_paths: int) -> None:
        self._host, self._passes, cases, stages = host, host.passes, host.passes.cases, host.passes.stages
        self.lattice = DeviceLattice(stages.solvers, stages.problem.initial)
        devices, self._most_branches = len(self.lattice.placement.devices), int(cases.degrees[:-1].max())
        self._share = -(-most_paths // devices)
        self._rows = np.arange(devices * self._share).reshape(devices, -1).T.ravel()  # of the paths, device by device
        pricing = pricing_of(stages.solvers[0].family, {node.program for node in stages.problem.nodes})
        room = max(self._passes.sharing(stage).room for stage in range(len(stages.solvers)))
        self._no_duals = Duals(np.zeros((room, len(pricing.mixer))), np.full(room, UNSHARED))
        table, following, weights, tails = stacked([self._branching_at(stage) for stage in range(len(stages.solvers))])
        is_averse = () if self._passes.weighing.is_averse else None
        self._branching = self.lattice.placement.copy(Branching(table, following, weights, tails, pricing, is_averse))

    def iterate(self, schedule: Schedule, rng: np.random.Generator) -> Iteration:
        if not self.lattice.is_ready:
            return self._host.iterate(schedule, rng)
        self.lattice.push(len(self._rows))
        trace = self._forward(schedule, rng)
        steps = [self._host.sampling.aim(self._passes, schedule, step) for step in trace.steps]
        trials, is_exact = self._trials(steps, schedule, rng)
        learnt = self.lattice.run(self._backward_call(trials))
        self._keep(steps, trials, learnt)
        return Iteration(trace.costs, int(learnt.counts.sum()), is_exact)

    def calls(self, schedule: Schedule) -> tuple[Call, Call]:
        """A forward and a backward pass, to be compiled for another device."""
        rng = np.random.default_rng(0)
        self.lattice.push(len(self._rows))
        forward = self.lattice.forward_call(self._draw(1, 0, rng)[1], self._share, break_ties=True)
        return forward, self._backward_call(self._trials([], schedule, rng)[0])

    def _forward(self, schedule: Schedule, rng: np.random.Generator) -> Trace:
        """The host follows the paths if the model is steep, and again if a lane fails."""
        passes, lattice, on_the_host = self._passes, self.lattice, deepcopy(rng)
        if not lattice.levels[0].is_steep:
            count, scouts, exploring = self._host.sampling.course(passes, schedule)
            cases, paths = self._draw(count, scouts, rng)
            followed = lattice.follow(paths, self._share, lattice.decides and not exploring)
            if np.isfinite(followed.costs).all():
                trials = map(TrialPoints, passes.cases.nodes[cases.T], followed.states.swapaxes(0, 1))
                return Trace(list(map(ForwardStep, trials, cases.T[1:])), followed.costs[scouts:])
        rng.bit_generator.state = on_the_host.bit_generator.state
        return self._host.sampling.forward(passes, schedule, rng)

    def _draw(self, count: int, scouts: int, rng: np.random.Generator) -> tuple[Ints, Paths]:
        """The case of each path at each stage, and the same paths as the device takes them."""
        cases, nodes = self._passes.cases, np.full(count, self._passes.cases.root)
        sampler, taken, values, masses = Sampler(self._passes, scouts, rng), [], [], []
        for solver in self.lattice.levels:
            mass, following = sampler.draw(TrialPoints(nodes, np.empty((count, 0))), np.arange(count))
            masses.append(mass)
            taken.append(following)
            values.append(cases.values(solver, following))
            nodes = cases.nodes[following]
        members = self._passes.stages.member_of[cases.nodes[np.column_stack(taken)]]
        return np.column_stack(taken), Paths(members, np.stack(values, axis=1), np.column_stack(masses).cumprod(axis=1))

    def _trials(self, steps: list[ForwardStep], schedule: Schedule, rng: np.random.Generator) -> tuple[Trials, bool]:
        """The steps of a forward pass with their budgets, and whether all their branches are solved."""
        passes, shape, is_exact = self._passes, (len(self._rows), len(self.lattice.levels) - 1), True
        points = np.zeros((*shape, len(passes.stages.problem.initial)))
        trials = Trials(np.full(shape, NO_CASE), points, np.ones((*shape, self._most_branches), bool), np.zeros(shape))
        for stage, step in reversed(list(enumerate(steps))):
            rows, branches = self._rows[: len(step.taken)], passes.cases.branches(step.trial.nodes)
            budget = self._host.sampling.budget(passes, schedule, rng, step, branches)
            trials.members[rows, stage] = passes.stages.member_of[step.trial.nodes]
            trials.points[rows, stage], trials.pivots[:, stage] = step.trial.states, budget.pivots
            if budget.chosen is not None:
                trials.chosen[rows[branches.parents], stage, _ranks(branches)], is_exact = budget.chosen, False
        return trials, is_exact

    def _backward_call(self, trials: Trials) -> Call:
        plan, given = self.lattice.plan(self._share * self._most_branches), (self.lattice.data, self.lattice.cuts)
        return Call(backward_pass, plan, (*given, self._branching), trials, lambda bases: Warm(bases, self._no_duals))

    def _keep(self, steps: list[ForwardStep], trials: Trials, learnt: Learnt) -> None:
        """Offer the new cuts to their nodes, and take again each step in which a lane failed or lay at a kink.

        So is the step before one that gives a feasibility cut, since the scan solved its lanes without that cut.
        """
        passes, has_excluded = self._passes, False
        self.lattice.count(learnt.counts.sum(axis=0))
        for stage, step in reversed(list(enumerate(steps))):
            trial, rows = step.trial, self._rows[: len(step.taken)]
            heights, slopes = learnt.heights[rows, stage], learnt.slopes[rows, stage]
            if learnt.weights is not None:
                branches = passes.branches(trial)
                passes.compass.note(trial.nodes, learnt.weights[rows[branches.parents], stage, _ranks(branches)])
            passes.add(trial, heights, slopes)
            if (again := ~(heights > -np.inf) | learnt.at_a_kink[rows, stage] | has_excluded).any():
                costs_to_go = self.lattice.levels[stage].costs_to_go
                before = feasibility_cuts_in(costs_to_go)
                self._take_again(trial.only(again), trials.chosen[rows[again], stage], trials.pivots[0, stage])
                has_excluded = feasibility_cuts_in(costs_to_go) > before

    def _take_again(self, trial: TrialPoints, chosen: Bools, pivots: float) -> None:
        """One step on the host, with the budget that the device had."""
        branches = self._passes.branches(trial)
        step = self._passes.backward(trial, branches, Budget(chosen[branches.parents, _ranks(branches)], pivots))
        self._passes.keep(trial, branches, step.minorants, step.cuts)

    def _branching_at(self, stage: int) -> tuple[CaseTable, Ints, np.ndarray, np.ndarray]:
        cases, stages, sharing = self._passes.cases, self._passes.stages, self._passes.sharing(stage)
        levels = stages.solver_of[cases.nodes]
        own = np.array(padded(np.flatnonzero(levels == stage).tolist(), np.bincount(levels).max()))
        table = CaseTable(stages.member_of[cases.nodes[own]], sharing.values[cases.rows[own]], sharing.kinds(own))
        nodes = np.array(padded(np.flatnonzero(stages.solver_of == stage).tolist(), self.lattice.width))
        found, shape = cases.branches(nodes), (len(nodes), self._most_branches)
        ranks = _ranks(found)
        following, weights = np.full(shape, NO_CASE), np.zeros(shape)
        following[found.parents, ranks], weights[found.parents, ranks] = cases.rows[found.cases], found.weights
        return table, following, weights, np.array([_as_tail(self._passes.risk[node]) for node in nodes])


def _ranks(branches: Branches) -> Ints:
    """The place of each branch among those of its node."""
    return np.arange(len(branches.cases)) - branches.starts[branches.parents]


def _as_tail(risk: RiskMeasure) -> tuple[float, float] | None:
    """The tail and its weight, for the measures that the device knows."""
    if type(risk) is CVaR:
        return risk.tail, risk.weight
    if type(risk) is WorstCase:
        return TINY, 1.0
    return (1.0, 0.0) if type(risk) is Expectation else None
