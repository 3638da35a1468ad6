"""The loop that every member of the DOASA family runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jaxmsp.cost_to_go.growing import Growing
from jaxmsp.errors import InputError
from jaxmsp.methods.cutting_plane.trainer import CuttingPlanes, branch_counts
from jaxmsp.methods.cutting_plane.trust_region import TrustRegion
from jaxmsp.model.extensive import tree_size
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Bools
from jaxmsp.passes.backward import CutCalculation
from jaxmsp.passes.forward import Step, Trace, follow
from jaxmsp.passes.horizon import Horizon
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.whole_tree import WholeTree, is_small
from jaxmsp.policy.estimate import Estimate
from jaxmsp.stages.cases import Branches
from jaxmsp.training.result import Progress
from jaxmsp.training.stopping import STALLED, STUCK, UNPROVEN, Stop
from jaxmsp.training.task import Task

MANY_STATES = 10  # from here a two-stage model gets a trust region and a cut for each outcome, unless told otherwise
AUTOMATIC_PARTS = 500
BOUND_EVERY = 10  # iterations, while a trust region is far from done
ROUNDING_GAP = 1e-3  # the most that steep penalties can make of rounding errors
FEWEST_PATHS = 30  # behind an estimate
DISAGREEMENT = 0.01  # between a stalled bound and the policy's cost, which shows that training is not over
LONG_PATHS = 3  # of a long pass


class Scheme(ABC):
    """The two choices that make a member of the family."""

    cuts: str
    regularise: bool | None
    learns_from_whole_tree: ClassVar[bool] = False  # whether evaluating a small tree also adds cuts

    @property
    def can_converge(self) -> bool:
        """Whether every scenario recurs in the forward pass, and every outcome in the backward pass."""
        return True

    @abstractmethod
    def forward(self, passes: Passes, rng: np.random.Generator) -> Trace: ...

    def solved(self, passes: Passes, step: Step, branches: Branches, rng: np.random.Generator) -> Bools | None:
        """Which branches are solved going backward; None for all."""
        return None

    def effort(self, passes: Passes, step: Step, branches: Branches) -> float:
        """Where only some branches are solved: the pivots after which a bound will do for them."""
        return np.inf

    def thorough(self) -> Scheme:
        """The scheme to go on with if the bound stalls while only some branches are solved."""
        return self


def is_two_stage(problem: Problem) -> bool:
    """Whether one decision is made before anything is known, and only last nodes follow."""
    (first, *others), later = np.flatnonzero(problem.depths == 0), np.flatnonzero(problem.depths > 0)
    certain = not others and problem.nodes[first].noise.count == 1 and not problem.cycles
    return certain and len(later) > 0 and all(map(problem.is_last, later.tolist()))


class Loop(CuttingPlanes):
    def __init__(self, task: Task, scheme: Scheme) -> None:
        problem = task.finite
        self._first_node, two_stage = int(problem.depths.tolist().index(0)), is_two_stage(problem)
        wide = two_stage and len(problem.nodes[self._first_node].program.states) >= MANY_STATES
        multi = scheme.cuts == "auto" and wide and branch_counts(problem)[self._first_node] <= AUTOMATIC_PARTS
        multi &= task.context.takes_many_parts
        super().__init__(task, multi or scheme.cuts == "multi")
        self._scheme, self._calculation, self._costs = scheme, CutCalculation(self.passes), Growing()
        self._size = tree_size(problem) if is_small(problem) else np.inf
        self._tree: WholeTree | None = None  # the evaluation of the policy as it stands, if there is one
        self._horizon = Horizon(self.passes) if problem.cycles and scheme.can_converge else None
        self._iterations, self._evaluated_at, self._exhausted = 0, 0, False
        self._has_skipped = False  # whether the last pass left an outcome unsolved
        self._scheme_since = 0  # the iterations before the present scheme
        # Where a sampled pass would solve much of the tree anyway, every pass takes all of it.
        shallow = two_stage or self._size <= 4 * self.passes.cases.first_case[-1]
        self._always_whole = scheme.learns_from_whole_tree and shallow
        if scheme.regularise and not (two_stage and self._always_whole):
            raise InputError("regularise=True needs SDDP and a two-stage model whose first stage is not random.")
        self._region: TrustRegion | None = None
        if self._always_whole and (wide if scheme.regularise is None else scheme.regularise):
            family = self.stages.solver(self._first_node).family
            self._region = TrustRegion(family.scaling.columns[family.outgoing])

    def iterate(self) -> None:
        if self._always_whole and self._tree is None:
            self.begin()
            self._evaluate()
        if self._tree and self._scheme.learns_from_whole_tree:
            changed = self._tree.add_cuts()
            self._exhausted = not (self.unbounded.settle() or changed or (self._region and self._region.changed))
        else:
            self._sampled_pass()
            if self._horizon and (steps := self._horizon.next_pass(self.lower)):
                self._long_pass(steps)
            self.unbounded.settle()
        self._tree = None
        if self._region is None or self._bound_matters(self._region):
            self.begin()
        due = self._always_whole or self._lanes() - self._evaluated_at >= self._size
        if due or self.within(self.task.gap):
            self._evaluate()

    def abandon(self) -> None:
        self._tree = None
        super().abandon()

    def _sampled_pass(self) -> None:
        """One forward and one backward pass (Philpott and Guan, section 2)."""
        trace, self._has_skipped = self._scheme.forward(self.passes, self.rng), False
        for step in reversed(trace.steps):
            step = step.distinct()
            branches = self.passes.cases.branches(step.trial.nodes)
            if (solved := self._scheme.solved(self.passes, step, branches, self.rng)) is None:
                lanes = self.passes.solve(branches.cases, step.trial.states[branches.parents])
            else:
                lanes = self._calculation.lanes(
                    step.trial, branches, solved, self._scheme.effort(self.passes, step, branches)
                )
                self._has_skipped = True
            self.passes.cut(step.trial, branches, lanes)
        self._costs.extend(trace.costs)
        recent = self._costs.array[-max(len(self._costs) // 4, FEWEST_PATHS) :]
        known = self.task.risk_neutral and len(recent) >= FEWEST_PATHS and np.isfinite(recent).all()
        self.estimate = Estimate.of(self.problem.sign * recent) if known else None

    def _long_pass(self, steps: int) -> None:
        """Cut along paths that reach the horizon."""
        for step in reversed(follow(self.passes, LONG_PATHS, self.rng, horizon=steps).steps):
            trial = step.distinct().trial
            self.passes.cut(trial, *self.passes.expand(trial))

    def _evaluate(self) -> None:
        """Follow the policy through the whole tree, which bounds the optimum from above."""
        if self._region is None:
            self._tree = WholeTree(self.passes, self.branches, self.first)
            self.upper, self._evaluated_at = self._tree.value, self._lanes()
            self.magnitude = self._tree.magnitude
            return
        self._begin_inside(self._region.box)
        self._tree = WholeTree(self.passes, self.branches, self.first)
        predicted = self.branches.weights[0] * (self.first.cost[0] + self.first.cost_to_go[0])
        self._region.update(self.first.onward[0][1].states[0], predicted, self._tree.value)
        self.upper, self.magnitude = self._region.value, self._tree.magnitude

    def _bound_matters(self, region: TrustRegion) -> bool:
        """The bound costs a solve outside the box. It cannot close the gap while the box alone promises more."""
        self._iterations += 1
        return self._iterations % BOUND_EVERY == 1 or not region.promised > 10 * self.task.gap * abs(region.value)

    def _begin_inside(self, box: Any) -> None:
        if box is None:
            self.begin()
        else:
            self.branches, self.first, self.first_stage = self.passes.begin(box)

    def _lanes(self) -> int:
        return sum(self.task.context.lp_solves.values())

    def own_stop(self, history: Sequence[Progress], patient: bool) -> Stop | None:
        if self._exhausted and np.isfinite([self.lower, self.upper]).all() and not self.apart(ROUNDING_GAP):
            return Stop("converged", "The cuts are exact on every path of the policy: the gap left is rounding error.")
        if self._exhausted:
            return Stop("stopped", f"Further cuts would change nothing, yet the gap is open. {UNPROVEN}")
        if self._has_skipped and self._scheme.thorough() is not self._scheme and STALLED(history):
            self._scheme, self._scheme_since = self._scheme.thorough(), len(history) - 1
        history = history[self._scheme_since :]
        if patient:
            return None
        if len(history) >= STUCK.iterations and history[-1].objective is None:
            return Stop("stopped", f"After {len(history):,} iterations some stage is still unbounded under its cuts.")
        if not self._scheme.can_converge:
            reason = (
                "The bound stalled on the fixed scenarios. Others are never visited, so it may be far from the optimum."
            )
            return STALLED(history) and Stop("stopped", reason)
        if self._size < np.inf:
            return STUCK(history)
        stall = STUCK(history) or (None if self._cost_disagrees() else STALLED(history))
        return self._horizon.judge(stall) if self._horizon else stall

    def _cost_disagrees(self) -> bool:
        """Whether recent paths failed, or cost significantly more than the bound allows."""
        if self.estimate is None:
            return bool(np.isinf(self._costs.array[-FEWEST_PATHS:]).any())
        least = self.problem.sign * self.estimate.mean - self.estimate.half_width
        return least > self.lower + DISAGREEMENT * abs(self.lower)

    def notes(self) -> list[str]:
        notes = super().notes()
        if self._exhausted and not self.within(self.task.gap):
            notes.append(
                "The bounds hold, and are as close as float64 lets the cuts bring them. Tighter limits on the largest "
                "variables, and smaller penalties, may bring them closer."
            )
        if self._tree is None and self._region is None and np.isfinite(self.upper):
            notes.append("The run ended before its last policy was evaluated. The policy's bound is an earlier one's.")
        return notes

    def finish(self, hurried: bool) -> None:
        if self._region and self._region.centre is not None:
            self.begin()
            self._begin_inside((self._region.centre,) * 2)
            self.stages.costs_to_go[self._first_node].box = (
                self._region.centre,
            ) * 2  # the policy starts from the best
        elif self._tree is None and self._size < np.inf and not hurried:
            self._evaluate()
