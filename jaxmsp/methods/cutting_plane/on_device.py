"""SDDP whose passes stay on the device. The host draws the paths, and settles the lanes that fail."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmsp.cost_to_go.risk import CVaR, Expectation, RiskMeasure, WorstCase
from jaxmsp.model.program import Floats, Ints
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.passes import Passes, TrialPoints
from jaxmsp.stages.lattice import DeviceLattice, lattice_levels, padded, stacked
from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.passes.lattice import at_stage
from jaxmsp_kernels.passes.scans import Branching, backward_pass, forward_pass
from jaxmsp_kernels.passes.store import Store

FILLING_LANES, MOST_PATHS = 50_000, 128  # for each device: a backward step that fills a large GPU


class Report(NamedTuple):
    """All that the host reads after an iteration."""

    first: Store  # of the first stage, whose cuts give the bound
    in_use: Any  # the most places that a node's store has filled
    costs: Any  # (paths,): NaN where a lane failed
    unsettled: Any  # (paths, stages - 1): the trial points at which a lane failed
    counts: Any


def fits_the_device(passes: Passes) -> bool:
    knows_risk = all(_as_tail(risk) is not None for risk in passes.risk[:-1])
    return bool(lattice_levels(passes.stages)) and not passes.cases.bunchings and knows_risk


class DevicePasses:
    def __init__(self, passes: Passes, lattice: DeviceLattice, paths: int | None) -> None:
        self._passes, self.lattice, cases = passes, lattice, passes.cases
        self._most_branches, devices = int(cases.degrees[:-1].max()), len(lattice.placement.devices)
        self._share = -(-paths // devices) if paths else min(-(-FILLING_LANES // self._most_branches), MOST_PATHS)
        self._paths = self._share * devices
        stages = passes.stages.solver_of[cases.nodes]
        self._cases = [np.flatnonzero(stages == stage) for stage in range(len(lattice.levels))]
        self._places = np.empty(len(stages), np.int32)  # of each case within its stage
        for own in self._cases:
            self._places[own] = np.arange(len(own))
        self._branching = lattice.placement.copy(stacked([self._branching_at(k) for k in range(len(self._cases))]))

    @staticmethod
    def if_possible(passes: Passes, paths: int | None) -> DevicePasses | None:
        levels = lattice_levels(passes.stages)
        if not levels or passes.cases.bunchings or any(_as_tail(risk) is None for risk in passes.risk[:-1]):
            return None
        return DevicePasses(passes, DeviceLattice(levels, passes.stages.problem.initial), paths)

    def iterate(self, rng: np.random.Generator) -> Floats:
        """One forward and one backward pass. Returns the cost of each path."""
        lattice, (cases, discounts) = self.lattice, self._draw(rng)
        lattice.context.deadline.check()
        lattice.push(self._paths)
        stores, states, report = lattice.run(*self._program(cases, discounts))
        report = lattice.placement.fetch(report)
        lattice.advance(stores, report.first, int(report.in_use))
        lattice.count(report.counts.sum(axis=0))
        costs, failed = np.array(report.costs), np.isnan(report.costs)
        if failed.any() or report.unsettled.any():
            lattice.pull()
            self._settle(self._passes.cases.nodes[cases], lattice.placement.fetch(states), report.unsettled)
            costs[failed] = self._follow_on_host(cases[failed], discounts[failed])
        return costs

    def inspected(self) -> tuple[Any, tuple]:
        """The jitted iteration and its arguments, to be compiled for another device."""
        self.lattice.push(self._paths)
        program, plans, given, paths = self._program(*self._draw(np.random.default_rng(0)))
        return self.lattice.placement.jitted(program, plans), (given, self.lattice.memories(plans), paths)

    def _program(self, cases: Ints, discounts: Floats) -> tuple[Callable[..., Any], tuple[Plan, ...], tuple, tuple]:
        """An iteration along these paths, as `DeviceLattice.run` takes it."""
        lattice = self.lattice
        plans = lattice.plan(self._share), lattice.plan(self._share * self._most_branches)
        return _iteration, plans, (lattice.data, self._branching, lattice.stores), (self._places[cases], discounts)

    def _draw(self, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """The case and the discount of each path at each stage, as (paths, stages)."""
        cases, nodes = self._passes.cases, np.full(self._paths, self._passes.cases.root)
        taken, masses = [], []
        for levels in rng.random((len(self._cases), self._paths)):
            masses.append(cases.choices.mass[nodes])
            taken.append(cases.choices.at(nodes, levels))
            nodes = cases.nodes[taken[-1]]
        return np.column_stack(taken), np.column_stack(masses).cumprod(axis=1)

    def _settle(self, nodes: Ints, states: Floats, unsettled: Any) -> None:
        for stage in np.flatnonzero(unsettled.any(axis=0))[::-1]:
            trial = TrialPoints(nodes[unsettled[:, stage], stage], states[unsettled[:, stage], stage])
            CutGenerator().add_cuts(self._passes, trial.distinct()[0])

    def _follow_on_host(self, cases: Ints, discounts: Floats) -> Floats:
        costs, going = np.zeros(len(cases)), np.arange(len(cases))
        states = np.tile(self._passes.stages.problem.initial, (len(cases), 1))
        for stage, solver in enumerate(self.lattice.levels):
            if len(going):
                solved = solver.decide(self._passes.cases.batch(solver, cases[going, stage], states))
                costs[going] += np.where(solved.feasible, discounts[going, stage] * solved.cost, np.inf)
                going, states = going[solved.feasible], solved.outgoing[solved.feasible]
        return costs

    def _branching_at(self, stage: int) -> Branching:
        cases, stages = self._passes.cases, self._passes.stages
        own = np.array(padded(self._cases[stage].tolist(), max(map(len, self._cases))))
        nodes = np.array(padded(np.flatnonzero(stages.solver_of == stage).tolist(), self.lattice.width))
        found, shape = cases.branches(nodes), (len(nodes), self._most_branches)
        ranks = np.arange(len(found.cases)) - found.starts[found.parents]
        branches, weights = np.zeros(shape, np.int32), np.zeros(shape)
        if len(found.cases):
            branches[:] = self._places[found.cases[found.starts[:-1]], None]  # padding repeats a node's first branch
        branches[found.parents, ranks], weights[found.parents, ranks] = self._places[found.cases], found.weights
        tail, tail_weight = np.array([_as_tail(self._passes.risk[node]) for node in nodes]).T
        values, members = cases.values(self.lattice.levels[stage], own), stages.member_of[cases.nodes[own]]
        return Branching(values, members.astype(np.int32), branches, weights, tail, tail_weight)


def _iteration(
    forward: Plan, backward: Plan, exchange: Callable[[Any], Any], given: tuple, memories: tuple, paths: tuple
) -> tuple:
    (lattice, branching, stores), (cases, discounts) = given, paths
    taken = jnp.arange(cases.shape[1])[:, None], cases.T
    members = branching.members[taken]
    trace, ahead = forward_pass(forward, lattice, stores, memories[0], members, branching.values[taken])
    stores, unsettled, counts, back = backward_pass(
        backward, lattice, branching, stores, memories[1], members, trace, exchange
    )
    costs = jnp.where(trace.going[-1], (discounts * trace.costs.T).sum(axis=1), jnp.nan)
    states, *by_path = exchange(
        (trace.states.transpose(1, 0, 2), costs, unsettled.T, trace.counts.sum(axis=0) + counts)
    )
    report = Report(at_stage(stores, jnp.int32(0)), stores.sizes.max(), *by_path)
    return (stores, states, report), (ahead, back)


def _as_tail(risk: RiskMeasure) -> tuple[float, float] | None:
    """The tail and its weight, for the measures that the device knows."""
    if type(risk) is CVaR:
        return risk.tail, risk.weight
    if type(risk) is WorstCase:
        return 1e-300, 1.0
    return (1.0, 0.0) if type(risk) is Expectation else None
