"""Timing each backend on a real stage of a model, on the machine at hand."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from jaxmsp.backends.choice import Backend
from jaxmsp.errors import InputError
from jaxmsp.methods.cutting_plane.doasa import SDDP
from jaxmsp.model.builder import Model
from jaxmsp.model.program import Floats
from jaxmsp.model.sampling import Samples
from jaxmsp.runtime.compiler import COMPILER
from jaxmsp.solving import solve
from jaxmsp.stages.solver import Batch, Solved, StageSolver
from jaxmsp.stages.stages import Stages, open_context
from jaxmsp.training.result import Progress

OUTCOMES_PER_STATE = 64  # as in a backward pass, a state's outcomes stand together
CHECKED = 64  # lanes of a measurement that HiGHS solves again


@dataclass(frozen=True)
class Measurement:
    backend: str
    batch: int
    lps_per_second: float  # compilation aside
    error: float  # the largest, against HiGHS, relative to max(1, |value|)
    fallback_share: float


@dataclass(frozen=True)
class Pace:
    """Of whole iterations of SDDP, compilation aside."""

    backend: str
    iterations: int
    seconds_per_iteration: float
    lps_per_second: float
    fallback_share: float


def time_iterations(model: Model, backend: Backend, seconds: float, samples: Samples | None, seed: int) -> Pace:
    """Train for about so long. The first iteration is not timed, since it sets everything up."""
    marks: list[tuple[float, int]] = []  # the clock and the LPs solved, after each iteration

    def has_run_enough(progress: Progress) -> bool:
        marks.append((time.perf_counter() - COMPILER.seconds, progress.lp_solves))
        return marks[-1][0] - marks[0][0] >= seconds

    start = time.perf_counter() - COMPILER.seconds
    result = solve(model, SDDP(), backend=backend, samples=samples, seed=seed, stop=has_run_enough)
    total = sum(result.lp_solves.values())
    if len(marks) < 2:  # the model was solved at once
        marks = [(start, 0), (time.perf_counter() - COMPILER.seconds, total)]
    (began, before), (ended, after), timed = marks[0], marks[-1], len(marks) - 1
    return Pace(
        backend.name, timed, (ended - began) / timed, (after - before) / (ended - began), result.fallbacks / total
    )


class Specimen:
    """A stage from the middle of a model, with the cuts and the incoming states of a short training run."""

    def __init__(self, stages: Stages, seed: int = 0) -> None:
        problem, self._stages, self._rng = stages.problem, stages, np.random.default_rng(seed)
        trained = [n for n in np.argsort(problem.depths, kind="stable") if len(stages.costs_to_go[n].points)]
        if not trained:
            raise InputError("The model has no stage that follows another, so there is no batch to time.")
        before = trained[(len(trained) - 1) // 2]
        self.number = max(problem.nodes[before].successors.items(), key=lambda edge: edge[1])[0]
        self.node, self.family = problem.nodes[self.number], stages.solver(self.number).family
        self.cost_to_go, self._states = stages.costs_to_go[self.number], stages.costs_to_go[before].points.array

    def __str__(self) -> str:
        rows, columns, _, _ = self.family.shape
        return f"node {self.node.name}: {rows} rows, {columns - 1} columns, {len(self.cost_to_go.active())} cuts"

    @staticmethod
    def of(model: Model, iterations: int, samples: Samples | None = None, seed: int = 0) -> Specimen:
        policy = solve(model, SDDP(), iterations=iterations, samples=samples, seed=seed).policy
        assert policy is not None
        return Specimen(policy._stages, seed)

    def lanes(self, count: int) -> tuple[Floats, Floats]:
        """The states and values of fresh lanes. No state has been solved before, so no warm start knows its answer."""
        groups, states = -(-count // OUTCOMES_PER_STATE), self._states[len(self._states) // 2 :]
        first, second = states[self._rng.integers(len(states), size=(2, groups))]
        mixed = first + self._rng.random((groups, 1)) * (second - first)
        outcomes, group = self.node.noise.draw(self._rng, count), np.arange(count) // OUTCOMES_PER_STATE
        return mixed[group], self._stages.values(self.number, outcomes[np.lexsort((outcomes.sum(axis=1), group))])

    def solver(self, backend: Backend, gap: float = 1e-4) -> StageSolver:
        return StageSolver(self.family, [self.node], [self.cost_to_go], open_context(backend, gap))

    def measure(self, backend: Backend, batch: int, seconds: float) -> Measurement:
        """Solve fresh batches for about so long, after one that compiles and warms up."""
        solver, members = self.solver(backend), np.zeros(batch, int)
        solver.bound(Batch(members, *self.lanes(batch)))
        solver.context.counts.clear()
        spent, batches = 0.0, 0
        while spent < seconds or not batches:
            states, values = self.lanes(batch)
            start = time.perf_counter() - COMPILER.seconds
            solved = solver.bound(Batch(members, states, values))
            spent, batches = spent + time.perf_counter() - COMPILER.seconds - start, batches + 1
        error, lanes = self._error(solved, states, values), batch * batches
        return Measurement(backend.name, batch, lanes / spent, error, solver.context.counts["fallback"] / lanes)

    def _error(self, solved: Solved, states: Floats, values: Floats) -> float:
        some = self._rng.permutation(len(states))[:CHECKED]
        true = self.solver(Backend("highs")).bound(Batch(np.zeros(len(some), int), states[some], values[some]))
        value = true.cost + true.cost_to_go
        errors = np.abs((solved.cost + solved.cost_to_go)[some] - value) / np.maximum(1, np.abs(value))
        return float(errors[true.feasible].max(initial=0))
