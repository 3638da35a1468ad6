"""The deterministic equivalent in HiGHS: the check on everything else. It gives no policy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from jaxmsp.cost_to_go.risk import CVaR, Expectation, Mixture, RiskMeasure, WorstCase
from jaxmsp.errors import InputError
from jaxmsp.methods.extensive.form import UNPROVEN, bound_extensive
from jaxmsp.model.extensive import extensive_form
from jaxmsp.training.result import Progress
from jaxmsp.training.stopping import Stop
from jaxmsp.training.task import Method, Task, Trainer


@dataclass(frozen=True)
class Extensive(Method):
    """The whole scenario tree as one program in HiGHS. It gives the optimum and the first stage, but no policy."""

    name: ClassVar[str] = "extensive"
    gives_policy: ClassVar[bool] = False
    needs_convexity: ClassVar[bool] = False
    takes_saddles: ClassVar[bool] = True

    def start(self, task: Task) -> Trainer:
        return _OneSolve(task)


class _OneSolve(Trainer):
    def __init__(self, task: Task) -> None:
        self._task, self.sampled = task, task.finite is not task.given
        self._inexact = False
        self._form = extensive_form(
            task.finite, None if task.risk_neutral else [_weight_and_tail(m) for m in task.risk]
        )

    def iterate(self) -> None:
        with self._task.context.deadline.polled() as check:
            proven = bound_extensive(self._form, check)
            # A MILP that the deadline ends still has bounds, which are kept before the block raises.
            self.lower, self.upper, self.rounding = proven.lower, proven.upper, proven.rounding
            if self._form.first_stage is not None and self.upper < math.inf:
                self.first_stage = {name: float(proven.point[at]) + 0.0 for name, at in self._form.first_stage.items()}
        self._task.context.counts["highs"] += 1
        self._inexact = proven.verdict != "optimal"
        if not self._inexact:
            self.rounding = max(self.rounding, self.upper - self.lower)

    def own_stop(self, history: Sequence[Progress], patient: bool) -> Stop:
        return Stop("stopped", "No algorithm could bring the bounds closer. They hold, but prove no optimum.")

    def notes(self) -> list[str]:
        return [UNPROVEN] if self._inexact else []

    def policy(self) -> None:
        return None


def _weight_and_tail(measure: RiskMeasure) -> tuple[float, float]:
    match measure:
        case Expectation():
            return 0, 1
        case WorstCase():
            return 1, 0
        case CVaR(tail, weight):
            return weight, tail
        case Mixture(((_, Expectation()), (weight, WorstCase())) | ((weight, WorstCase()), (_, Expectation()))):
            return weight, 0
    raise InputError(
        f"The extensive form takes only the mean, alone or mixed with one CVaR or WorstCase, not {measure!r}. Use SDDP."
    )
