"""Independent runs of MSD side by side: one policy from all of them, and how their first decisions vary.

There is no interval for the gap. That needs a value below the optimum of each run's own tree, and MSD's minorants are
not sure to give one: they start from scenario LPs without a certificate, and may shrink towards a stand-in for the
lower bound.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmsp.methods.sequential.doubling import DoublingRule
from jaxmsp.methods.sequential.path_learning import PathMethod
from jaxmsp.methods.sequential.pooling import Pooling, Run, unvisited_notes
from jaxmsp.methods.sequential.trainer import Sequential, check_replications, section
from jaxmsp.model.program import Floats
from jaxmsp.policy.estimate import Estimate
from jaxmsp.summaries import rounded
from jaxmsp.training.result import Progress
from jaxmsp.training.stopping import Stop
from jaxmsp.training.task import Task

MOST_SHOWN = 6  # decisions in the note


@dataclass(frozen=True)
class Spread:
    """One decision over the runs. The interval holds the mean of such runs with 95% confidence, not the optimum."""

    mean: float
    standard_deviation: float
    half_width: float

    @staticmethod
    def of(values: Floats) -> Spread:
        estimate = Estimate.of(values)
        return Spread(estimate.mean, float(values.std(ddof=1)), estimate.half_width)

    def __str__(self) -> str:
        deviation = rounded(self.standard_deviation, 3)
        return f"{rounded(self.mean, 6)} ± {rounded(self.half_width, 3)} (standard deviation {deviation})"


@dataclass(frozen=True)
class Agreement:
    """What independent runs decide (Zhou, Table 2), and what their joint policy is worth, in the model's own sense."""

    count: int
    first_stage: dict[str, Spread] | None  # None unless every run has one first decision
    value: float | None  # of the returned policy; None if it has none
    value_half_width: float | None  # 0 if the value is exact

    def __str__(self) -> str:
        pooled = f"The policy pools {self.count} replications. They give no interval for its optimality gap."
        if not self.first_stage:
            return pooled
        widest = sorted(self.first_stage.items(), key=lambda item: -item[1].standard_deviation)
        shown = ", ".join(f"{name} {spread}" for name, spread in widest[:MOST_SHOWN])
        which = "first decisions that vary most" if len(widest) > MOST_SHOWN else "first decisions"
        return f"{pooled} The estimated means over runs of the {which}, at 95%: {shown}."


class Replicated(Sequential):
    """The runs share nothing while they learn. Each has its own random stream, duals and feasibility cuts."""

    def __init__(self, task: Task, settings: PathMethod, runs: Sequence[Run]) -> None:
        super().__init__(task, settings.name)
        self.settings, self.runs, self.learners = settings, runs, [run.learner for run in runs]
        self._rule = DoublingRule(len(runs))
        self._first_stages: list[dict[str, float] | None] = []  # of each run, once they have finished
        for learner, rng in zip(self.learners, self.rng.spawn(len(runs))):
            learner.rng = rng

    def iterate(self) -> None:
        for learner in self.learners:
            learner.iterate()
        self.in_sample = float(np.mean([learner.in_sample for learner in self.learners]))

    def own_stop(self, history: Sequence[Progress], patient: bool) -> Stop | None:
        return None if patient else self._rule(self, self.learners[0].paths, self.settings.tolerance)

    def publish(self) -> None:
        Pooling(self, self.runs).publish()

    def finish(self, hurried: bool) -> None:
        super().finish(hurried)
        with self.task.context.deadline.postponed():
            self._first_stages = [_first_stage_of(run) for run in self.runs]
        self._report()

    def settle_for(self, estimate: Estimate) -> None:
        super().settle_for(estimate)
        self._report()

    def notes(self) -> list[str]:
        return [*super().notes(), *unvisited_notes(self.learners), str(self.replications)]

    def memory(self) -> dict[str, Any]:
        memory = {"replications": len(self.runs), "checked": self._rule.checked}
        for number, learner in enumerate(self.learners):
            memory |= {f"{number}.{name}": part for name, part in learner.memory().items()}
        return memory

    def resume(self, memory: dict[str, Any]) -> None:
        check_replications(memory, len(self.runs))
        self._rule.checked = memory["checked"]
        for number, learner in enumerate(self.learners):
            learner.resume(section(memory, f"{number}."))

    def _report(self) -> None:
        decisions = [each for each in self._first_stages if each is not None]
        spreads = None
        if len(decisions) == len(self.runs):
            spreads = {name: Spread.of(np.array([each[name] for each in decisions])) for name in decisions[0]}
        value = half_width = None
        if self.valuation and np.isfinite(self.valuation.value):
            value = self.problem.sign * self.valuation.value
            half_width = self.valuation.estimate.half_width if self.valuation.estimate else 0.0
        self.replications = Agreement(len(self.runs), spreads, value, half_width)


def _first_stage_of(run: Run) -> dict[str, float] | None:
    """The first decisions that the run would report alone."""
    learner, tree = run
    if not learner.problem.has_certain_start or not tree.visits:
        return None
    for history in tree.children.values():
        learner.publish_cost_to_go(history.node, history.cost_to_go.affine)
        learner.publish_incumbent(history.node, history.incumbent)
    return learner.decide_first_stage()
