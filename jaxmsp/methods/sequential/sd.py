"""Regularised stochastic decomposition for two stages (Zhou 2012, Algorithms 1 and 2), and its re-sampled form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from jaxmsp.errors import InputError, JaxmspError, NoOptimumError
from jaxmsp.methods.sequential.sd_run import Run
from jaxmsp.methods.sequential.sd_statistics import (
    Replications,
    highest_plausible_value,
    lower_estimate,
    passes_bootstrap,
)
from jaxmsp.methods.sequential.trainer import Sequential, SequentialMethod, check_replications, section
from jaxmsp.methods.sequential.two_stage import TwoStage, two_nodes
from jaxmsp.model.program import Floats, Ints
from jaxmsp.stages.diagnosis import InfeasibleLane, explain
from jaxmsp.stages.proximal.solver import ProximalStep
from jaxmsp.stages.solver import Solved
from jaxmsp.training.result import Progress
from jaxmsp.training.stopping import UNPROVEN, IterationLimit, Stop
from jaxmsp.training.task import Task

FIRST_TEST, TEST_EVERY = 300, 100  # observations: the bootstrap says little about a small sample
MOST_ITERATIONS = 20_000  # of a run that no rule of the user's limits
MOST_REPAIRS = 1000  # feasibility cuts for one observation


@dataclass(frozen=True)
class SD(SequentialMethod):
    """Stochastic decomposition for two stages, which learns from one fresh outcome in each iteration.

    Args:
        replications: Independent runs that go side by side. Two or more give an interval for the gap.
        tolerance: That of the bootstrap stopping rule.

    Raises:
        InputError: A setting lies outside its range.
    """

    name: ClassVar[str] = "sd"
    replications: int = 1
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        self._require_count("replications", 1)
        if not (isinstance(self.tolerance, Real) and 0 < self.tolerance < 1):
            raise InputError(f"tolerance must be a number between 0 and 1, not {self.tolerance!r}.")

    def start(self, task: Task) -> Decomposition:
        return Decomposition(task, self)

    def resamples(self, counts: Ints) -> bool:
        return False

    def counted(self, counts: Ints, rng: np.random.Generator) -> Ints:
        """How often each observation counts in this iteration's cuts."""
        return counts


@dataclass(frozen=True)
class SDR(SD):
    """Stochastic decomposition with re-sampling: each new cut uses a random part of the observations (section 3.3).

    Args:
        replications: Independent runs that go side by side. Two or more give an interval for the gap.
        tolerance: That of the bootstrap stopping rule.
        keep: The probability that a new cut uses an observation.
        start_at: The iteration at which re-sampling begins.

    Raises:
        InputError: A setting lies outside its range.
    """

    name: ClassVar[str] = "sdr"
    keep: float = 0.6
    start_at: int = 300

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.keep, Real) and 0 < self.keep <= 1):
            raise InputError(f"keep must be a probability above 0, not {self.keep!r}.")
        self._require_count("start_at", 1)

    def resamples(self, counts: Ints) -> bool:
        return bool(counts.sum() >= self.start_at)

    def counted(self, counts: Ints, rng: np.random.Generator) -> Ints:
        kept = rng.binomial(counts, self.keep) if self.resamples(counts) else counts
        return kept if kept.any() else counts


