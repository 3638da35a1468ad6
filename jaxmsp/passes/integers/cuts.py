"""Relaxed, strengthened and Lagrangian cuts. Each kind starts from the one before, and costs more.

The relaxations are batched like any LPs. The other two kinds take MILPs, and a case's lanes stay with one worker.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts, Expanded
from jaxmsp.cost_to_go.expansion import MOST_DIGITS, Expansion
from jaxmsp.errors import InputError, listing
from jaxmsp.model.domains import state_domains
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Bools, Floats
from jaxmsp.passes.cut_generators import CutGenerator, Sample, every_branch
from jaxmsp.passes.integers.lagrangian import Lagrangian, Minorant, Space
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.stages.cases import ranges
from jaxmsp.stages.describe import situation
from jaxmsp.stages.diagnosis import InfeasibleLane
from jaxmsp.stages.integers.solver import IntegerStageSolver, on_each
from jaxmsp_kernels.core.tolerances import INFEASIBILITY, LP_GAP
from jaxmsp_kernels.passes.steps import Branches, Minorants

KINDS = ("auto", "relaxed", "strengthened", "lagrangian")
STALL = 1e-3  # a cut that gains less than this share of its height has stalled, and `auto` tries the next kind
STEPS, STEPS_FOR_WHOLE_STATES = 40, 8  # MILPs for one Lagrangian dual; in digits a formula can finish the work

Improvement = Callable[[Lagrangian, Space, Floats, Minorant, float], Minorant]


class _Work(NamedTuple):
    """Trial points with their minorants so far."""

    trial: TrialPoints
    branches: Branches
    lanes: Minorants
    values: Floats  # a dual bound on each lane's MILP, which no minorant can beat by much; -inf if it is infeasible

    def left(self, passes: Passes, wanted: Bools) -> _Work:
        """The wanted points at which the cuts still lie below those values."""
        heights = passes.weighing.average(self.trial, self.branches, self.values)
        wanted = wanted & np.isfinite(heights) & _rises(passes, self.trial, heights, LP_GAP)
        kept = _only(passes, self.trial, self.branches, self.lanes, wanted)
        return _Work(*kept, self.values[wanted[self.branches.parents]])


class IntegerCuts(CutGenerator):
    """`relaxed` says whether a cost-to-go has parts, and `kind` is one of KINDS."""

    reuses_decisions = False  # a MILP has no duals

    def __init__(self, relaxed: CutGenerator, kind: str, problem: Problem) -> None:
        self._relaxed, self._kind, self._problem = relaxed, kind, problem
        self._domains = state_domains(problem)
        self._expansions = {node: Expansion.of(domain) for node, domain in self._domains.items()}
        self._lagrangians: dict[tuple[int, int], Lagrangian] = {}  # by node and following case
        self._precedes_integers = np.array(
            [any(problem.nodes[after].program.integers for after in node.successors) for node in problem.nodes]
        )

    def parts(self, problem: Problem) -> list[int] | None:
        return self._relaxed.parts(problem)

    def twin(self) -> IntegerCuts:
        twin = copy(self)
        twin._lagrangians = {}
        return twin

    def add_cuts(self, passes: Passes, trial: TrialPoints, sample: Sample = every_branch) -> bool:
        branches = passes.cases.branches(trial.nodes)
        lanes = passes.backward(trial, branches, sample(branches)).minorants
        changed, gained = _cut(passes, trial, branches, lanes)
        has_cut = np.logical_and.reduceat(lanes.feasible & np.isfinite(lanes.bound), branches.starts[:-1])
        wanted = has_cut & self._precedes_integers[trial.nodes] & (~gained | (self._kind != "auto"))
        if not wanted.any() or (self._kind == "relaxed" and not passes.has_met_infeasibility):
            return changed
        return self._tighten(passes, *_only(passes, trial, branches, lanes, wanted)) or changed

    def why_apart(self) -> str | None:
        return self._why_apart

    @cached_property
    def _why_apart(self) -> str | None:
        if self._kind in ("relaxed", "strengthened"):
            return (
                f"The bounds hold, but {self._kind} cuts may stay below the cost-to-go of an integer model, so the gap "
                "need not close. Lagrangian cuts (--integer-cuts auto) are tighter."
            )
        names: dict[str, None] = {}
        for number, domain in self._domains.items():
            if self._precedes_integers[number]:
                widths = domain.upper - domain.lower
                exact = (widths <= 0) | (domain.whole & (widths < 2**MOST_DIGITS))
                names |= dict.fromkeys(
                    f'"{self._problem.nodes[number].program.states[k]}"' for k in np.flatnonzero(~exact)
                )
        if not names:
            return None
        return (
            f"The bounds hold, but may stay apart. Cuts are convex in the state {listing(list(names), 5)}, and with "
            "integer variables the cost-to-go need not be. The gap closes where every state is an integer with at "
            f"most {2**MOST_DIGITS:,} values, or with --method extensive."
        )

    def _tighten(self, passes: Passes, trial: TrialPoints, branches: Branches, lanes: Minorants) -> bool:
        """Go on from the relaxations' minorants, while the MILPs' own bounds show that something is left to gain."""
        _, exact = passes.decide_after(trial)
        changed = self._exclude_infeasible(passes, trial, branches, exact.feasible)
        work = _Work(trial, branches, lanes, np.where(exact.feasible, np.maximum(exact.bound, lanes.bound), -np.inf))
        stalled = np.ones(len(trial.nodes), bool)
        for improve in {"relaxed": (), "strengthened": (_strengthened,)}.get(self._kind, (_strengthened, _maximised)):
            work = work.left(passes, stalled)
            if len(work.trial.nodes) == 0:
                return changed
            heights, slopes = map(np.array, zip(*self._minorants(passes, work, improve, in_digits=False)))
            work = work._replace(lanes=work.lanes._replace(bound=heights, slope=slopes))
            raised, gained = _cut(passes, work.trial, work.branches, work.lanes)
            changed, stalled = changed or raised, ~gained | (self._kind != "auto")
        if self._kind in ("auto", "lagrangian"):
            has_digits = np.array([self._expansions[node].digits.any() for node in work.trial.nodes.tolist()])
            changed |= self._cut_in_digits(passes, work.left(passes, stalled & has_digits))
        return changed

    def _cut_in_digits(self, passes: Passes, work: _Work) -> bool:
        """Cuts in the states themselves reach no higher than the convex envelope. These go on from there."""
        changed, minorants = False, self._minorants(passes, work, _maximised, in_digits=True)
        for entry, node in enumerate(work.trial.nodes.tolist()):
            trial, cuts = work.trial.only([entry]), self._store(passes, node)
            bounds, slopes = map(np.array, zip(*minorants[slice(*work.branches.starts[entry : entry + 2])]))
            branches, version = passes.cases.branches(trial.nodes), cuts.version
            height = passes.weighing.average(trial, branches, bounds)
            slope = passes.weighing.weights(trial, branches, bounds) @ slopes
            if _rises(passes, trial, height, LP_GAP)[0]:
                cuts.add(self._expansions[node].coordinates(trial.states), height, slope[None])
            changed |= cuts.version != version
        return changed

    def _minorants(self, passes: Passes, work: _Work, improve: Improvement, in_digits: bool) -> list[Minorant]:
        """Each lane's minorant, improved if its node has integers."""
        trial, branches, lanes, values = work
        spaces = {node: self._space(passes, node) for node in set(trial.nodes.tolist())}
        if not in_digits:
            spaces = {node: space.without_digits() for node, space in spaces.items()}
        minorants, nodes, jobs = [], trial.nodes[branches.parents].tolist(), defaultdict(list)
        for lane, (node, case) in enumerate(zip(nodes, branches.cases.tolist())):
            minorants.append(Minorant(lanes.bound[lane], spaces[node].expansion.slopes(lanes.slope[lane])))
            if self._problem.nodes[passes.cases.nodes[case]].program.integers:
                if (node, case) not in self._lagrangians:
                    self._lagrangians[node, case] = _lagrangian(passes, case, costless=False)
                jobs[node, case].append(lane)

        keys = list(jobs)

        def improve_lanes(job: int) -> tuple[Floats, Floats, Floats]:
            dual, space = self._lagrangians[keys[job]], spaces[keys[job][0]]
            before, states = dual.solves, trial.states[branches.parents]
            improved = [improve(dual, space, states[lane], minorants[lane], values[lane]) for lane in jobs[keys[job]]]
            heights, slopes = zip(*improved)
            return np.array(heights), np.array(slopes), np.array(dual.solves - before)

        context = passes.stages.context
        for key, (heights, slopes, solves) in zip(keys, on_each(context, improve_lanes, [case for _, case in keys])):
            context.counts["milp"] += int(solves)
            for lane, height, slope in zip(jobs[key], heights, slopes):
                minorants[lane] = Minorant(height, slope)
        return minorants

    def _exclude_infeasible(self, passes: Passes, trial: TrialPoints, branches: Branches, feasible: Bools) -> bool:
        """Cut off each trial state after which a case has a relaxed solution, but no whole one. Was any cut new?"""
        changed, failed = False, np.flatnonzero(~feasible)
        if len(failed) and passes.hands_over(trial.only(np.unique(branches.parents[failed]))):
            return False
        for lane in failed[np.unique(branches.parents[failed], return_index=True)[1]]:
            node, case = int(trial.nodes[branches.parents[lane]]), int(branches.cases[lane])
            state, space = trial.states[branches.parents[lane]], self._space(passes, node)
            infeasible = InfeasibleLane(passes.cases.nodes[case], state, passes.cases.outcome(case))
            if not self._problem.nodes[infeasible.node].program.integers:
                continue  # the relaxed cuts have passed over this outcome, and will meet it
            point, dual = space.expansion.coordinates(state[None])[0], _lagrangian(passes, case, costless=True)
            violation, slope = dual.maximised(space, state, Minorant(0.0, np.zeros(len(point))), 1.0, STEPS)
            passes.stages.context.counts["milp"] += dual.solves
            passes.stages.context.deadline.check()
            if violation <= INFEASIBILITY / 2:
                raise self._inseparable(infeasible)
            cuts = self._store(passes, node)
            version = cuts.version
            cuts.exclude(point, violation, slope, infeasible)
            changed |= cuts.version != version
        return changed

    def _inseparable(self, infeasible: InfeasibleLane) -> InputError:
        node = self._problem.nodes[infeasible.node]
        where = situation(" at ", node.program.incoming, infeasible.state)
        when = situation(" when ", node.program.randoms, infeasible.outcome)
        return InputError(
            f"Node {node.name} has no recourse{where}{when}: no whole values of its integer variables are feasible. "
            "No cut parts that state from the feasible ones around it. Add a slack variable with a penalty, "
            "make every state a bounded integer, or use --method extensive."
        )

    def _store(self, passes: Passes, node: int) -> Cuts:
        """Where the node keeps cuts in the coordinates of its expansion."""
        cost_to_go, expansion = passes.stages.costs_to_go[node], self._expansions[node]
        if not expansion.digits.any():
            return cost_to_go
        if cost_to_go.expanded is None:
            cost_to_go.expanded = Expanded(expansion, Cuts(len(expansion.owners), select=cost_to_go.select))
        return cost_to_go.expanded.cuts

    def _space(self, passes: Passes, node: int) -> Space:
        family = passes.stages.solver(node).family
        return Space(self._domains[node], self._expansions[node], family.scaling.columns[family.outgoing])


