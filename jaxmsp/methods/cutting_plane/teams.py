"""Teams of workers that pass paths on like a relay. Each owns a *stretch* of the stages, and all work at once.

In a round a team follows the paths that the team before has left at its border, and cuts along its own. Its cuts
at that border are taken once all have finished. So no team reads what another writes, and the result does not depend
on who was faster. A stage keeps one set of warm starts and duals, and only the cuts at a border come a round late.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from threading import Lock
from typing import NamedTuple

import numpy as np

from jaxmsp.backends.protocol import OFFERS
from jaxmsp.cost_to_go.cuts import feasibility_cuts_in
from jaxmsp.methods.cutting_plane.borders import Borders
from jaxmsp.methods.cutting_plane.drivers import HostDriver, Iteration
from jaxmsp.model.program import Floats
from jaxmsp.passes.forward import Course, ForwardStep, Front, follow_from
from jaxmsp.passes.stretch import StepCuts, StretchPasses
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.runtime.deadline import DeadlinePassed
from jaxmsp.runtime.turns import taking_turns
from jaxmsp.stages.verification import Verification
from jaxmsp.training.schedule import LARGE_STAGE, Schedule

COUNTS = ("pool", "bounded", "fallback", "inexact", "milp", *OFFERS)


class Baton(NamedTuple):
    """Paths at a border."""

    front: Front
    costs: Floats  # so far, of those that are no scouts
    scouts: int


class Report(NamedTuple):
    """What a team has done."""

    baton: Baton | None  # None if no path has come through
    cuts: list[StepCuts]
    lanes: int
    is_exact: bool
    was_cut_short: bool  # by the deadline
    counts: list[int]
    verification: Verification
    milps: Floats  # at each depth

    def packed(self) -> tuple[np.ndarray, ...]:
        """As arrays, which can go from host to host."""
        (trial, paths, discounts, depth), costs, scouts = self.baton or _NO_BATON
        numbers = np.array([depth, scouts, self.lanes, self.is_exact, self.was_cut_short, self.verification.checked])
        cuts = (part for step in self.cuts for part in (*step.trial, step.heights, step.slopes))
        return (
            numbers,
            np.array(self.counts),
            np.array(self.verification.max_error),
            self.milps,
            *trial,
            paths,
            discounts,
            costs,
            *cuts,
        )

    @staticmethod
    def unpack(arrays: tuple[np.ndarray, ...]) -> Report:
        numbers, counts, error, milps, nodes, states, paths, discounts, costs, *parts = arrays
        depth, scouts, lanes, is_exact, was_cut_short, checked = numbers.tolist()
        baton = Baton(Front(TrialPoints(nodes, states), paths, discounts, depth), costs, scouts) if depth else None
        cuts = [StepCuts(TrialPoints(*parts[at : at + 2]), *parts[at + 2 : at + 4]) for at in range(0, len(parts), 4)]
        verification = Verification(checked, float(error))
        return Report(baton, cuts, lanes, bool(is_exact), bool(was_cut_short), counts.tolist(), verification, milps)


_NO_BATON = Baton(Front(TrialPoints(np.empty(0, int), np.empty(0)), np.empty(0, int), np.empty(0), 0), np.empty(0), 0)


class Team:
    """It has solvers of its own, on the trainer's cuts."""

    def __init__(self, lead: HostDriver, teams: int, stretch: range) -> None:
        stages = lead.passes.stages
        self._context = replace(stages.context, counts=Counter(), crew=stages.context.crew.team(teams))
        self._passes = StretchPasses(lead.passes, stages.twin(stages.costs_to_go, self._context), stretch)
        self._driver = HostDriver(self._passes, lead.cuts.twin(), lead.sampling, self._after_step)
        self._is_last = stretch.stop == len(stages.solvers)
        self._milps = np.zeros(len(stages.solvers))  # of this round
        self._steps: list[ForwardStep] = []  # at which it has yet to cut

    def work(self, baton: Baton, course: Course, schedule: Schedule | None, rng: np.random.Generator) -> Report:
        """Without a schedule it only follows the paths. Otherwise it cuts as late as it can, to let the next team's
        cuts arrive: along the paths of the round before, unless it is the last team."""
        context, self._passes.made = self._context, []
        context.counts.clear()
        self._milps = np.zeros(len(self._milps))
        if context.verifier:
            context.verifier.summary = Verification(0, 0.0)
        onward, lanes, is_exact, was_cut_short = None, 0, True, False
        try:
            if self._is_last:
                onward = self._follow(baton, course, rng)
            if schedule:
                lanes, is_exact = self._driver.backward(self._steps, schedule, rng)
            if not self._is_last:
                onward = self._follow(baton, course, rng)
        except DeadlinePassed:  # the other hosts still need the cuts that it has added
            was_cut_short = True
        verification = context.verifier.summary if context.verifier else Verification(0, 0.0)
        counts = [context.counts[name] for name in COUNTS]
        return Report(onward, self._passes.made, lanes, is_exact, was_cut_short, counts, verification, self._milps)

    def own(self, stretch: range) -> None:
        """Take other stages, and give up the paths through the present ones."""
        self._passes.depths, self._steps = stretch, []

    def has_added(self, trial: TrialPoints) -> bool:
        """Whether the cuts that it has reported at these points are among this host's already."""
        return self._passes.owns(trial)

    def _follow(self, baton: Baton, course: Course, rng: np.random.Generator) -> Baton | None:
        course = course._replace(paths=len(baton.costs) + baton.scouts, scouts=baton.scouts)  # as they set out
        trace = follow_from(self._passes, baton.front, course, rng, horizon=self._passes.depths[-1])
        self._steps = trace.steps
        self._book_milps(self._passes.depths)
        fronts = [baton.front] if self._is_last else trace.left
        return Baton(fronts[0], baton.costs + trace.costs, baton.scouts) if fronts else None

    def _after_step(self, trial: TrialPoints) -> None:
        self._book_milps([self._passes.stages.problem.depths[trial.nodes[0]] + 1])

    def _book_milps(self, depths: Sequence[int]) -> None:
        """Share those since the last call among these depths."""
        if so_far := self._context.counts["milp"]:
            self._milps[depths] += (so_far - self._milps.sum()) / len(depths)


