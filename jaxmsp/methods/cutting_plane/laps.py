"""Cycles with a slight discount. An iteration is one wide lap, so its cost does not grow with the horizon."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jaxmsp.cost_to_go.risk import Expectation
from jaxmsp.methods.cutting_plane.trainer import CuttingPlanes
from jaxmsp.passes.crowd import Crowd
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.layers import lap_discount
from jaxmsp.passes.line import Line, is_line
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.survey import FADED, longest_walk
from jaxmsp.passes.sweeps import Sweeps
from jaxmsp.policy.paths import LEAST_DISCOUNT
from jaxmsp.training.result import Progress
from jaxmsp.training.schedule import Schedule
from jaxmsp.training.stopping import NEAR, Stop
from jaxmsp.training.task import Task

SLIGHT_DISCOUNT = 0.8  # of a lap; below it sampled paths are short, and their cuts soon reach their height
SETTLED_LAPS = 4  # the fewest over which the bound must have stood still
PROOF_LAPS, PROOF_LANES = 32, 4_000_000  # until either is spent, one state goes on for a proof of the gap asked for
FUTILE_LAPS, FUTILE_BOXED_LAPS = 64, 1024  # after which a run ends if its bound creeps, with many more laps to go
LONG_PATHS, LONGEST_PASS = 2, 10_000  # of the pass that looks for costs which begin late, and its most steps
LONGEST_SIMULATION = 1000  # steps of a path, beyond which only a user's wish is worth the closing simulation


def takes_laps(passes: Passes) -> bool:
    """A lift needs a discount on every lap. A risk measure can take away one that is only a chance of leaving."""
    problem = passes.stages.problem
    if not problem.cycles or problem.has_integers or any(cuts.parts for cuts in passes.stages.costs_to_go):
        return False
    can_be_left = any(not np.isin(problem.weights[cycle].indices, cycle).all() for cycle in problem.cycles)
    is_neutral = all(isinstance(measure, Expectation) for measure in passes.risk)
    return (is_neutral or not can_be_left) and SLIGHT_DISCOUNT <= lap_discount(problem) < 1


class Laps(CuttingPlanes):
    """With one state the laps cover its whole range, and prove the policy's cost. With more they follow a crowd."""

    def __init__(self, task: Task, passes: Passes, cuts: CutGenerator, schedule: Schedule) -> None:
        super().__init__(task, passes, cuts, schedule)
        self._sweeps, self._discount = Sweeps(passes), lap_discount(self.problem)
        self._course = Line(self._sweeps) if is_line(self._sweeps) else Crowd(self._sweeps, self.rng)
        self.simulates_by_default = self._steps_until(LEAST_DISCOUNT) <= LONGEST_SIMULATION
        self._has_looked_far = False  # since the bound last moved

    def iterate(self) -> None:
        self.upper = np.inf
        self._course.lap()
        has_cut_again = self.unbounded.settle()
        self.update_bound()
        if not has_cut_again:
            self._prove()
        self.watch.adds_cuts = isinstance(self._course, Crowd) and not self._sweeps.is_creeping

    def _prove(self) -> None:
        """The proof goes by the worst state of each node, so a wide one says less than the gap's estimate does."""
        self.upper = self.at_the_root(self.first.cost + self.first.cost_to_go) + self._course.excess
        if not self.within(max(NEAR, self.task.gap)):
            self.upper = np.inf

    def stalled(self, history: Sequence[Progress]) -> Stop | None:
        if isinstance(self._course, Line) and len(history) < PROOF_LAPS and history[-1].lp_solves < PROOF_LANES:
            return None
        is_settled = self.watch.has_settled(history, SETTLED_LAPS)
        if is_settled and self.upper < np.inf:
            return Stop("converged", f"The bound has settled, and the policy is proven to lie within {NEAR:.0%} of it.")
        if self._creeps_for_ever(history):
            return Stop(
                "stopped",
                f"The bound still rises with every lap, and at this discount it needs about "
                f"{math.log(NEAR) / math.log(self._discount):,.0f} of them. The policy may be good already, since its "
                "decisions do not depend on that height. A lift needs states with bounds of their real size.",
            )
        had_looked_far, self._has_looked_far = self._has_looked_far, is_settled
        if is_settled and not had_looked_far and self._steps_until(FADED) > longest_walk(self.problem):
            # A store that drains slowly can hide its costs from many laps, and from a survey.
            self.long_pass(LONG_PATHS, min(self._steps_until(FADED), LONGEST_PASS))
            return None
        return self.watch.judge(history, self.lower, is_settled) if is_settled or self.watch.adds_cuts else None

    def _steps_until(self, weight: float) -> int:
        """After about so many, a path has only this weight left."""
        return math.ceil(len(self._sweeps.layers) * math.log(weight) / math.log(self._discount))

    def _creeps_for_ever(self, history: Sequence[Progress]) -> bool:
        """Whether the bound rises about as fast as it would have without any lift, and that is hopelessly slow."""
        halfway, now = history[len(history) // 2].objective, history[-1].objective
        laps = FUTILE_BOXED_LAPS if self._sweeps.is_boxed else FUTILE_LAPS
        if len(history) < laps or self._discount**laps < 0.5 or halfway is None or now is None:
            return False
        return abs(now - halfway) > NEAR * abs(now) and self._sweeps.is_creeping

    def notes(self) -> list[str]:
        notes = super().notes()
        if self.sampled and not (self.simulates_by_default or self.task.simulate):
            notes.append("The policy was not tried on fresh outcomes, since its paths are very long. --simulate does.")
        return notes

    def uses_future_bound(self) -> bool:
        """The first lap rests on it, though later ones may have dropped it."""
        return self.task.future_bound is not None

    def upper_is_outdated(self) -> bool:
        return False

    def finish(self, hurried: bool) -> None:
        """Every lap has settled what is reported."""
