"""What the DOASA family and the deterministic bounds share: stages with cuts, and the bound at the root."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import Any

import numpy as np

from jaxmsp.cost_to_go.risk import is_coherent
from jaxmsp.errors import InputError
from jaxmsp.model.program import Floats
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.unbounded_states import UnboundedStates
from jaxmsp.policy.policy import Policy
from jaxmsp.runtime.deadline import DeadlinePassed
from jaxmsp.stages.cases import Cases
from jaxmsp.stages.lower_bounds import interval_lower_bounds, solved_lower_bounds
from jaxmsp.stages.stages import Stages, first_cuts
from jaxmsp.training.task import Task, Trainer

ROUNDING = 1e-11  # of a typical cost
LOOSEST_LOWER_BOUND = 1e10  # typical costs; beside a lower one the costs of a stage would be lost in rounding
MILP_GRACE = 0.5  # seconds past the deadline for the first stage's MILP, which may take any time


def open_passes(task: Task, cuts: CutGenerator) -> Passes:
    """Stages without cuts yet, for cuts of this kind."""
    problem, parts = task.finite, cuts.parts(task.finite)
    if parts is not None and not all(map(is_coherent, task.risk)):
        raise InputError("Multi cuts need a coherent risk measure, which the entropic one is not. Use --cuts single.")
    stages = Stages(problem, task.context, first_cuts(problem, parts), task.given)
    return Passes(Cases(stages, averaged=task.risk_neutral and parts is None), task.risk, task.future_bound)


class CuttingPlanes(Trainer):
    def __init__(self, task: Task, passes: Passes, cuts: CutGenerator) -> None:
        self.task, self.problem, self.rng = task, task.finite, task.rng()
        self.passes, self.stages, self.cuts = passes, passes.stages, cuts
        self.sampled = self.problem is not task.given
        self.rounding = ROUNDING * self.stages.cost_unit
        self.unbounded = UnboundedStates(self.passes, self._derive_lower_bounds)
        self._has_derived_all = False
        self._add_lower_bounds(interval_lower_bounds(self.problem))
        looping = [number for cycle in self.problem.cycles for number in cycle.tolist()]
        if looping:
            for number, lower_bound in zip(looping, task.lower_bounds(self.problem, looping)):
                self.stages.costs_to_go[number].add_lower_bound(lower_bound)

    def _add_lower_bounds(self, lower_bounds: Floats) -> None:
        """Give each node that has no lower bound yet its own of these, unless that is too low to be of use."""
        useful = (np.abs(lower_bounds) <= LOOSEST_LOWER_BOUND * self.stages.cost_unit) & (self.problem.depths >= 0)
        for number in np.flatnonzero(useful).tolist():
            cost_to_go = self.stages.costs_to_go[number]
            if not cost_to_go.bounded or len(cost_to_go.arrays()["floors"]) == 0:
                cost_to_go.add_lower_bound(lower_bounds[number])

    def _derive_lower_bounds(self) -> None:
        """For when cuts alone give no bound: the lower bounds that take LPs to derive, and failing those the user's."""
        if self._has_derived_all:
            return
        self._has_derived_all = True
        self._add_lower_bounds(solved_lower_bounds(self.problem, -LOOSEST_LOWER_BOUND * self.stages.cost_unit))
        if self.task.future_bound is not None:
            self._add_lower_bounds(np.full(len(self.problem.nodes), self.task.future_bound))

    def uses_future_bound(self) -> bool:
        given, derived = self.task.future_bound, interval_lower_bounds(self.problem)
        return any(
            lower_bound != given and given in cost_to_go.arrays()["floors"][:, 0]
            for number, (cost_to_go, lower_bound) in enumerate(zip(self.stages.costs_to_go, derived))
            if not self.problem.is_last(number)
        )

    def solve_root(self) -> None:
        """Solve the first nodes, which gives the bound and the first stage's decision."""
        has_trained = self.task.context.counts.total() > 0
        self.branches, self.first, self.first_stage = self.passes.solve_root()
        self.lower = max(self.lower, float(self.passes.average(self.passes.root, self.branches, self.first.bound)[0]))
        if self.lower == -np.inf and has_trained and not self._has_derived_all:
            self._derive_lower_bounds()
            self.solve_root()

    def abandon(self) -> None:
        if self.problem.has_integers:
            with suppress(DeadlinePassed), self.task.context.deadline.until(time.perf_counter() + MILP_GRACE):
                self.solve_root()
        elif self.problem.has_certain_start:
            self.solve_root()  # one lane, whose cuts may have changed

    def policy(self) -> Policy:
        return Policy(self.task.given, self.stages)

    def memory(self) -> dict[str, Any]:
        return {"lower": self.lower if np.isfinite(self.lower) else None, "rng": self.rng.bit_generator.state}

    def resume(self, memory: dict[str, Any]) -> None:
        self.lower = -np.inf if memory.get("lower") is None else memory["lower"]
        self.rng.bit_generator.state = memory.get("rng", self.rng.bit_generator.state)