class Decomposition(Sequential):
    def __init__(self, task: Task, settings: SD) -> None:
        nodes = two_nodes(task.given, settings.name)
        super().__init__(task, settings.name)
        self.settings, self.two = settings, TwoStage(self.stages, *nodes)
        lower_bound = float(task.lower_bounds(self.problem, [self.two.first])[0])
        self.runs = [Run(self.two, lower_bound) for _ in range(settings.replications)]
        for run in self.runs:
            run.restart(self._master([run]), 0)

    def iterate(self) -> None:
        """Steps 1 to 4 of Algorithm 1, for every replication."""
        observations = self._learn(self.two.noise.draw(self.rng, len(self.runs)))
        for run, observation in zip(self.runs, observations):
            run.update_cuts(observation, self.settings.counted(run.table.counts, self.rng))
            run.test_incumbent()
            run.update_decision(self.settings.resamples(run.table.counts))
        step = self._master(self.runs)
        for lane, run in enumerate(self.runs):
            run.propose(step, lane)
        self.in_sample = self.two.first_weight * float(np.mean([run.value(run.incumbent) for run in self.runs]))

    def own_stop(self, history: Sequence[Progress], patient: bool) -> Stop | None:
        observations, tolerance = int(self.runs[0].table.counts.sum()), self.settings.tolerance
        if patient or observations < FIRST_TEST or observations % TEST_EVERY:
            return None
        rng = np.random.default_rng([self.task.seed, 3, observations])
        if all(passes_bootstrap(run, tolerance, rng) for run in self.runs) and self._holds_out_of_sample():
            reason = f"In 95% of redrawn samples, no step improved on the incumbent by {tolerance:.2g} of its cost."
            return Stop("converged", f"{reason} {UNPROVEN}")
        return IterationLimit(MOST_ITERATIONS)(history)

    def _holds_out_of_sample(self) -> bool:
        """Whether the decision costs what the sample says. It does not if a rare and costly outcome is still unseen."""
        value, estimate = self.value_so_far()
        paths, tolerance = estimate.paths if estimate else np.inf, self.settings.tolerance
        plausible = np.mean([highest_plausible_value(run, paths, tolerance) for run in self.runs])
        return bool(value <= self.two.first_weight * plausible)

    def publish(self) -> None:
        """The decision is the mean of the runs', which by convexity costs no more than they do on average."""
        self.set_cost_to_go(self.two.first, self.runs[0].cuts)
        self.pin(self.two.first, np.mean([run.decision for run in self.runs], axis=0))

    def finish(self, hurried: bool) -> None:
        lowers: list[float] = []
        self._hurried = hurried
        if len(self.runs) > 1 and not hurried:
            for run in self.runs:
                lowers.append(lower_estimate(run))
                if lowers[-1] == -np.inf:
                    break
        super().finish(hurried)
        if lowers and self.valuation and np.isfinite([*lowers, self.valuation.value]).all():
            self.replications = Replications.of(lowers, self.valuation, self.problem.sign)

    def notes(self) -> list[str]:
        notes = super().notes()
        if self.replications:
            notes.append(str(self.replications))
        elif len(self.runs) > 1 and not self._hurried and np.isfinite(self.objective):
            notes.append("The stored duals leave the first stage unbounded, so there is no interval for the gap.")
        if any(len(run.feasibility) for run in self.runs) and self.final_estimate:
            notes.append("Some decisions left the second stage infeasible. This one may too, in an outcome not drawn.")
        return notes

    def memory(self) -> dict[str, Any]:
        own = {f"{lane}.{name}": part for lane, run in enumerate(self.runs) for name, part in run.memory().items()}
        return super().memory() | own | {"replications": len(self.runs)}

    def resume(self, memory: dict[str, Any]) -> None:
        check_replications(memory, len(self.runs))
        super().resume(memory)
        for lane, run in enumerate(self.runs):
            run.resume(section(memory, f"{lane}."))

    def _learn(self, outcomes: Floats) -> list[int]:
        """Algorithm 2, step 1: count each run's new outcome, and store its duals at the candidate and the incumbent.

        Returns the observations' numbers. Nothing is counted before all LPs are solved, so a run may end in any.
        """
        states, solved, duals = self._feasible_recourse(outcomes)
        observations = [run.table.observe(outcome) for run, outcome in zip(self.runs, outcomes)]
        for lane, state in enumerate(states):
            self.runs[lane // 2].table.add(observations[lane // 2], state, duals[lane], solved.bound[lane])
        return observations

    def _feasible_recourse(self, outcomes: Floats) -> tuple[Floats, Solved, Floats]:
        """Each run's candidate and incumbent, with their second stages. One that is infeasible there is replaced."""
        for _ in range(MOST_REPAIRS):
            states = np.array([point.state for run in self.runs for point in (run.candidate, run.incumbent)])
            solved, duals = self.two.recourse(states, outcomes.repeat(2, axis=0))
            if solved.feasible.all():
                return states, solved, duals
            for lane in np.flatnonzero(~solved.feasible):
                self.runs[lane // 2].exclude(states[lane], solved.bound[lane], solved.slope[lane])
            for run, (candidate_holds, incumbent_holds) in zip(self.runs, solved.feasible.reshape(-1, 2)):
                if not incumbent_holds:
                    run.restart(self._master([run]), 0)
                elif not candidate_holds:
                    run.propose(self._master([run]), 0)
        raise JaxmspError(f"{MOST_REPAIRS:,} feasibility cuts did not make one outcome feasible. Use --method sddp.")

    def _master(self, runs: list[Run]) -> ProximalStep:
        """(9). Feasibility cuts hold for the model as given, so if they leave no decision, it is infeasible."""
        step = self.two.master([run.master_rows(run.cuts) for run in runs], [run.proximal_term() for run in runs])
        for lane in np.flatnonzero(~step.feasible):
            run, first = runs[lane], self.two.first
            self.set_cost_to_go(first, run.cuts, run.feasibility)
            infeasible = InfeasibleLane(first, self.problem.initial, self.two.first_outcome[0])
            raise NoOptimumError("infeasible", explain(self.stages, infeasible, "and no earlier decision avoids it"))
        return step
