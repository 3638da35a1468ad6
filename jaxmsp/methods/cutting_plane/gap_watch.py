"""When a run surveys its policy, on how many paths, and what the default stop makes of the gap.

Work is counted in *paths*: the lanes that a survey solves for one. No clock is read, so a seed repeats a run.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.forward import follow
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.survey import FADED, FEWEST_GROUPS, Survey, longest_walk
from jaxmsp.policy.estimate import Estimate
from jaxmsp.summaries import rounded
from jaxmsp.training.result import Progress
from jaxmsp.training.schedule import LARGE_STAGE
from jaxmsp.training.stopping import NEAR, NEAR_ZERO, STALLED, Stalling, Stop, judged_size
from jaxmsp.training.task import Task

CALL_LANES = 40  # what a stage of an iteration costs beside its lanes

# Under the default stop
GUIDING_PATHS, VERDICT_PATHS, MOST_PATHS = 32, 64, 1024  # of a survey on the way, of one that may end the run, of any
VERDICT_LANES = 1024  # a verdict solves at least so many at each step, so few outcomes get more paths
VERDICT_SHARE = 0.1  # of the run's work
SHARP = NEAR / 4  # a wider interval shows rare large residuals, of which few paths may have missed the most
PAUSE, SHORT_PAUSE = 16, 3  # the work from one survey to the next, in multiples of its own
RESTING = Stalling(iterations=5)  # while the gap is wide, this shortens the pause: sampled paths are missing something
PATIENCE, PROGRESS = 4, 0.8  # a run gives up if its work has grown so many times, and its gap is not below this share

# Under a rule of the user's
SPARE_SHARE = 0.02  # of the work, for the surveys on the way; and as much for the last one
SPARE_LANES = 500  # so many more lanes of small stages cost nothing worth counting
FEWEST_PLAIN_PATHS = 8

INFEASIBLE_POLICY = (
    "The policy is infeasible on some paths, so it has no cost and no gap. Train it for longer, or add a slack "
    "variable with a penalty. The model itself may be infeasible."
)


class GapWatch:
    def __init__(self, task: Task, passes: Passes, cuts: CutGenerator) -> None:
        self._task, self._passes, self._cuts = task, passes, cuts
        self.adds_cuts = True  # at the states where a survey has found a gap
        self.estimate: Estimate | None = None  # the latest
        self._caveat: str | None = None  # what its reader must know, or why there is none
        self._final_paths = 0.0  # the work that went into it, if it is of the final policy
        self._magnitude = 0.0
        self._work = self._surveyed_at = self._next_verdict = 0.0
        self._misses: list[tuple[float, float]] = []  # the work and the `_reach` at each verdict that went on

    def has_settled(self, history: Sequence[Progress], iterations: int = STALLED.iterations) -> bool:
        """`Stalling()`, in a form that also suits an optimum near 0."""
        span = max(iterations, len(history) // 4)
        before, now = history[-1 - span].objective if span < len(history) else None, history[-1].objective
        return before is not None and now is not None and abs(now - before) <= STALLED.tolerance * self._size(now)

    def is_near(self, bound: float) -> bool:
        """Whether the whole interval of the latest gap is small enough for the default stop."""
        return self._reach <= NEAR * self._size(bound)

    def is_verdict_due(self, history: Sequence[Progress]) -> bool:
        """Whether the next survey of a settled bound may end the run."""
        self._count_work(history)
        return self._work >= self._next_verdict

    def judge(self, history: Sequence[Progress], bound: float, is_settled: bool) -> Stop | None:
        """The default stop. Until it speaks, a survey now and then leads a backward pass to where the gap is."""
        self._count_work(history)
        if bound == -np.inf:
            return None
        if is_settled and self.is_verdict_due(history):
            return self._verdict(bound)
        is_missing_something = self._reach > NEAR / 2 * self._size(bound) and RESTING(history)
        self._guide(bound, SHORT_PAUSE if is_missing_something else PAUSE)
        return None

    def glance(self, history: Sequence[Progress], bound: float) -> None:
        """Under a rule of the user's: survey whenever that and its cuts take only a small share of the work."""
        self._count_work(history)
        if bound > -np.inf:
            self._guide(bound, 2 / SPARE_SHARE)

    def close(self, history: Sequence[Progress], bound: float, effort: float) -> None:
        """Estimate the gap of the final policy, with this share of the work that can be spared for it."""
        self._count_work(history)
        stages = self._passes.stages
        spare_lanes = SPARE_LANES if all(solver.basis_size <= LARGE_STAGE for solver in stages.solvers) else 0
        paths = effort * min(SPARE_SHARE * self._work + spare_lanes / self._path_lanes, MOST_PATHS)
        is_plain = paths < FEWEST_GROUPS and self._task.risk_neutral and not stages.problem.cycles
        paths = max(paths, FEWEST_PLAIN_PATHS / self._degree if is_plain else FEWEST_GROUPS)
        if paths < 2 * self._final_paths:
            return
        if is_plain:
            self._simulate(bound, max(int(paths * self._degree / 2), FEWEST_PLAIN_PATHS))  # their lanes share less
        else:
            self._survey(bound, int(paths))
        self._final_paths = paths

    def notes(self) -> list[str]:
        notes = [self._caveat] if self._caveat else []
        if not self._final_paths:
            what = "The gap's estimate is an earlier policy's." if self.estimate else "So its gap has no estimate."
            notes.append(f"The run ended before its last policy was surveyed. {what}")
        return notes

    def _guide(self, bound: float, pause: float) -> None:
        """Not in a cycle: each of a survey's hundreds of steps would cut at the same nodes."""
        if self._work - self._surveyed_at >= pause * GUIDING_PATHS and not self._passes.stages.problem.cycles:
            self._learn_from(self._survey(bound, GUIDING_PATHS))

    def _verdict(self, bound: float) -> Stop | None:
        wanted = max(VERDICT_PATHS, VERDICT_LANES / max(self._degree, 2), VERDICT_SHARE * self._work)
        if self.estimate and self.estimate.mean <= NEAR * self._size(bound):  # only the interval may be too wide
            wanted *= 2 ** len(self._misses)
        paths = int(min(wanted, MOST_PATHS))
        survey = self._survey(bound, paths)
        is_rough = self.estimate and self.estimate.half_width > SHARP * self._size(bound)
        if self.is_near(bound) and is_rough and paths < MOST_PATHS:
            paths, survey = MOST_PATHS, self._survey(bound, MOST_PATHS)
        if self.is_near(bound):
            stop = Stop("converged", f"The bound has settled, and {self._in_words(bound)}. That is no proof.")
        elif reason := self._why_hopeless(bound):
            stop = Stop("stopped", f"The bound has settled, but {self._in_words(bound)}. {reason}")
        else:
            self._misses.append((self._work, self._reach))
            self._next_verdict = self._work + SHORT_PAUSE * paths
            self._learn_from(survey)
            return None
        self._final_paths = MOST_PATHS
        return stop

    def _why_hopeless(self, bound: float) -> str | None:
        is_surely_far = self.estimate and self.estimate.mean - self.estimate.half_width > NEAR * self._size(bound)
        if is_surely_far and self._cuts.why_apart():
            return "These cuts may never close that gap, so the run has not converged."
        earlier = [reach for work, reach in self._misses if PATIENCE * work <= self._work]
        since = [reach for _, reach in self._misses[len(earlier) :]]
        if earlier and min([self._reach, *since]) >= PROGRESS * min(earlier):
            return (
                f"It has hardly improved while the work grew {PATIENCE} times, so the run has not converged. "
                "Give --iterations or --time-limit to train on."
            )
        return None

    def _in_words(self, bound: float) -> str:
        if self.estimate is None:
            return "the policy's cost is not finite"
        gap, size = self.estimate, self._size(bound)
        if abs(bound) < size:
            unit = f"of it, which is judged by {NEAR_ZERO:.0%} of the costs that cancel in an objective so near 0"
            return f"the policy's cost is estimated to lie within {rounded(self._reach, 3)} {unit}"
        return f"the policy's gap is estimated at {gap.mean / size:.2%} ± {gap.half_width / size:.2%} of it"

    def _survey(self, bound: float, paths: int) -> Survey:
        survey = Survey(self._passes, bound, paths, self._fresh_rng(paths))
        self.estimate, self._surveyed_at = survey.gap, self._work
        self._magnitude, self._caveat = survey.magnitude or self._magnitude, None
        if survey.failed:
            self._caveat = INFEASIBLE_POLICY
        elif survey.gap is None:
            self._caveat = "Paths through a cycle lose no weight, so the gap has no estimate."
        elif survey.weight_beyond > FADED:
            self._caveat = (
                f"The gap's estimate follows a cycle for {longest_walk(self._passes.stages.problem):,} steps. It takes "
                f"what comes later, with a weight of {survey.weight_beyond:.2g}, to be like the second half of those."
            )
        return survey

    def _simulate(self, bound: float, paths: int) -> None:
        costs = follow(self._passes, paths, self._fresh_rng(paths)).costs
        self.estimate, self._caveat = None, INFEASIBLE_POLICY
        if np.isfinite(costs).all():
            plain = Estimate.of(costs - bound)
            self.estimate = replace(plain, mean=max(plain.mean, 0.0))
            self._caveat = (
                "The run was too short to spare the LPs of a sharp estimate of its gap. This one is from the costs "
                f"of {paths:,} paths, and may miss rare outcomes."
            )

    def _learn_from(self, survey: Survey) -> None:
        if self.adds_cuts:
            survey.add_cuts(self._cuts)

    def _fresh_rng(self, paths: int) -> np.random.Generator:
        """Its draws are new to the cuts, also after a run is resumed with the same seed."""
        cuts = sum(len(cost_to_go.rows) for cost_to_go in self._passes.stages.costs_to_go)
        return np.random.default_rng([self._task.seed, 3, cuts, int(self._work), paths])

    def _count_work(self, history: Sequence[Progress]) -> None:
        if history:
            latest = history[-1]
            lanes = latest.lp_solves - latest.lanes_bounded
            self._work = lanes / self._path_lanes + latest.iteration * CALL_LANES / self._degree

    def _size(self, bound: float) -> float:
        return judged_size(bound, self._magnitude, self._passes.stages.cost_unit)

    @property
    def _reach(self) -> float:
        """The upper end of the gap's interval."""
        return self.estimate.mean + self.estimate.half_width if self.estimate else np.inf

    @cached_property
    def _degree(self) -> float:
        """The usual number of branches after a node."""
        degrees = self._passes.cases.degrees
        return float(degrees[degrees > 0].mean())

    @cached_property
    def _path_lanes(self) -> float:
        problem = self._passes.stages.problem
        steps = longest_walk(problem)
        if problem.cycles:
            mass = self._passes.cases.choices.mass[np.concatenate(problem.cycles)]
            steps = min(steps, len(problem.nodes) + np.log(FADED) / min(np.log(mass).mean(), -1 / steps))
        return float(self._degree * steps)