class Teams:
    """The `lead` iterates by itself while it has stages to bound, backends to choose or states to cut off."""

    def __init__(self, lead: HostDriver, count: int) -> None:
        self._lead, self._passes, self._context = lead, lead.passes, lead.passes.stages.context
        self._count, self._borders = count, Borders(self._passes, count)
        self._teams: dict[int, Team] = {}  # those that run on this host
        self._batons: list[Baton] = []  # for each team but the first
        self._has_failed = False
        self._turn = Lock() if self._passes.stages.most_rows <= LARGE_STAGE else None  # large arrays need no turns

    def iterate(self, schedule: Schedule, rng: np.random.Generator) -> Iteration:
        """One round. A relay that has just started takes as many as the last team's cuts need to reach the first
        stage, or its bound would stand still and look settled."""
        rounds = 1 if self._batons else self._count
        if self._borders.review():
            self._batons = []
            for number, team in self._teams.items():
                team.own(self._borders.stretches[number])
        rng = np.random.default_rng(rng.integers(2**63))  # one draw for any rounds, so a resumed run keeps its stream
        if self._has_failed or not self._are_stages_ready() or not (self._batons or self._start(schedule, rng)):
            return self._iterate_alone(schedule, rng)
        reports: list[Report] = []
        for _ in range(rounds):
            course = self._lead.sampling.course(self._passes, schedule)
            latest = self._run(dict(enumerate([self._new_baton(course), *self._batons])), course, schedule, rng)
            *self._batons, arrived = [report.baton or _NO_BATON for report in latest]
            self._has_failed |= any(report.baton is None for report in latest)
            self._borders.note(np.sum([report.milps for report in latest], axis=0))
            reports += latest
            if self._has_failed:
                break
        lanes, is_exact = sum(report.lanes for report in reports), all(report.is_exact for report in reports)
        return Iteration(arrived.costs, lanes, is_exact)

    def _start(self, schedule: Schedule, rng: np.random.Generator) -> bool:
        """Hand some paths from team to team, so that each has a baton. Did they come through?"""
        course = self._lead.sampling.course(self._passes, schedule)
        batons = [self._new_baton(course)]
        for team in range(self._count - 1):
            (report,) = self._run({team: batons[-1]}, course, None, rng)
            if report.baton is None:
                return False
            batons.append(report.baton)
        self._batons = batons[1:]
        return True

    def _new_baton(self, course: Course) -> Baton:
        return Baton(Front.at(self._passes.root, course.paths), np.zeros(course.paths - course.scouts), course.scouts)

    def _are_stages_ready(self) -> bool:
        stages = self._passes.stages
        return stages.has_chosen_backends and all(cost_to_go.bounded for cost_to_go in stages.costs_to_go)

    def _iterate_alone(self, schedule: Schedule, rng: np.random.Generator) -> Iteration:
        """One pass of the lead's carries a feasibility cut back through all stages."""
        costs_to_go, self._batons = self._passes.stages.costs_to_go, []
        before = feasibility_cuts_in(costs_to_go)
        done = self._lead.iterate(schedule, rng)
        self._has_failed = feasibility_cuts_in(costs_to_go) > before
        return done

    def _run(
        self, batons: dict[int, Baton], course: Course, schedule: Schedule | None, rng: np.random.Generator
    ) -> list[Report]:
        """Let these teams work, and take the cuts that this host lacks."""
        context, teams, seeds = self._context, list(batons), rng.integers(2**63, size=len(batons))

        def work(job: int) -> tuple[np.ndarray, ...]:
            team, baton = teams[job], batons[teams[job]]
            if team not in self._teams:
                self._teams[team] = Team(self._lead, self._count, self._borders.stretches[team])
            with taking_turns(self._turn):
                return self._teams[team].work(baton, course, schedule, np.random.default_rng(seeds[job])).packed()

        reports = list(map(Report.unpack, context.crew.run(work, teams, context.deadline)))
        failures = []
        for team, report in zip(teams, reports):
            context.counts.update(dict(zip(COUNTS, report.counts)))
            if context.verifier:
                context.verifier.include(report.verification)
            for trial, heights, slopes in report.cuts:
                if not (team in self._teams and self._teams[team].has_added(trial)):
                    self._passes.add(trial, heights, slopes)
                if (has_failed := ~(heights > -np.inf)).any():
                    failures.append(trial.only(has_failed))
        if any(report.was_cut_short for report in reports):
            raise DeadlinePassed
        for trial in sorted(failures, key=lambda trial: -self._passes.stages.problem.depths[trial.nodes[0]]):
            self._lead.cuts.add_cuts(self._passes, trial)
        self._has_failed = bool(failures)
        return reports
