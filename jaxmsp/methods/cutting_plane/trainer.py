"""What all cutting-plane trainers share: stages with cuts, the bound at the root, and passes over a small tree."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.cost_to_go.risk import is_coherent
from jaxmsp.errors import InputError
from jaxmsp.methods.cutting_plane.gap_watch import INFEASIBLE_POLICY, GapWatch
from jaxmsp.model.program import Floats, Ints
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.floors import affine_floors
from jaxmsp.passes.forward import follow
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.passes.unbounded_states import UnboundedStates
from jaxmsp.passes.whole_tree import WholeTree
from jaxmsp.policy.estimate import Estimate
from jaxmsp.policy.policy import Policy
from jaxmsp.runtime.deadline import DeadlinePassed
from jaxmsp.stages.ahead import compile_ahead
from jaxmsp.stages.cases import Cases
from jaxmsp.stages.lower_bounds import interval_lower_bounds, solved_lower_bounds
from jaxmsp.stages.stages import Stages, first_cuts
from jaxmsp.training.result import Progress
from jaxmsp.training.schedule import Schedule
from jaxmsp.training.stopping import NEAR, STALLED, STUCK, UNPROVEN, Stop, judged_size
from jaxmsp.training.task import Task, Trainer
from jaxmsp_kernels.core.tolerances import COST_RANGE, COST_RESOLUTION, ROUNDING_GAP

MANY_NODES = 200  # beyond this, the one LP of the affine floors comes before the constants, which take one a node
GRACE = 0.5  # seconds past the deadline for the first stage's MILP and for derived bounds, which may take any time


def open_passes(task: Task, cuts: CutGenerator) -> Passes:
    """Stages without cuts yet, for cuts of this kind."""
    problem, parts = task.finite, cuts.parts(task.finite)
    if parts is not None and not all(map(is_coherent, task.risk)):
        raise InputError("Multi cuts need a coherent risk measure, which the entropic one is not. Use --cuts single.")
    stages = Stages(problem, task.context, first_cuts(problem, parts), task.given)
    return Passes(Cases(stages, averaged=task.risk_neutral and parts is None), task.risk, task.future_bound)


class CuttingPlanes(Trainer):
    tree: WholeTree | None = None  # the policy on every path, until a cut outdates it
    exhausted = False  # whether a backward pass over the whole tree has changed nothing

    def __init__(self, task: Task, passes: Passes, cuts: CutGenerator, schedule: Schedule | None = None) -> None:
        self.task, self.problem, self.rng, self.schedule = task, passes.stages.problem, task.rng(), schedule
        self.passes, self.stages, self.cuts = passes, passes.stages, cuts
        self.sampled = task.finite is not task.given
        self.rounding = COST_RESOLUTION * self.stages.cost_unit
        self.unbounded = UnboundedStates(self.passes, self._derive_lower_bounds)
        self.watch = GapWatch(task, passes, cuts)
        self._has_derived_all = passes.has_floors
        if not passes.has_floors:
            self._add_first_lower_bounds()
        compile_ahead(self.stages)

    def _add_first_lower_bounds(self) -> None:
        self._add_lower_bounds(interval_lower_bounds(self.problem))
        looping = [number for cycle in self.problem.cycles for number in cycle.tolist()]
        if looping:
            for number, lower_bound in zip(looping, self.task.lower_bounds(self.problem, looping)):
                self.stages.costs_to_go[number].add_lower_bound(lower_bound)

    def _add_lower_bounds(self, lower_bounds: Floats) -> None:
        """Give each node that has no lower bound yet its own of these, unless that is too low to be of use."""
        useful = (np.abs(lower_bounds) <= COST_RANGE * self.stages.cost_unit) & (self.problem.depths >= 0)
        for number in filter(self._lacks_floor, np.flatnonzero(useful).tolist()):
            self.stages.costs_to_go[number].add_lower_bound(lower_bounds[number])

    def _lacks_floor(self, number: int) -> bool:
        cost_to_go = self.stages.costs_to_go[number]
        return not cost_to_go.bounded or len(cost_to_go.arrays()["floors"]) == 0

    def _derive_lower_bounds(self) -> None:
        """For when cuts alone give no bound: the constants that take LPs to derive, and failing those the user's
        bound or affine floors."""
        if self._has_derived_all:
            return
        self._has_derived_all = True
        has_many_nodes = len(self.problem.nodes) > MANY_NODES
        if has_many_nodes:
            self._add_affine_floors()
        if self._some_node_lacks_floor():
            lowest, check = -COST_RANGE * self.stages.cost_unit, self.task.context.deadline.check
            self._add_lower_bounds(solved_lower_bounds(self.problem, lowest, check))
        if self.task.future_bound is not None:
            self._add_lower_bounds(np.full(len(self.problem.nodes), self.task.future_bound))
        elif not has_many_nodes and self._some_node_lacks_floor():
            self._add_affine_floors()

    def _add_affine_floors(self) -> None:
        for number, floor in affine_floors(self.stages, self.task.risk).items():
            if self._lacks_floor(number) and abs(floor[0]) <= COST_RANGE * self.stages.cost_unit:
                self.stages.costs_to_go[number].add_floor(floor)

    def _some_node_lacks_floor(self) -> bool:
        return any(map(self._lacks_floor, np.flatnonzero(self.problem.depths >= 0).tolist()))

    def uses_future_bound(self) -> bool:
        given, derived = self.task.future_bound, interval_lower_bounds(self.problem)
        return any(
            lower_bound != given and given in cost_to_go.arrays()["floors"][:, 0]
            for number, (cost_to_go, lower_bound) in enumerate(zip(self.stages.costs_to_go, derived))
            if not self.problem.is_last(number)
        )

    def solve_root(self) -> None:
        """Solve the first nodes, which gives the bound and the first stage's decision."""
        self.branches, self.first, self.first_stage = self.passes.solve_root()
        self.lower = max(self.lower, self.at_the_root(self.first.bound))

    def at_the_root(self, costs: Floats) -> float:
        """The risk-adjusted mean of these costs of the first nodes' lanes."""
        return float(self.passes.weighing.average(self.passes.root, self.branches, costs)[0])

    def update_bound(self) -> None:
        """The same after a pass. If its cuts give no bound, lower bounds that take LPs are derived."""
        self.solve_root()
        if self.lower == -np.inf and not self._has_derived_all:
            self._derive_lower_bounds()
            self.solve_root()

    def follow_tree(self) -> None:
        """Follow the policy on every path from the root's lanes. Its cost bounds the optimum from above."""
        self.tree = WholeTree(self.passes, self.branches, self.first)
        self.upper, self.magnitude = self.tree.value, self.tree.magnitude

    def cut_on_tree(self) -> None:
        """Cut at the states that `follow_tree` has reached."""
        assert self.tree is not None
        changed = self.tree.add_cuts(self.cuts)
        self.tree, self.exhausted = None, not (self.unbounded.settle() or changed)

    def cut_at(self, nodes: Ints, states: Floats) -> None:
        for _, own in self.stages.by_solver(nodes):
            if self.cuts.add_cuts(self.passes, TrialPoints(nodes[own], states[own]).distinct()[0]):
                self.tree, self.exhausted = None, False

    def cut_onward(self, node: int, state: Floats, paths: int) -> None:
        start = TrialPoints(np.array([node]), state[None])
        for step in reversed(follow(self.passes, paths, self.rng, start=start).steps):
            self.cut_at(*step.trial)

    def long_pass(self, paths: int, steps: int) -> None:
        """Follow paths for so many steps, whatever the discount, and cut along them."""
        for step in reversed(follow(self.passes, paths, self.rng, horizon=steps).steps):
            self.cuts.add_cuts(self.passes, step.distinct().trial)

    def own_stop(self, history: Sequence[Progress], patient: bool) -> Stop | None:
        is_near = np.isfinite([self.lower, self.upper]).all() and not self.apart(ROUNDING_GAP)
        if self.exhausted and is_near and not self.cuts.why_apart():
            return Stop("converged", "The cuts are exact on every path of the policy: the gap left is rounding error.")
        if self.exhausted:
            return Stop("stopped", f"Further cuts would change nothing, yet the gap is open. {UNPROVEN}")
        if patient:
            return None
        if len(history) >= STUCK.iterations and history[-1].objective is None:
            return Stop("stopped", f"After {len(history):,} iterations some stage is still unbounded under its cuts.")
        return self.stalled(history)

    def stalled(self, history: Sequence[Progress]) -> Stop | None:
        return STALLED(history) if self.cuts.why_apart() else STUCK(history)

    @property
    def _needs_gap_estimate(self) -> bool:
        """A limit on the policy's cost that leaves the gap open still gets one, unless it is that cost itself."""
        is_loose = self.schedule is not None and not self.schedule.evaluates_tree and not self.within(self.task.gap)
        is_unknown = self.tree is None and (self.upper == np.inf or is_loose)
        return is_unknown and self.lower > -np.inf and not self.sampled

    @property
    def gap_estimate(self) -> Estimate | None:
        return self.watch.estimate if self._needs_gap_estimate else None

    def estimate_gap(self, history: Sequence[Progress], effort: float) -> None:
        if self._needs_gap_estimate:
            self.watch.close(history, self.lower, effort)

    def is_near(self) -> bool:
        if self.upper == np.inf:
            return self.tree is None and self.watch.is_near(self.lower)
        size = judged_size(self.lower, self.magnitude, self.stages.cost_unit)
        return self.upper - self.lower <= NEAR * size + self.resolution

    def upper_is_outdated(self) -> bool:
        return self.tree is None

    def notes(self) -> list[str]:
        notes = super().notes()
        if (reason := self.cuts.why_apart()) and not self.within(self.task.gap):
            notes.append(reason)
        elif self.exhausted and not self.within(self.task.gap):
            notes.append(
                "The bounds hold, and are as close as float64 lets the cuts bring them. Tighter limits on the largest "
                "variables, and smaller penalties, may bring them closer."
            )
        if self.upper_is_outdated() and np.isfinite(self.upper):
            notes.append("The run ended before its last policy was evaluated. The policy's bound is an earlier one's.")
        if self._needs_gap_estimate:
            notes += self.watch.notes()
        elif self.tree is not None and self.upper == np.inf:
            notes.append(INFEASIBLE_POLICY)
        return notes

    def finish(self, hurried: bool) -> None:
        if self.tree is None and not hurried:
            if self.problem.has_integers or not self.problem.has_certain_start:  # `abandon` may have left it out
                self.solve_root()
            self.follow_tree()

    def abandon(self) -> None:
        self.tree = None
        is_one_lp = self.problem.has_certain_start and not self.problem.has_integers
        if is_one_lp:
            self.solve_root()  # its cuts may have changed
        if self.problem.has_integers or (is_one_lp and self.lower == -np.inf):
            with suppress(DeadlinePassed), self.task.context.deadline.until(time.perf_counter() + GRACE):
                self.update_bound()

    @property
    def policy_cuts(self) -> Sequence[Cuts]:
        return self.stages.costs_to_go

    def policy(self) -> Policy:
        return Policy(self.task.given, self.stages.snapshot())

    def memory(self) -> dict[str, Any]:
        return {"lower": self.lower if np.isfinite(self.lower) else None, "rng": self.rng.bit_generator.state}

    def resume(self, memory: dict[str, Any]) -> None:
        self.lower = -np.inf if memory.get("lower") is None else memory["lower"]
        self.rng.bit_generator.state = memory.get("rng", self.rng.bit_generator.state)
