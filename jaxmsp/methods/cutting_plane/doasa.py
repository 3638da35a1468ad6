"""The members of Philpott and Guan's DOASA class (section 2, and remarks 4.2 and 4.4). `sampled.py` runs them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from jaxmsp.methods.cutting_plane.investment import Investment, takes_level_steps
from jaxmsp.methods.cutting_plane.laps import takes_laps
from jaxmsp.methods.cutting_plane.sampled import SampledMethod
from jaxmsp.methods.cutting_plane.scheduling import default_schedule
from jaxmsp.methods.cutting_plane.trainer import CuttingPlanes
from jaxmsp.passes.forward import ForwardStep, Front, Trace, follow, follow_from
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.training.schedule import Schedule
from jaxmsp.training.task import Task
from jaxmsp_kernels.passes.steps import Branches, Budget


@dataclass(frozen=True, kw_only=True)
class SDDP(SampledMethod):
    """Independent paths forward and every outcome backward (Algorithm 1 of Gangammanavar and Sen).

    Args:
        cuts: "single" for one averaged cut, "multi" for one for each outcome, or "auto".
        regularise: Keep the first decision near the best one so far. By default, from 10 states on with two stages,
            and from 10 capacities on with more.
        paths: The forward paths of an iteration. By default the model decides.
        integer_cuts: "relaxed", "strengthened" or "lagrangian". "auto" uses each until it stalls.

    Raises:
        InputError: A setting lies outside its range.
    """

    name: ClassVar[str] = "sddp"
    learns_from_whole_tree: ClassVar[bool] = True
    paths: int | None = None
    integer_cuts: str = "auto"

    def start(self, task: Task) -> CuttingPlanes:
        return Investment(task, self) if takes_level_steps(task.finite, self) else super().start(task)

    def schedule(self, passes: Passes) -> Schedule:
        return default_schedule(passes).with_paths(self.paths).exact()

    def forward(self, passes: Passes, schedule: Schedule, rng: np.random.Generator) -> Trace:
        course = self.course(passes, schedule)
        return follow_from(passes, Front.at(passes.root, course.paths), course, rng)


@dataclass(frozen=True, kw_only=True)
class Automatic(SDDP):
    """SDDP whose early cuts are inexact: later ones will replace them, so they are not worth every outcome's LP.

    A node solves an evenly spread share of its outcomes, and on a large stage it stops their pivots early. The share
    and the pivots grow with its progress, until every outcome is solved exactly. A cycle with a slight discount is
    trained in wide laps instead. Some paths seek out rare outcomes, and those that a risk measure weighs.
    """

    is_guided: ClassVar[bool] = True

    def schedule(self, passes: Passes) -> Schedule:
        if self.paths is None and takes_laps(passes):
            return replace(default_schedule(passes).exact(), algorithm="laps", on_device=False)
        return default_schedule(passes).with_paths(self.paths)


@dataclass(frozen=True, kw_only=True)
class DOASA(SampledMethod):
    """Independent paths forward. Backward, a sample of `outcomes` is solved at each state; by default a quarter.

    With `scenarios`, that many paths are drawn once and followed in every iteration (sections 3.2 and 3.3). That
    breaks the forward pass sampling property, so the run may stall short of the optimum.

    Args:
        cuts: "single" for one averaged cut, "multi" for one for each outcome, or "auto".
        regularise: Only `SDDP` takes True.
        paths: The forward paths of an iteration.
        outcomes: How many are solved at each state. By default a quarter of them.
        scenarios: The number of fixed paths to follow in place of fresh ones.
        integer_cuts: "relaxed", "strengthened" or "lagrangian". "auto" uses each until it stalls.

    Raises:
        InputError: A setting lies outside its range.
    """

    name: ClassVar[str] = "doasa"
    paths: int = 1
    outcomes: int | None = None
    scenarios: int | None = None
    integer_cuts: str = "auto"

    @property
    def can_converge(self) -> bool:
        return self.scenarios is None

    def forward(self, passes: Passes, schedule: Schedule, rng: np.random.Generator) -> Trace:
        if self.scenarios is None:
            return follow(passes, self.paths, rng)
        same_draws = np.random.default_rng(rng.bit_generator.seed_seq)  # type: ignore[arg-type]
        return follow(passes, self.scenarios, same_draws)._replace(costs=np.empty(0))  # they are no fair sample

    def budget(
        self, passes: Passes, schedule: Schedule, rng: np.random.Generator, step: ForwardStep, branches: Branches
    ) -> Budget:
        parents, starts = branches.parents, branches.starts
        ranks = np.argsort(parents + rng.random(len(parents))) - starts[parents]
        return Budget(ranks < (self.outcomes or -(-np.diff(starts)[parents] // 4)))


@dataclass(frozen=True, kw_only=True)
class CUPPS(SampledMethod):
    """Chen and Powell's method: going backward, only the outcome of the forward pass is solved.

    Args:
        cuts: "single" for one averaged cut, "multi" for one for each outcome, or "auto".
        regularise: Only `SDDP` takes True.
        paths: The forward paths of an iteration.
        integer_cuts: "relaxed", "strengthened" or "lagrangian". "auto" uses each until it stalls.

    Raises:
        InputError: A setting lies outside its range.
    """

    name: ClassVar[str] = "cupps"
    paths: int = 1
    integer_cuts: str = "auto"

    def forward(self, passes: Passes, schedule: Schedule, rng: np.random.Generator) -> Trace:
        return follow(passes, self.paths, rng)

    def budget(
        self, passes: Passes, schedule: Schedule, rng: np.random.Generator, step: ForwardStep, branches: Branches
    ) -> Budget:
        return Budget(branches.cases == step.taken[branches.parents])


@dataclass(frozen=True, kw_only=True)
class AND(SampledMethod):
    """Donohue and Birge's abridged nested decomposition: at each stage `paths` outcomes are solved, and the pass
    branches from only a few `states` among their solutions. Every outcome is solved backward.

    Args:
        cuts: "single" for one averaged cut, "multi" for one for each outcome, or "auto".
        regularise: Only `SDDP` takes True.
        paths: The outcomes that are solved at each stage of the forward pass.
        states: How many of their solutions the pass branches from.
        integer_cuts: "relaxed", "strengthened" or "lagrangian". "auto" uses each until it stalls.

    Raises:
        InputError: A setting lies outside its range.
    """

    name: ClassVar[str] = "and"
    paths: int = 8
    states: int = 2
    integer_cuts: str = "auto"

    def forward(self, passes: Passes, schedule: Schedule, rng: np.random.Generator) -> Trace:
        def branch(trial: TrialPoints) -> TrialPoints:
            return trial.only(np.resize(rng.permutation(len(trial.nodes))[: self.states], len(trial.nodes)))

        return follow(passes, self.paths, rng, branch)


@dataclass(frozen=True, kw_only=True)
class ReSa(SampledMethod):
    """Hindsberger and Philpott's reduced sampling: many `paths` forward, and cuts at only a few `states` of each stage,
    drawn anew for each. Every outcome is solved backward.

    Args:
        cuts: "single" for one averaged cut, "multi" for one for each outcome, or "auto".
        regularise: Only `SDDP` takes True.
        paths: The forward paths of an iteration.
        states: How many states of each stage get cuts.
        integer_cuts: "relaxed", "strengthened" or "lagrangian". "auto" uses each until it stalls.

    Raises:
        InputError: A setting lies outside its range.
    """

    name: ClassVar[str] = "resa"
    paths: int = 16
    states: int = 2
    integer_cuts: str = "auto"

    def forward(self, passes: Passes, schedule: Schedule, rng: np.random.Generator) -> Trace:
        trace = follow(passes, self.paths, rng)
        steps = [step.only(rng.permutation(len(step.taken))[: self.states]) for step in trace.steps]
        return trace._replace(steps=steps)
