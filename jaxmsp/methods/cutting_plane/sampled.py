"""The sampled iteration of SDDP and the rest of the DOASA class (Philpott and Guan, section 2)."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxmsp.cost_to_go.growing import Growing
from jaxmsp.errors import InputError
from jaxmsp.methods.cutting_plane.drivers import Driver, HostDriver, Iteration
from jaxmsp.methods.cutting_plane.l_shaped import TrustRegion
from jaxmsp.methods.cutting_plane.laps import Laps
from jaxmsp.methods.cutting_plane.nested_benders import NestedBenders
from jaxmsp.methods.cutting_plane.on_device import DeviceDriver
from jaxmsp.methods.cutting_plane.saddle import open_saddle_passes, saddle_schedule
from jaxmsp.methods.cutting_plane.scheduling import default_schedule, prefers_multi_cuts
from jaxmsp.methods.cutting_plane.teams import Teams
from jaxmsp.methods.cutting_plane.trainer import CuttingPlanes, open_passes
from jaxmsp.model.program import Floats
from jaxmsp.passes.corners import Corners
from jaxmsp.passes.cut_generators import CutGenerator, MultiCuts
from jaxmsp.passes.forward import Course, ForwardStep, Trace
from jaxmsp.passes.horizon import Horizon
from jaxmsp.passes.integers.cuts import KINDS, IntegerCuts
from jaxmsp.passes.lending import LendingCuts
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.saddle import SaddleCuts
from jaxmsp.passes.smoothing import smoothed
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.passes.whole_tree import pass_size
from jaxmsp.policy.estimate import Estimate
from jaxmsp.training.result import Progress
from jaxmsp.training.schedule import Schedule, progress
from jaxmsp.training.stopping import STALLED, Stalling, Stop
from jaxmsp.training.task import Method, Task
from jaxmsp_kernels.passes.steps import Branches, Budget

FEWEST_PATHS = 30  # behind an estimate
SETTLED = Stop("converged", "The bound has settled.")
MILPS_FOR_A_LANE = 4  # about so many make an integer model's cut, while one makes its decision
PROOF_AFTER = 2  # iterations, which give the size of the bound
STILL = Stalling(iterations=10)  # sampled passes then miss what is left, which in a small tree a whole pass finds
LONG_PATHS = 3  # of a long pass


@dataclass(frozen=True, kw_only=True)
class SampledMethod(Method):
    """A member of the class makes two choices: the paths of its forward pass, and the branches that it solves."""

    needs_convexity: ClassVar[bool] = False
    takes_saddles: ClassVar[bool] = True
    learns_from_whole_tree: ClassVar[bool] = False  # whether evaluating a small tree also adds cuts
    is_guided: ClassVar[bool] = False  # whether its passes also go where the gap is, under any rule
    cuts: str = "auto"  # "single", or "multi" for one cut for each outcome
    regularise: bool | None = None  # keep the first decision near the best one so far
    if TYPE_CHECKING:  # each member declares these among its own settings, so that those keep their places
        integer_cuts: str = "auto"
        paths: Any = None

    def __post_init__(self) -> None:
        if self.cuts not in ("auto", "single", "multi"):
            raise InputError(f'cuts must be "auto", "single" or "multi", not {self.cuts!r}.')
        if self.integer_cuts not in KINDS:
            raise InputError(f"integer_cuts must be one of {', '.join(KINDS)}, not {self.integer_cuts!r}.")
        for name in ("paths", "outcomes", "states", "scenarios"):
            if getattr(self, name, None) is not None:
                self._require_count(name, 1)

    @property
    def can_converge(self) -> bool:
        """Whether the forward and backward pass sampling properties hold."""
        return True

    def schedule(self, passes: Passes) -> Schedule:
        """The default method's, with one team's sampled passes on the host, that solve every outcome."""
        schedule = default_schedule(passes).exact()
        return replace(schedule, algorithm="sampled", on_device=False, teams=1).with_paths(self.paths)

    @abstractmethod
    def forward(self, passes: Passes, schedule: Schedule, rng: np.random.Generator) -> Trace: ...

    def course(self, passes: Passes, schedule: Schedule) -> Course:
        fullest = passes.fullest
        paths, explores = schedule.paths(len(fullest.points)), schedule.explores(progress(fullest))
        return Course(paths, passes.compass.scouts(paths) if self.is_guided else 0, explores)

    def aim(self, passes: Passes, schedule: Schedule, step: ForwardStep) -> ForwardStep:
        """The distinct points at which to cut, for a step of the forward pass."""
        if pull := schedule.pull(progress(passes.stages.costs_to_go[step.trial.nodes[0]])):
            step = step._replace(trial=smoothed(passes, step.trial, pull))
        return step.distinct()

    def budget(
        self, passes: Passes, schedule: Schedule, rng: np.random.Generator, step: ForwardStep, branches: Branches
    ) -> Budget:
        """Which of the branches after a step of the forward pass are solved, and how far."""
        cost_to_go, following = passes.stages.costs_to_go[step.trial.nodes[0]], passes.cases.nodes[branches.cases]
        return schedule.budget(progress(cost_to_go), branches, rng, are_last=not passes.cases.degrees[following].any())

    def start(self, task: Task) -> CuttingPlanes:
        if task.given.is_saddle:
            return self._start_with_saddle_cuts(task)
        problem, multi = task.finite, prefers_multi_cuts(task) if self.cuts == "auto" else self.cuts == "multi"
        cuts = MultiCuts() if multi else CutGenerator()
        passes = open_passes(task, cuts)
        schedule = self.schedule(passes)
        if self.regularise and problem.has_integers:
            raise InputError("regularise=True needs a convex cost-to-go, and this model has integer variables.")
        if self.regularise and (schedule.algorithm == "sampled" or not problem.is_two_stage):
            raise InputError("regularise=True needs SDDP, and a first stage that is not random and has a successor.")
        if schedule.algorithm == "laps":
            return Laps(task, passes, cuts, schedule)
        if self.regularise is not None and schedule.algorithm != "sampled":
            schedule = replace(schedule, algorithm="trust region" if self.regularise else "whole tree")
        if problem.has_integers:
            cuts = IntegerCuts(cuts, self.integer_cuts, problem)
        if schedule.algorithm == "sampled":
            return SampledPasses(task, passes, cuts, schedule, self)
        return (TrustRegion if schedule.algorithm == "trust region" else NestedBenders)(task, passes, cuts, schedule)

    def _start_with_saddle_cuts(self, task: Task) -> CuttingPlanes:
        if self.cuts == "multi" or self.regularise:
            task.given.require_convex("--cuts multi" if self.cuts == "multi" else "regularise=True", "Leave it out.")
        passes = open_saddle_passes(task)
        schedule = saddle_schedule(self.schedule(passes))
        if schedule.algorithm == "whole tree":
            return NestedBenders(task, passes, SaddleCuts(), schedule)
        return SampledPasses(task, passes, SaddleCuts(), schedule, self)


class SampledPasses(CuttingPlanes):
    """A small tree also gets a whole pass whenever the sampled ones have had as many lanes as its last one had.

    Paths meet in equal states, so that can be far fewer than its vertices. The first pass waits for that many, or
    until the sampled ones find nothing more.
    """

    schedule: Schedule

    def __init__(
        self, task: Task, passes: Passes, cuts: CutGenerator, schedule: Schedule, settings: SampledMethod
    ) -> None:
        super().__init__(task, passes, cuts, schedule)
        self._settings, self._schedule = settings, schedule  # the latter becomes exact once the bound stalls
        self._horizon = Horizon(passes) if self.problem.cycles and settings.can_converge else None
        self._driver = self._open_driver()
        self._costs = Growing()  # of the forward paths
        self._lanes_until_tree = pass_size(self.problem) if schedule.evaluates_tree else np.inf
        self._knows_where_paths_meet = self.problem.has_integers
        self._was_exact = True
        self._schedule_since = 0  # the iterations before the present schedule
        self._corners: Corners | None = None  # if the next iteration is to cut at them

    def iterate(self) -> None:
        if not self.schedule.evaluates_tree:
            self.upper = np.inf  # one that the corners gave is of the policy until now
        if self._corners:
            self._prove_by(self._corners)
            return
        if self.tree and self._settings.learns_from_whole_tree:
            self._lanes_until_tree -= self.tree.lanes * (MILPS_FOR_A_LANE if self.problem.has_integers else 0)
            self.cut_on_tree()
        else:
            done = self._sampled_passes()
            self._estimate_from(done.costs)
            self._lanes_until_tree -= done.lanes * (MILPS_FOR_A_LANE if self.problem.has_integers else 1)
            self._was_exact, self.tree = done.is_exact, None
            if self._horizon and (steps := self._horizon.next_pass(self.lower)):
                self.long_pass(LONG_PATHS, steps)
            self.unbounded.settle()
        self.update_bound()
        if self._lanes_until_tree <= 0 or self.within(self.task.gap):
            self.follow_tree()
            assert self.tree is not None
            self._lanes_until_tree, self._knows_where_paths_meet = self.tree.lanes, True

    def _prove_by(self, corners: Corners) -> None:
        for _ in range(2):  # the first sweep may have aimed at a share of a bound that was far too large
            size = abs(self.lower) if np.isfinite(self.lower) else 0.0
            excess, has_changed = corners.sweep(self.task.gap * size / 4), self.unbounded.settle()
            self.update_bound()
            if abs(self.lower) >= size / 2:
                break
        if not has_changed and self.lower > -np.inf:
            self.upper = self.at_the_root(self.first.cost + self.first.cost_to_go) + excess

    def _sampled_passes(self) -> Iteration:
        """The level method takes several in their place."""
        return self._driver.iterate(self._schedule, self.rng)

    def _open_driver(self) -> Driver:
        lends = self._settings.is_guided and type(self.cuts) is CutGenerator  # the papers' methods cut where they go
        host = HostDriver(self.passes, LendingCuts() if lends else self.cuts, self._settings, self._cut_unvisited_nodes)
        if self.schedule.on_device:
            return DeviceDriver(host, self.schedule.most_paths)
        return Teams(host, self.schedule.teams) if self.schedule.teams > 1 else host

    def _cut_unvisited_nodes(self, trial: TrialPoints) -> None:
        """Lend a trial state to the like nodes that have no bound. One rare node would leave the root without any."""
        if self.lower > -np.inf or not self._has_derived_all or not self._settings.can_converge:
            return
        nodes, costs_to_go = self.problem.nodes, self.stages.costs_to_go
        unvisited = [
            number
            for number in np.flatnonzero(self.stages.solver_of == self.stages.solver_of[trial.nodes[0]]).tolist()
            if not costs_to_go[number].bounded
            and not self.problem.is_last(number)
            and nodes[number].program.states == nodes[trial.nodes[0]].program.states
        ]
        if unvisited:
            states = np.tile(trial.states[0], (len(unvisited), 1))
            self.cuts.add_cuts(self.passes, TrialPoints(np.array(unvisited), states))

    def _estimate_from(self, costs: Floats) -> None:
        self._costs.extend(costs)
        recent = self._costs.array[-max(len(self._costs) // 4, FEWEST_PATHS) :]
        known = self.task.risk_neutral and len(recent) >= FEWEST_PATHS and np.isfinite(recent).all()
        self.estimate = Estimate.of(self.problem.sign * recent) if known else None

    def own_stop(self, history: Sequence[Progress], patient: bool) -> Stop | None:
        had_corners, self._corners = self._corners is not None, None
        if had_corners and self.within(STALLED.tolerance):  # so the bound cannot move by more
            return self.watch.judge(history, self.lower, is_settled=True)
        if len(history) == PROOF_AFTER and self._settings.is_guided and not (patient or self.schedule.evaluates_tree):
            self._corners = Corners.if_they_pay(self.passes)
        if self.schedule.evaluates_tree and not (patient or self._knows_where_paths_meet) and STILL(history):
            self._lanes_until_tree = 0
        if not self._was_exact and self._schedule.exact_from and STALLED(history):
            self._schedule, self._schedule_since = self._schedule.exact(), len(history) - 1
        if patient and not self.schedule.evaluates_tree:
            self.watch.adds_cuts = self._settings.is_guided
            self.watch.glance(history, self.lower)
        return super().own_stop(history[self._schedule_since :], patient)

    def stalled(self, history: Sequence[Progress]) -> Stop | None:
        if not self._settings.can_converge:
            reason = "Others are never visited, so it may be far from the optimum."
            return STALLED(history) and Stop("stopped", f"The bound stalled on the fixed scenarios. {reason}")
        if self.schedule.evaluates_tree:
            return super().stalled(history)
        settled = SETTLED if self.watch.has_settled(history) else None
        if self._horizon and (settled := self._horizon.judge(settled)) not in (None, SETTLED):
            return settled
        return self.watch.judge(history, self.lower, is_settled=settled is not None)

    def upper_is_outdated(self) -> bool:
        return self.schedule.evaluates_tree and self.tree is None

    def finish(self, hurried: bool) -> None:
        if self.schedule.evaluates_tree:
            super().finish(hurried)
