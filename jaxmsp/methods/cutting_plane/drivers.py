"""An iteration is a forward and a backward pass (Philpott and Guan, section 2). A driver takes its steps in turn."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from jaxmsp.model.program import Floats
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.forward import Course, ForwardStep, Trace
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.training.schedule import Schedule
from jaxmsp_kernels.passes.steps import Branches, Budget


class Iteration(NamedTuple):
    costs: Floats  # of the paths, if they are a fair sample
    lanes: int  # of the backward pass
    is_exact: bool  # whether all of those were solved in full


class Driver(Protocol):
    def iterate(self, schedule: Schedule, rng: np.random.Generator) -> Iteration: ...


class Sampling(Protocol):
    """The choices of a member of the DOASA class."""

    def forward(self, passes: Passes, schedule: Schedule, rng: np.random.Generator) -> Trace: ...

    def course(self, passes: Passes, schedule: Schedule) -> Course:
        """Of `forward`, for the drivers that follow its paths in their own way."""

    def aim(self, passes: Passes, schedule: Schedule, step: ForwardStep) -> ForwardStep: ...

    def budget(
        self, passes: Passes, schedule: Schedule, rng: np.random.Generator, step: ForwardStep, branches: Branches
    ) -> Budget: ...


class HostDriver(NamedTuple):
    passes: Passes
    cuts: CutGenerator
    sampling: Sampling
    after_step: Callable[[TrialPoints], None] = lambda trial: None

    def iterate(self, schedule: Schedule, rng: np.random.Generator) -> Iteration:
        trace = self.sampling.forward(self.passes, schedule, rng)  # step 1
        return Iteration(trace.costs, *self.backward(trace.steps, schedule, rng))  # step 2

    def backward(self, steps: list[ForwardStep], schedule: Schedule, rng: np.random.Generator) -> tuple[int, bool]:
        """Cut along these steps. Returns the lanes, and whether all of them were solved in full."""
        passes, budgets, lanes = self.passes, list[Budget](), 0

        def sample(step: ForwardStep, branches: Branches) -> Budget:
            budgets.append(self.sampling.budget(passes, schedule, rng, step, branches))
            return budgets[-1]

        for step in map(partial(self.sampling.aim, passes, schedule), reversed(steps)):
            self.cuts.add_cuts(passes, step.trial, partial(sample, step))
            self.after_step(step.trial)
            lanes += int(passes.cases.degrees[step.trial.nodes].sum())
        return lanes, all(budget.chosen is None for budget in budgets)
