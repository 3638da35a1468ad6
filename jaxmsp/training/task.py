"""What `solve` hands to a method, and what a method must offer in return."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.cost_to_go.risk import Expectation, RiskMeasure
from jaxmsp.errors import InputError
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.sampling import Samples
from jaxmsp.policy.estimate import Estimate
from jaxmsp.policy.policy import Policy
from jaxmsp.stages.context import Context
from jaxmsp.stages.lower_bounds import cost_to_go_lower_bounds
from jaxmsp.training.result import Progress
from jaxmsp.training.schedule import Schedule
from jaxmsp.training.stopping import Stop
from jaxmsp_kernels.core.tolerances import NOISE


@dataclass(frozen=True)
class Task:
    """All values are for a minimum."""

    given: Problem  # as the user gave it
    samples: Samples
    risk: Sequence[RiskMeasure]  # of the branching after each node, then of the root's
    gap: float
    seed: int
    context: Context
    future_bound: float | None = None  # the user's own, for where none can be derived
    time_limit: float | None = None
    simulate: int | None = None  # the number of paths on which the user wants the policy's cost estimated

    @cached_property
    def finite(self) -> Problem:
        """The problem with a sample in place of any noise that is too large; `given` itself if there is none."""
        return self.samples.applied_to(self.given, self.seed)

    @cached_property
    def risk_neutral(self) -> bool:
        return all(isinstance(measure, Expectation) for measure in self.risk)

    def rng(self) -> np.random.Generator:
        """For training. Samples and simulations have generators of their own."""
        return np.random.default_rng([self.seed, 0])

    def lower_bounds(self, problem: Problem, nodes: Sequence[int]) -> Floats:
        """A constant below the cost-to-go of each of these nodes."""
        if self.future_bound is None:
            return cost_to_go_lower_bounds(problem, nodes)
        return np.full(len(nodes), self.future_bound)


class Trainer(ABC):
    """One run of a method. All values are for a minimum."""

    lower = -np.inf  # proven for the problem that was trained on
    upper = np.inf
    estimate: Estimate | None = None  # of the policy's cost as training has seen it, in the model's own sense
    final_estimate: Estimate | None = None  # out of sample; if `finish` sets it, the policy is not simulated again
    replications: Any = None  # a dataclass that reports on independent runs, where there were several
    rounding = 0.0  # a difference between the bounds that means nothing, even if the optimum is 0
    magnitude = 0.0  # of the costs that add up to the objective, where that is known
    simulates_by_default = True  # whether a policy that has converged without a proof is worth a closing simulation
    abandons_iterations = True  # whether the deadline may end `iterate` before any batch of LPs
    sampled = False  # whether the problem that was trained on is a sample of the given one
    first_stage: dict[str, float] | None = None
    schedule: Schedule | None = None

    def uses_future_bound(self) -> bool:
        """Whether the cuts rest on the user's future bound, if there is one."""
        return bool(self.policy_cuts)

    @property
    def policy_cuts(self) -> Sequence[Cuts]:
        """Those of each node that `policy` copies, if there is one. A resumed run's cuts are restored into them."""
        return ()

    @property
    def objective(self) -> float:
        """The figure to report; infinite while there is none."""
        return self.lower

    @property
    def gap_estimate(self) -> Estimate | None:
        """The latest estimate of how far the policy's cost lies above `lower`, where nothing proves it."""
        return None

    def is_near(self) -> bool:
        """Whether the policy is known to be good enough for a run that the user gave no rule to have converged."""
        return True

    def within(self, gap: float) -> bool:
        """Whether both bounds are known, and within this relative gap."""
        allowed = gap * min(abs(self.lower), abs(self.upper)) + self.rounding
        return bool(np.isfinite([self.lower, self.upper]).all() and self.upper - self.lower <= allowed)

    @property
    def resolution(self) -> float:
        """The most that float64 and the lanes' tolerances can put between two bounds of an optimum of 0."""
        return 1e3 * self.rounding + NOISE * self.magnitude

    def apart(self, gap: float) -> bool:
        """Whether both bounds are known, and differ by more than this relative gap and the resolution."""
        allowed = gap * min(abs(self.lower), abs(self.upper)) + self.resolution
        return bool(np.isfinite([self.lower, self.upper]).all() and abs(self.upper - self.lower) > allowed)

    @abstractmethod
    def iterate(self) -> None: ...

    def cut_at(self, nodes: Ints, states: Floats) -> None:
        """Improve the cost-to-go of these nodes at these outgoing states, which come from outside the method."""
        raise NotImplementedError

    def cut_onward(self, node: int, state: Floats, paths: int) -> None:
        """The same along so many of the model's own paths, which go on from one such state."""
        raise NotImplementedError

    def abandon(self) -> None:  # noqa: B027
        """The deadline ended `iterate`. Make what is reported and saved true of the policy as it was left."""

    def own_stop(self, history: Sequence[Progress], patient: bool) -> Stop | None:
        """The method's own reason to stop. While `patient`, another rule will end the run, so stalling is no reason."""
        return None

    def finish(self, hurried: bool) -> None:  # noqa: B027
        """Settle what is reported. If the deadline ends that, the next call is `hurried`, and does nothing long."""

    def estimate_gap(self, history: Sequence[Progress], effort: float) -> None:  # noqa: B027
        """Make `gap_estimate` that of the final policy, with this share of the work that can be spared for it."""

    def settle_for(self, estimate: Estimate) -> None:  # noqa: B027
        """Take a simulation's word for the policy's value, which `finish` had no time to find."""

    @abstractmethod
    def policy(self) -> Policy | None:
        """The policy as it stands. Training may go on afterwards, and does not change it."""

    def notes(self) -> list[str]:
        return []

    def memory(self) -> dict[str, Any]:
        """Whatever `resume` needs beside the policy's cuts: arrays, and values that JSON can hold."""
        return {}

    def resume(self, memory: dict[str, Any]) -> None:  # noqa: B027
        """Go on from a saved `memory`. The `policy_cuts` have been restored already."""


class Method(ABC):
    """A method's own settings, as a frozen dataclass."""

    name: ClassVar[str]
    gives_policy: ClassVar[bool] = True
    has_bound: ClassVar[bool] = True  # whether the objective is a bound, as that of valid cuts is
    needs_convexity: ClassVar[bool] = True  # whether it rests on a convex cost-to-go, which integers do not give
    takes_saddles: ClassVar[bool] = False  # whether it takes prices that multiply variables, and hidden nodes

    @abstractmethod
    def start(self, task: Task) -> Trainer: ...

    def _require_count(self, setting: str, least: int) -> None:
        count = getattr(self, setting)
        if not isinstance(count, Integral) or int(count) < least:
            raise InputError(f"{setting} must be a whole number of at least {least}, not {count!r}.")
