"""Deterministic bounds (Baucke, Downward and Zakeri, section 3.2): go where the two approximations differ most."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxmsp.cost_to_go.hull import Hull
from jaxmsp.methods.bounds.inner import Inner
from jaxmsp.methods.cutting_plane.trainer import CuttingPlanes, open_passes
from jaxmsp.model.program import Floats, Ints
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.forward import LONGEST_PATH
from jaxmsp.passes.trial_points import Lanes, TrialPoints
from jaxmsp.policy.following import move
from jaxmsp.policy.policy import Policy
from jaxmsp.training.result import Progress
from jaxmsp.training.stopping import Stop
from jaxmsp.training.task import Method, Task
from jaxmsp_kernels.core.tolerances import LARGEST_NUMBER
from jaxmsp_kernels.passes.steps import Branches

SETTLED = 0.1  # a path in a cycle ends where its discounted gap is less than this share of the root's
GROWTH, MOST_PATHS = 0.4, 256  # a point's value ages as later hulls improve, so a few wide passes beat many narrow
GOLDEN_RATIO = (1 + 5**0.5) / 2
STUCK = 200  # iterations in which neither bound moves


@dataclass(frozen=True, kw_only=True)
class Bounds(Method):
    """Proven bounds from both sides, by cuts below the cost-to-go and hulls above it (Baucke, Downward and Zakeri).

    Args:
        lipschitz: A limit on the slope of every cost-to-go in each state. Bounded states need none.
        paths: The paths of a pass. The paper follows one; by default their number grows with the points.

    Raises:
        InputError: A setting lies outside its range.
    """

    name: ClassVar[str] = "bounds"
    lipschitz: float | None = None
    paths: int | None = None

    def __post_init__(self) -> None:
        if self.paths is not None:
            self._require_count("paths", 1)

    def start(self, task: Task) -> GapGuided:
        return GapGuided(task, self)


class GapGuided(CuttingPlanes):
    def __init__(self, task: Task, settings: Bounds) -> None:
        cuts = CutGenerator()
        super().__init__(task, open_passes(task, cuts), cuts)
        self._settings, self._inner, self._started = settings, Inner(self.passes, settings.lipschitz), False
        self._points = 0  # that the passes so far have offered to a node

    def iterate(self) -> None:
        if not self._started:
            self._started = True
            self._inner.sweep()
            self.update_bound()
        self.unbounded.settle()
        for trial in reversed(self._forward()):
            self.cuts.add_cuts(self.passes, trial)
            self._inner.learn(trial)
        self._points += self._width()
        self._inner.check_lipschitz()
        self._inner.widen()
        self.update_bound()
        self.upper = min(self.upper, self._inner.at_root())

    def _forward(self) -> list[TrialPoints]:
        """Follow the policy of the cuts through the outcomes with the widest weighted gap (equation 3.13)."""
        fronts = self._widest(self.passes.root, np.ones(1), self.branches, self.first)
        for trial, discounts in fronts:
            if not self.problem.cycles or len(fronts) < LONGEST_PATH + len(self.problem.nodes):
                fronts += self._widest(trial, discounts, *self.passes.expand(trial))
        return [trial for trial, _ in fronts]

    def _widest(
        self, trial: TrialPoints, discounts: Floats, branches: Branches, lanes: Lanes
    ) -> list[tuple[TrialPoints, Floats]]:
        """Where the widest gaps among the trial points' branches lead, and the discount of getting there."""
        if not lanes.onward:
            return []
        upper = self._inner.lanes(trial, branches)
        gaps, onward = upper - lanes.bound, np.concatenate([own for own, _ in lanes.onward])
        discounts = (discounts * self.passes.cases.choices.mass[trial.nodes])[branches.parents]
        # A cut needs a bound from every branch, so until then the risk measure may give none of them a weight of 0.
        weights = self.passes.weighing.weights(trial, branches, np.where(np.isinf(gaps), np.inf, upper))
        weighted = weights * np.minimum(gaps, LARGEST_NUMBER)
        least = SETTLED * (self.upper - self.lower) if self.problem.cycles else 0.0
        if not np.isfinite(least):
            least = SETTLED * gaps.max() if np.isfinite(gaps.max()) else 0.0
        wide = np.zeros(len(gaps))
        wide[onward] = np.where(discounts * gaps > least, np.maximum(weighted, 0), 0)[onward]
        chosen = _spread(wide, branches, self._width())
        picks = [(after, own, np.flatnonzero(np.isin(own, chosen))) for own, after in lanes.onward]
        distinct = [(after.only(pick).distinct(), discounts[own[pick]]) for after, own, pick in picks if len(pick)]
        return [(after, reach[np.unique(places, return_index=True)[1]]) for (after, places), reach in distinct]

    def _width(self) -> int:
        return self._settings.paths or min(1 + int(GROWTH * self._points), MOST_PATHS)

    def own_stop(self, history: Sequence[Progress], patient: bool) -> Stop | None:
        before, now = history[max(len(history) - STUCK, 0)], history[-1]
        has_moved = (before.objective, before.policy_bound) != (now.objective, now.policy_bound)
        if patient or len(history) < STUCK or has_moved:
            return None
        reason = f"Neither bound moved in {STUCK} iterations, and the gap is not proven."
        if not np.isfinite(self.upper):
            reason += " For an upper bound, give the states bounds of their real size, or give --lipschitz."
        return Stop("converged", reason)

    def notes(self) -> list[str]:
        given = self._settings.lipschitz
        return (
            [f"The policy's bound assumes the Lipschitz constant {given:g}, which no cut contradicts."] if given else []
        )

    def finish(self, hurried: bool) -> None:
        """Report the first stage's decision that the policy makes."""
        if self.first_stage is None:
            return
        cases, case = self.passes.cases, self.branches.cases[0]
        nodes, hulls = cases.nodes[[case]], self.policy()._hulls
        made = move(self.stages, nodes, self.passes.root.states, cases.outcome(case)[None], True, hulls)
        self.first_stage = self.stages.named(nodes[0], made.decisions[0])

    def policy(self) -> Policy:
        """The upper bound is the cost of deciding by the hulls. The cuts may decide far worse where they are flat."""
        upper = self._inner.functions() if np.isfinite(self.upper) else None
        return Policy(self.task.given, self.stages.snapshot(), upper=upper)

    def resume(self, memory: dict[str, Any]) -> None:
        """Where there are no points, or they rest on another Lipschitz constant, the cuts' states are evaluated."""
        super().resume(memory)
        upper, self._started = memory.get("upper"), True
        if upper is None or upper.lipschitz not in (None, self._settings.lipschitz):
            self._inner.sweep([cost_to_go.points.array for cost_to_go in self.stages.costs_to_go])
        else:
            self._inner.hulls[:] = map(Hull.of, upper.tables)
            self._inner.sweep()
        self.solve_root()


def _spread(gaps: Floats, branches: Branches, count: int) -> Ints:
    """The branch with the widest gap, and evenly spaced others: each state gets a like share of them, and within a
    state each branch one in proportion to its gap."""
    if not gaps.any():
        return np.empty(0, int)
    totals = np.add.reduceat(gaps, branches.starts[:-1])[branches.parents]
    edges = np.cumsum(gaps / np.where(totals > 0, totals, 1))
    others = np.arange(count - 1)
    jitter = (others * GOLDEN_RATIO + 0.5) % 1  # no rhythm for the branches to fall in with
    uniforms = (others + jitter) / max(count - 1, 1)
    return np.append(np.searchsorted(edges, uniforms * edges[-1], side="right"), gaps.argmax())
