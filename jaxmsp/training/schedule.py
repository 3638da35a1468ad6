"""How a run of cutting planes spends its work. No choice affects the validity of a cut, and none reads a clock."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp_kernels.passes.steps import IN_FULL, Branches, Budget

LARGE_STAGE = 40  # rows after presolve, from which a lane costs far more than the stored dual that could bound it
MOST_FIRST_OUTCOMES = 16
FUTILE_WEIGHT = 10  # cuts, for which one counts that was no higher than the known ones
PIVOTS_DOUBLE = 300  # so much progress
FIRST_GAP, GAP_NARROWS = 3e-3, 150  # for a backend that does not pivot: a tenth as wide after so much progress


def progress(cost_to_go: Cuts) -> int:
    """How far a node has come, in cuts.

    While rough cuts keep rising above the known ones, more of them gain more than exact ones would. One that does not
    rise shows that little is left to gain but exactness, so a node with few states gets there much sooner.
    """
    return len(cost_to_go.points) + FUTILE_WEIGHT * cost_to_go.futile


@dataclass(frozen=True)
class Schedule:
    """What was chosen for a run, from the model and the hardware.

    Attributes:
        algorithm: "sampled" follows random paths, "whole tree" all of them, and "trust region" also holds the first
            decision in a box. "laps" go round a cycle with many states at once. "level method" follows random paths
            from first decisions that stay near the best one.
        cuts: "single" for one averaged cut at a state, or "multi" for one for each outcome.
        backends: Those that were chosen for the stages.
        evaluates_tree: Whether the tree is small enough to follow the policy on every path, which proves its cost.
        on_device: Whether a pass is one compiled program.
        workers: How many share the work.
        teams: Into how many teams they are split, each of which owns a stretch of the stages.
        first_paths: The paths of a forward pass while there are no cuts.
        cuts_for_a_path: A pass gets one more path for so many cuts at a node.
        most_paths: The limit of that.
        exact_from: The progress of a node, in cuts, from which every outcome is solved in full. Until then their share
            grows. A cut that did not rise above the known ones counts for 10.
        first_share: The share of the outcomes that is solved at first, up to 16 of them.
        fewest_outcomes: The least number that is solved.
        first_pivots: The pivots after which a bound will do at first, or None if each LP is solved to its end.
        smoothing: The share of the way that most trial states move towards earlier ones near them, until then.
        path_step: More paths than this are rounded up to a multiple of it, so that no worker waits for another's.
    """

    algorithm: Literal["sampled", "whole tree", "trust region", "laps", "level method"]
    cuts: Literal["single", "multi"]
    backends: tuple[str, ...]
    evaluates_tree: bool
    on_device: bool
    workers: int
    teams: int
    first_paths: int
    cuts_for_a_path: int
    most_paths: int
    exact_from: int
    first_share: float
    fewest_outcomes: int
    first_pivots: float | None
    smoothing: float = 0.0
    path_step: int = 1

    def exact(self) -> Schedule:
        """The same with every outcome solved in full."""
        return replace(self, exact_from=0)

    def with_paths(self, paths: int | None) -> Schedule:
        """With so many paths in every pass, if a number is given."""
        return self if paths is None else replace(self, first_paths=paths, most_paths=paths)

    def paths(self, cuts: int) -> int:
        """Early cuts are crude, and many from one pass mostly repeat each other."""
        wanted = self.first_paths + cuts // self.cuts_for_a_path
        return min(wanted + -wanted % min(self.path_step, wanted), self.most_paths)

    def explores(self, progress: int) -> bool:
        """Whether the forward pass may save the pivots that break ties as the policy does."""
        return self.first_pivots is not None and progress < self.exact_from

    def pull(self, progress: int) -> float:
        """The smoothing at nodes that have come so far."""
        return self.smoothing if progress < self.exact_from else 0.0

    def budget(self, progress: int, branches: Branches, rng: np.random.Generator, are_last: bool) -> Budget:
        """For a step at nodes that have come so far: an evenly spread share of the branches, and their pivots.

        Branches that `are_last` start with the fewest, since no new cut ever outdates their stored duals.
        """
        outcomes = branches.starts[1]
        wanted = 0 if are_last else self.first_share * outcomes
        at_first = min(max(wanted, self.fewest_outcomes), MOST_FIRST_OUTCOMES) / outcomes
        if progress >= self.exact_from or at_first > 0.5:  # beyond a half, stored duals save less than they cost
            return IN_FULL
        share = max(progress / self.exact_from / 2, at_first)
        turns = share * np.arange(len(branches.cases)) + rng.random(len(branches.starts) - 1)[branches.parents]
        chosen = turns - np.floor(turns) < share
        if self.first_pivots is None:
            return Budget(chosen)
        pivots = np.ceil(self.first_pivots * 2 ** (progress / PIVOTS_DOUBLE))
        return Budget(chosen, pivots, FIRST_GAP / 10 ** (progress // GAP_NARROWS))
