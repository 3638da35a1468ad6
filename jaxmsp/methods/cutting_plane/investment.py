"""SDDP for models that invest first: each pass starts from a first decision of its own, near the best one so far."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.methods.cutting_plane.drivers import Iteration
from jaxmsp.methods.cutting_plane.first_decision import FirstDecision
from jaxmsp.methods.cutting_plane.level_set import can_project
from jaxmsp.methods.cutting_plane.sampled import SampledMethod, SampledPasses
from jaxmsp.methods.cutting_plane.trainer import open_passes
from jaxmsp.model.capacities import capacities, decides_once
from jaxmsp.model.problem import Problem
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.rehearsal import rehearse
from jaxmsp.training.result import Progress
from jaxmsp.training.stopping import Stop
from jaxmsp.training.task import Task

MANY_CAPACITIES = 10
MOST_PASSES = 8  # that share the paths of an iteration
WIDTHS = 2, 8, 32, 128  # of the rehearsals. Narrow ones mend the most failures for the fewest LPs
FIRST_RETREAT = 1e-3  # the share of its cost that a decision which fails a rehearsal spends on a reserve; it doubles


def takes_level_steps(problem: Problem, settings: SampledMethod) -> bool:
    """Two stages have a trust region instead, since the cost of each of their decisions is known."""
    if settings.regularise is False or problem.ends_by_second_stage or problem.has_integers:
        return False
    is_possible = decides_once(problem) and can_project(problem) and settings.cuts != "multi"
    if settings.regularise and not is_possible:
        raise InputError(
            "Over many stages, regularise=True needs single cuts, and a first stage that is linear, not random, on no "
            "cycle, and of at most several hundred variables."
        )
    return is_possible and (bool(settings.regularise) or len(capacities(problem)) >= MANY_CAPACITIES)


class Investment(SampledPasses):
    """Outside a candidate's pass, the first decision is the incumbent. So that is what is evaluated and saved."""

    def __init__(self, task: Task, settings: SampledMethod) -> None:
        cuts = CutGenerator()
        passes = open_passes(task, cuts)
        # Each pass needs the cuts of the one before, so one team follows all the paths. Its candidate needs its own.
        schedule = replace(settings.schedule(passes), algorithm="level method", on_device=False, teams=1, smoothing=0.0)
        super().__init__(task, passes, cuts, schedule, settings)
        self._decision = FirstDecision(passes)
        self._paths = 0  # that the passes have followed
        self._is_rehearsed = False

    def iterate(self) -> None:
        self._is_rehearsed = False
        super().iterate()

    def _sampled_passes(self) -> Iteration:
        """Paths that shared a first decision would give it only one cut. The last pass is the incumbent's."""
        paths = self._schedule.paths(len(self.passes.fullest.points))
        count = min(max(paths, 2), MOST_PASSES)
        schedule, done = self._schedule.with_paths(max(paths // count, 1)), []
        self._paths += paths
        self._decision.hold_incumbent()
        for _ in range(count - 1):
            with self._decision.candidate():
                done.append(self._driver.iterate(schedule, self.rng))
        done.append(self._driver.iterate(schedule, self.rng))
        self._decision.hold_incumbent()
        return Iteration(done[-1].costs, sum(each.lanes for each in done), all(each.is_exact for each in done))

    def solve_root(self) -> None:
        self._decision.hold_incumbent()
        with self._decision.released():
            super().solve_root()
        self.branches, self.first, self.first_stage = self.passes.solve_root()

    def cut_on_tree(self) -> None:
        super().cut_on_tree()
        self.exhausted = self.exhausted and self._decision.is_least

    def stalled(self, history: Sequence[Progress]) -> Stop | None:
        if self.watch.has_settled(history) and self.watch.is_verdict_due(history):
            self._rehearse()
        return super().stalled(history)

    def finish(self, hurried: bool) -> None:
        if not hurried:
            self._rehearse()
        elif self._is_rehearsed:  # perhaps in part, after which the decision is not yet known
            self.solve_root()
        super().finish(hurried)

    def _rehearse(self) -> None:
        """Mend the policy before it is judged or handed over, with at most about as many LPs as the run has solved.

        The incumbent is the cheapest candidate, and so often one whose failures no pass has met yet.
        """
        can_fail = any(cost_to_go.origins for cost_to_go in self.stages.costs_to_go)
        if self._is_rehearsed or self.schedule.evaluates_tree or not can_fail:
            return
        self._is_rehearsed, most_lanes, share = True, 2 * self._lanes_solved, FIRST_RETREAT
        widths, rng = (
            [width for width in WIDTHS if 2 * width <= self._paths],
            np.random.default_rng([self.task.seed, self._paths]),
        )
        while widths and self._lanes_solved < most_lanes:
            for _ in rehearse(self.passes, widths[0], rng):
                if not self._decision.stands():
                    self._decision.retreat(share)
                    share *= 2
                    break
                if self._lanes_solved >= most_lanes:
                    break
            else:
                del widths[0]
        self.solve_root()

    @property
    def _lanes_solved(self) -> int:
        return sum(self.task.context.lp_solves.values())

    def memory(self) -> dict[str, Any]:
        incumbent = self._decision.incumbent
        return super().memory() | {"incumbent": [] if incumbent is None else incumbent.tolist()}

    def resume(self, memory: dict[str, Any]) -> None:
        super().resume(memory)
        self._decision.offer(np.array(memory.get("incumbent", []), float))