def cuts_in_digits(problem: Problem) -> bool:
    return problem.has_integers and any(Expansion.of(domain).digits.any() for domain in state_domains(problem).values())


def _lagrangian(passes: Passes, case: int, costless: bool) -> Lagrangian:
    node = passes.cases.nodes[case]
    solver = passes.stages.solver(node)
    assert isinstance(solver, IntegerStageSolver)
    return Lagrangian(solver, passes.stages.member_of[node], passes.cases.values(solver, case), costless)


def _strengthened(dual: Lagrangian, space: Space, state: Floats, known: Minorant, value: float) -> Minorant:
    return dual.at_slope(space, state, known) if known.height < value - LP_GAP * abs(value) else known


def _maximised(dual: Lagrangian, space: Space, state: Floats, known: Minorant, value: float) -> Minorant:
    return dual.maximised(space, state, known, value, STEPS_FOR_WHOLE_STATES if space.domain.whole.all() else STEPS)


def _cut(passes: Passes, trial: TrialPoints, branches: Branches, lanes: Minorants) -> tuple[bool, Bools]:
    """Add the lanes' cuts. Did any cost-to-go change, and at which trial points have such cuts not stalled yet?"""
    heights = passes.weighing.average(trial, branches, np.where(lanes.feasible, lanes.bound, -np.inf))
    gained = _rises(passes, trial, heights, STALL)
    return passes.cut(trial, branches, lanes), gained


def _rises(passes: Passes, trial: TrialPoints, heights: Floats, share: float) -> Bools:
    """Whether each height lies above the cuts at its trial point, by more than this share of itself."""
    known = np.empty(len(heights))
    for node, entries in trial.by_node().items():
        known[entries] = passes.stages.costs_to_go[node].all_values(trial.states[entries])
    with np.errstate(invalid="ignore"):
        return heights - known > share * np.abs(heights) + LP_GAP * passes.stages.cost_unit / 100


def _only(
    passes: Passes, trial: TrialPoints, branches: Branches, lanes: Minorants, wanted: Bools
) -> tuple[TrialPoints, Branches, Minorants]:
    """The wanted trial points, with their branches and minorants."""
    trial, own = trial.only(wanted), ranges(branches.starts[:-1][wanted], np.diff(branches.starts)[wanted])
    kept = Minorants(lanes.feasible[own], lanes.bound[own], lanes.slope[own])
    return trial, passes.cases.branches(trial.nodes), kept
