"""Teams of workers that follow their own paths, and exchange only cuts.

Each team iterates on its own copy of the cuts, with its own warm starts and duals. The trainer then takes
the new cuts in the order of the teams, so the result does not depend on who was faster.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmsp.backends.protocol import OFFERS
from jaxmsp.cost_to_go.working_copy import WorkingCopy
from jaxmsp.methods.cutting_plane.drivers import Driver, Iteration
from jaxmsp.model.program import Floats
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.stages.verification import Verification
from jaxmsp.training.schedule import Schedule

COUNTS = ("pool", "bounded", "fallback", "inexact", *OFFERS)


class Report(NamedTuple):
    """What a team has found. It holds arrays alone, so that it can go from host to host."""

    nodes: np.ndarray  # of each cut
    cuts: Floats  # the rows of `WorkingCopy.offered`, one after another
    costs: Floats
    work: np.ndarray  # the iteration's lanes, whether it was exact, and whether a lane was unbounded
    counts: np.ndarray
    verification: Floats


class Team:
    def __init__(self, lead: Passes, teams: int, make_driver: Callable[[Passes], Driver]) -> None:
        originals, context = lead.stages.costs_to_go, lead.stages.context
        self._copies = {
            node: WorkingCopy(originals[node]) for node in np.flatnonzero(lead.cases.degrees[:-1] > 0).tolist()
        }
        self._context = replace(context, counts=Counter(), crew=context.crew.team(teams))
        costs_to_go = [self._copies.get(node, original) for node, original in enumerate(originals)]
        self._passes = lead.twin(lead.stages.twin(costs_to_go, self._context))
        self._driver = make_driver(self._passes)

    def iterate(self, schedule: Schedule, rng: np.random.Generator) -> Report:
        context, boxes = self._context, self._passes.boxes
        context.counts.clear()
        if context.verifier:
            context.verifier.summary = Verification(0, 0.0)
        for copy in self._copies.values():
            copy.catch_up()
        done = self._driver.iterate(schedule, rng)
        offered = [(node, cuts) for node, copy in self._copies.items() for cuts in copy.offered]
        boxed = [boxes.take(node) for node in boxes.waiting()]
        verification = context.verifier.summary if context.verifier else Verification(0, 0.0)
        return Report(
            nodes=np.array([node for node, cuts in offered for _ in cuts], int),
            cuts=np.concatenate([np.empty(0), *(cuts.ravel() for _, cuts in offered)]),
            costs=done.costs,
            work=np.array([done.lanes, done.is_exact, bool(boxed)]),
            counts=np.array([context.counts[name] for name in COUNTS]),
            verification=np.array([verification.checked, verification.max_error]),
        )


class Teams:
    """A team is made on the host that runs it, when it first iterates."""

    def __init__(self, lead: Passes, count: int, make_driver: Callable[[Passes], Driver]) -> None:
        self._lead, self._count, self._make_driver = lead, count, make_driver
        self._teams: dict[int, Team] = {}
        self._met_unbounded = False

    def can_iterate(self) -> bool:
        """The trainer iterates by itself while it has stages to bound, or backends to choose."""
        stages, met_unbounded = self._lead.stages, self._met_unbounded
        self._met_unbounded = False
        reached = np.flatnonzero(stages.problem.depths >= 0).tolist()
        is_bounded = all(stages.costs_to_go[node].bounded for node in reached) and not met_unbounded
        return is_bounded and stages.has_chosen_backends

    def iterate(self, schedule: Schedule, rng: np.random.Generator) -> Iteration:
        context, seeds = self._lead.stages.context, rng.integers(2**63, size=self._count)

        def work(team: int) -> Report:
            if team not in self._teams:
                self._teams[team] = Team(self._lead, self._count, self._make_driver)
            return self._teams[team].iterate(schedule, np.random.default_rng(seeds[team]))

        reports = [Report(*arrays) for arrays in context.crew.run(work, range(self._count), context.deadline)]
        for report in reports:
            context.counts.update(dict(zip(COUNTS, report.counts.tolist())))
            if context.verifier:
                context.verifier.include(Verification(int(report.verification[0]), float(report.verification[1])))
        self._take_cuts(
            np.concatenate([each.nodes for each in reports]), np.concatenate([each.cuts for each in reports])
        )
        lanes, exact, unbounded = np.sum([report.work for report in reports], axis=0).tolist()
        self._met_unbounded = unbounded > 0
        return Iteration(np.concatenate([report.costs for report in reports]), lanes, exact == self._count)

    def _take_cuts(self, nodes: np.ndarray, numbers: Floats) -> None:
        stages, failures = self._lead.stages, []
        widths = np.array([1 + 2 * stages.costs_to_go[node].states for node in nodes.tolist()], int)
        starts = np.cumsum(widths) - widths
        for node, own in TrialPoints(nodes, numbers).by_node().items():
            rows = numbers[starts[own, None] + np.arange(widths[own[0]])]
            heights, (points, slopes) = rows[:, 0], np.hsplit(rows[:, 1:], 2)
            is_cut = heights > -np.inf
            if is_cut.any():
                stages.costs_to_go[node].add(points[is_cut], heights[is_cut], slopes[is_cut])
            if not is_cut.all():
                failures.append(TrialPoints(nodes[own[~is_cut]], points[~is_cut]))
        for trial in sorted(failures, key=lambda trial: -stages.problem.depths[trial.nodes[0]]):
            CutGenerator().add_cuts(self._lead, trial.distinct()[0])
