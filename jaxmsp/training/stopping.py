"""Rules that end a run. Each sees the history so far; the first that speaks wins."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxmsp.errors import InputError
from jaxmsp.training.result import Progress, Status
from jaxmsp_kernels.core.tolerances import LANE_GAP, NO_PROGRESS

UNPROVEN = "That does not prove the policy optimal."
NEAR = 0.01  # of the objective: the gap within which a run has converged by default
NEAR_ZERO = 0.01  # of the costs that cancel in it: a smaller objective is judged as if it had this size


def judged_size(objective: float, magnitude: float, cost_unit: float) -> float:
    """What a gap is a share of. `magnitude` is the sum of the sizes of the costs that make up the objective."""
    return max(abs(objective), NEAR_ZERO * magnitude, LANE_GAP * cost_unit)


class Stop(NamedTuple):
    status: Status
    reason: str


class Rule(ABC):
    @abstractmethod
    def __call__(self, history: Sequence[Progress]) -> Stop | None: ...


@dataclass(frozen=True)
class IterationLimit(Rule):
    iterations: int

    def __call__(self, history: Sequence[Progress]) -> Stop | None:
        reached = len(history) >= self.iterations
        return (
            Stop("iteration_limit", f"The limit of {self.iterations:,} iterations was reached. {UNPROVEN}")
            if reached
            else None
        )


@dataclass(frozen=True)
class TimeLimit(Rule):
    seconds: float

    def __call__(self, history: Sequence[Progress]) -> Stop | None:
        return self.stop if history[-1].seconds >= self.seconds else None

    @property
    def stop(self) -> Stop:
        return Stop("time_limit", f"The limit of {self.seconds:g} seconds was reached. {UNPROVEN}")


@dataclass(frozen=True)
class BoundReached(Rule):
    bound: float
    sign: float  # 1 for a minimum, -1 for a maximum

    def __call__(self, history: Sequence[Progress]) -> Stop | None:
        bound = history[-1].objective
        reached = bound is not None and self.sign * (bound - self.bound) >= 0
        return Stop("bound_reached", f"The bound from the cuts reached {self.bound:g}. {UNPROVEN}") if reached else None


@dataclass(frozen=True)
class Stalling(Rule):
    """A rule for `solve(stop=...)`: the bound has hardly moved over the last quarter of the run. That proves nothing.

    Args:
        tolerance: The share of itself by which the bound may have moved.
        iterations: The least number of iterations to look back over.

    Raises:
        InputError: The tolerance is negative, or there is no iteration.
    """

    tolerance: float = 1e-3
    iterations: int = 30

    def __post_init__(self) -> None:
        if not (self.tolerance >= 0 and self.iterations >= 1):
            raise InputError(f"{self} needs a tolerance of at least 0 and at least one iteration.")

    def __call__(self, history: Sequence[Progress]) -> Stop | None:
        span = max(self.iterations, len(history) // 4)
        before, now = history[-1 - span].objective if span < len(history) else None, history[-1].objective
        if before is None or now is None or abs(now - before) > self.tolerance * abs(now):
            return None
        return Stop(
            "converged",
            f"The bound moved by at most {self.tolerance:.2g} of itself in the last {span:,} iterations. {UNPROVEN}",
        )


STALLED, STUCK = Stalling(), Stalling(tolerance=NO_PROGRESS, iterations=300)  # for runs that the user gave no rule


@dataclass(frozen=True)
class StatisticalGap(Rule):
    """A rule for `solve(stop=...)`: the whole 95% interval of the policy's recent cost lies near the bound.

    Args:
        gap: How near, as a share of the bound.

    Raises:
        InputError: The gap is not above 0.
    """

    gap: float = 0.01

    def __post_init__(self) -> None:
        if not self.gap > 0:
            raise InputError(f"{self} needs a gap above 0.")

    def __call__(self, history: Sequence[Progress]) -> Stop | None:
        bound, estimate = history[-1].objective, history[-1].estimate
        if (
            bound is None
            or estimate is None
            or abs(estimate.mean - bound) + estimate.half_width > self.gap * abs(bound)
        ):
            return None
        reason = (
            f"The policy's cost on its last {estimate.paths:,} paths is within {self.gap:.2g} of the bound, at 95%."
        )
        return Stop("converged", f"{reason} That is an estimate, tested after every iteration, and no proof.")


@dataclass(frozen=True)
class Callback(Rule):
    wants_to_stop: Callable[[Progress], object]

    def __call__(self, history: Sequence[Progress]) -> Stop | None:
        return (
            Stop("stopped", f"Your own rule stopped the run. {UNPROVEN}") if self.wants_to_stop(history[-1]) else None
        )
