"""The sampled iteration of SDDP and the rest of the DOASA class (Philpott and Guan, section 2)."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from jaxmsp.cost_to_go.growing import Growing
from jaxmsp.errors import InputError
from jaxmsp.methods.cutting_plane import tuning
from jaxmsp.methods.cutting_plane.l_shaped import TrustRegion
from jaxmsp.methods.cutting_plane.nested_benders import NestedBenders
from jaxmsp.methods.cutting_plane.on_device import DevicePasses
from jaxmsp.methods.cutting_plane.trainer import open_passes
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats
from jaxmsp.passes.cut_generators import CutGenerator, MultiCuts
from jaxmsp.passes.forward import Trace, follow
from jaxmsp.passes.horizon import Horizon
from jaxmsp.passes.integers.cuts import KINDS, IntegerCuts
from jaxmsp.passes.passes import Passes, TrialPoints
from jaxmsp.passes.whole_tree import is_small, pass_size
from jaxmsp.policy.estimate import Estimate
from jaxmsp.policy.policy import Policy
from jaxmsp.training.result import Progress
from jaxmsp.training.stopping import STALLED, STUCK, Stop
from jaxmsp.training.task import Method, Task

FEWEST_PATHS = 30  # behind an estimate
DISAGREEMENT = 0.01  # between a stalled bound and the policy's cost, which shows that training is not over
LONG_PATHS = 3  # of a long pass


@dataclass(frozen=True, kw_only=True)
class SampledMethod(Method):
    """A member of the class makes two choices: the paths of its forward pass, and its cut generator."""

    needs_convexity: ClassVar[bool] = False
    learns_from_whole_tree: ClassVar[bool] = False  # whether evaluating a small tree also adds cuts
    cuts: str = "auto"  # "single", or "multi" for one cut for each outcome
    regularise: bool | None = None  # hold a two-stage model's first decision in a trust region
    if TYPE_CHECKING:  # each member declares it after its own settings, so that those keep their places
        integer_cuts: str = "auto"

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

    @abstractmethod
    def forward(self, passes: Passes, rng: np.random.Generator) -> Trace: ...

    def cut_generator(self, exact: CutGenerator, passes: Passes, rng: np.random.Generator) -> CutGenerator:
        return exact

    def device_passes(self, passes: Passes) -> DevicePasses | None:
        """The same passes as one program on the device, where the method and the model allow it."""
        return None

    def for_integers(self, relaxed: CutGenerator, problem: Problem) -> CutGenerator:
        """These cuts, tightened if the problem has integers."""
        return IntegerCuts(relaxed, self.integer_cuts, problem) if problem.has_integers else relaxed

    def thorough(self) -> SampledMethod:
        """The settings to go on with if the bound stalls under inexact cuts."""
        return self

    def start(self, task: Task) -> NestedBenders:
        multi = tuning.prefers_multi_cuts(task) if self.cuts == "auto" else self.cuts == "multi"
        cuts = MultiCuts() if multi else CutGenerator()
        passes = open_passes(task, cuts)
        whole = self.learns_from_whole_tree and tuning.is_shallow(passes)
        if self.regularise and not (whole and task.finite.is_two_stage):
            raise InputError("regularise=True needs SDDP and a two-stage model whose first stage is not random.")
        if self.regularise and task.finite.has_integers:
            raise InputError("regularise=True needs a convex cost-to-go, and this model has integer variables.")
        if not whole:
            return SampledPasses(task, passes, cuts, self)
        if task.finite.has_integers:
            return NestedBenders(task, passes, self.for_integers(cuts, task.finite))
        regularise = tuning.is_wide(task.finite) if self.regularise is None else self.regularise
        return TrustRegion(task, passes, cuts) if regularise else NestedBenders(task, passes, cuts)


class SampledPasses(NestedBenders):
    """A small tree also gets a whole pass whenever the sampled ones have solved as many LPs as it has vertices."""

    def __init__(self, task: Task, passes: Passes, cuts: CutGenerator, settings: SampledMethod) -> None:
        super().__init__(task, passes, cuts)
        self._settings, self._exact_cuts = settings, settings.for_integers(cuts, self.problem)
        sampling = settings.cut_generator(cuts, passes, self.rng)
        self.cuts = self._exact_cuts if sampling is cuts else settings.for_integers(sampling, self.problem)
        self._size = pass_size(self.problem) if is_small(self.problem) else np.inf
        self._horizon = Horizon(passes) if self.problem.cycles and settings.can_converge else None
        self._device = settings.device_passes(passes) if self._size == np.inf and type(cuts) is CutGenerator else None
        self._costs = Growing()  # of the forward paths
        self._evaluated_at = 0  # the LPs solved by the last whole pass
        self._was_inexact = False  # whether the last sampled pass left an outcome unsolved
        self._settings_since = 0  # the iterations before the present settings

    def iterate(self) -> None:
        if self.tree and self._settings.learns_from_whole_tree:
            self.backward_pass()
        elif self._device and self._device.lattice.is_ready:
            self._was_inexact = False
            self._estimate_from(self._device.iterate(self.rng))
        else:
            self._sampled_passes()
        self.solve_root()
        if self._lp_count() - self._evaluated_at >= self._size or self.within(self.task.gap):
            before = self._lp_count()
            self.forward_pass()
            self._evaluated_at = self._lp_count()
            if self.problem.has_integers:  # a policy visits few of the states that the first size allowed for
                self._size = self._evaluated_at - before

    def _sampled_passes(self) -> None:
        trace, shortcuts = self._settings.forward(self.passes, self.rng), self.cuts.shortcuts  # step 1
        for step in reversed(trace.steps):  # step 2
            self.cuts.add_cuts(self.passes, *step.distinct())
            if self.lower == -np.inf and self._has_derived_all and self._settings.can_converge:
                self._cut_unvisited_nodes(step.trial)
        self._was_inexact = self.cuts.shortcuts > shortcuts
        self._estimate_from(trace.costs)
        if self._horizon and (steps := self._horizon.next_pass(self.lower)):
            for step in reversed(follow(self.passes, LONG_PATHS, self.rng, horizon=steps).steps):
                self._exact_cuts.add_cuts(self.passes, *step.distinct())
        self.unbounded.settle()
        self.tree = None

    def _cut_unvisited_nodes(self, trial: TrialPoints) -> None:
        """Lend a trial state to the like nodes that have no bound. One rare node would leave the root without any."""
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
            self._exact_cuts.add_cuts(self.passes, TrialPoints(np.array(unvisited), states))

    def _estimate_from(self, costs: Floats) -> None:
        self._costs.extend(costs)
        recent = self._costs.array[-max(len(self._costs) // 4, FEWEST_PATHS) :]
        known = self.task.risk_neutral and len(recent) >= FEWEST_PATHS and np.isfinite(recent).all()
        self.estimate = Estimate.of(self.problem.sign * recent) if known else None

    def _lp_count(self) -> int:
        return sum(self.task.context.lp_solves.values()) + self.task.context.counts["milp"]

    def own_stop(self, history: Sequence[Progress], patient: bool) -> Stop | None:
        if self._was_inexact and self._settings.thorough() is not self._settings and STALLED(history):
            self._settings, self.cuts = self._settings.thorough(), self._exact_cuts
            self._settings_since = len(history) - 1
        return super().own_stop(history[self._settings_since :], patient)

    def stalled(self, history: Sequence[Progress]) -> Stop | None:
        if not self._settings.can_converge:
            reason = "Others are never visited, so it may be far from the optimum."
            return STALLED(history) and Stop("stopped", f"The bound stalled on the fixed scenarios. {reason}")
        if self._size < np.inf:
            return super().stalled(history)
        stall = STUCK(history) or (None if self._cost_disagrees() and not self.cuts.why_apart() else STALLED(history))
        return self._horizon.judge(stall) if self._horizon else stall

    def _cost_disagrees(self) -> bool:
        """Whether recent paths failed, or cost significantly more than the bound allows."""
        if self.estimate is None:
            return bool(np.isinf(self._costs.array[-FEWEST_PATHS:]).any())
        least = self.problem.sign * self.estimate.mean - self.estimate.half_width
        return least > self.lower + DISAGREEMENT * abs(self.lower)

    def policy(self) -> Policy:
        if self._device:
            self._device.lattice.pull()
        return super().policy()

    def finish(self, hurried: bool) -> None:
        if self._size < np.inf:
            super().finish(hurried)
