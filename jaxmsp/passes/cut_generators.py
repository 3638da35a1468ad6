"""The kinds of cuts. A cut generator turns nodes' trial states into cuts."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Bools, Ints
from jaxmsp.passes.passes import Lanes, Passes, TrialPoints
from jaxmsp.stages.cases import Branches
from jaxmsp.stages.duals.pool import DualPool
from jaxmsp.stages.solver import Aim

MOST_PARTS = 2000  # each cut is a dense row with an entry for every part


class CutGenerator:
    """Single cuts: every branch is solved, and their duals are averaged. The other kinds derive from this one."""

    reuses_decisions = True  # whether the lanes in which a policy has decided serve as its minorants
    shortcuts = 0  # the calls so far in which some branch was not solved

    def parts(self, problem: Problem) -> list[int] | None:
        """For each node, the number of functions into which its cost-to-go is split; None if none is."""
        return None

    def add_cuts(self, passes: Passes, trial: TrialPoints, taken: Ints | None = None) -> bool:
        """Cut at the trial points. Did any cost-to-go change? A sampled path gives the case `taken` after each."""
        branches = passes.cases.branches(trial.nodes)
        return passes.cut(trial, branches, self.minorants(passes, trial, branches, taken))

    def why_apart(self) -> str | None:
        """Why the bounds may stay apart however many cuts are made; None if these cuts close the gap."""
        return None

    def minorants(self, passes: Passes, trial: TrialPoints, branches: Branches, taken: Ints | None) -> Lanes:
        """For each branch, the bound and slope of an affine function that lies below its value."""
        return passes.solve_branches(trial, branches)


class MultiCuts(CutGenerator):
    """A cut for each outcome, which `Passes.cut` makes wherever a cost-to-go has parts."""

    def parts(self, problem: Problem) -> list[int]:
        counts = [problem.branch_count(number) for number in range(len(problem.nodes))]
        if max(counts) > MOST_PARTS:
            raise InputError(
                f"--cuts multi takes up to {MOST_PARTS:,} outcomes after a node, not {max(counts):,}. "
                "Use --cuts single or --samples."
            )
        return [count if count > 1 else 0 for count in counts]


class Sample(NamedTuple):
    chosen: Bools  # the branches that are solved
    effort: float = np.inf  # the pivots after which a bound will do for them
    gap: float = 0.0  # at which a backend that does not pivot may stop


Sampler = Callable[[TrialPoints, Ints, Branches], Sample | None]


class InexactCuts(CutGenerator):
    """Philpott and Guan's cut calculation algorithm (section 2). Without a sample, the `exact` generator takes over."""

    def __init__(self, exact: CutGenerator, sampler: Sampler) -> None:
        self._exact, self._sampler = exact, sampler
        self.reuses_decisions = exact.reuses_decisions
        self._pools: dict[int, DualPool] = {}

    def minorants(self, passes: Passes, trial: TrialPoints, branches: Branches, taken: Ints | None) -> Lanes:
        if taken is None or (sample := self._sampler(trial, taken, branches)) is None:
            return self._exact.minorants(passes, trial, branches, taken)
        self.shortcuts += 1
        cases, stages, chosen = passes.cases, passes.stages, sample.chosen
        count, states, nodes = len(chosen), trial.states[branches.parents], cases.nodes[branches.cases]
        aim = Aim(details=True, effort=sample.effort, gap=sample.gap)
        unknown = np.empty(0)  # a stored dual gives no decision
        lanes = Lanes(np.ones(count, bool), np.full(count, -np.inf), np.zeros(states.shape), unknown, unknown, [])

        def solve(which: Ints) -> None:
            for solver, own in stages.by_solver(nodes[which]):
                batch = which[own]
                solved = passes.solve_on(solver, branches.cases[batch], states[batch], aim)
                lanes.feasible[batch], lanes.bound[batch], lanes.slope[batch] = solved[:3]
                for number in set(nodes[batch].tolist()) if solved.details.size else ():
                    if (node := stages.problem.nodes[number]).noise.count > 1:
                        if number not in self._pools:
                            self._pools[number] = DualPool(solver.family, node.program)
                        mine = slice(None) if len(solver.nodes) == 1 else nodes[batch] == number
                        values = cases.values(solver, branches.cases[batch[mine]])
                        self._pools[number].add(states[batch[mine]], values, solved.only(mine))

        solve(np.flatnonzero(chosen))  # step 1: solve the sample, and store its duals
        for node in set(nodes[~chosen].tolist()):  # step 2: the others take the best stored dual
            if pool := self._pools.get(node):
                own = np.flatnonzero(~chosen & (nodes == node))
                values = cases.values(stages.solver(node), branches.cases[own])
                lanes.bound[own], lanes.slope[own] = pool.cuts(states[own], values)
        rest = np.flatnonzero(~chosen & np.isinf(lanes.bound))  # no stored dual is feasible for these
        bounded = count - int(chosen.sum()) - len(rest)
        stages.context.counts.update(pool=bounded, bounded=bounded)
        if len(rest):
            solve(rest)
        return lanes
