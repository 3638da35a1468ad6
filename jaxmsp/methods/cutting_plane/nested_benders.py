"""Nested Benders decomposition: each pass takes the whole tree. On two stages it is the L-shaped method."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxmsp.methods.cutting_plane.trainer import CuttingPlanes
from jaxmsp.passes.whole_tree import WholeTree
from jaxmsp.training.result import Progress
from jaxmsp.training.stopping import STALLED, STUCK, UNPROVEN, Stop

ROUNDING_GAP = 1e-3  # the most that steep penalties can make of rounding errors


class NestedBenders(CuttingPlanes):
    """Algorithm 1 of Gangammanavar and Sen, with every path in place of the sample of line 4."""

    tree: WholeTree | None = None  # the last forward pass, until a cut outdates it
    exhausted = False  # whether a backward pass has changed nothing

    def iterate(self) -> None:
        if self.tree is None:
            self.solve_root()
            self.forward_pass()
        self.backward_pass()
        self.solve_root()
        self.forward_pass()

    def forward_pass(self) -> None:
        """Lines 5 to 10: follow the policy on every path. Its cost bounds the optimum from above."""
        self.tree = WholeTree(self.passes, self.branches, self.first)
        self.upper, self.magnitude = self.tree.value, self.tree.magnitude

    def backward_pass(self) -> None:
        """Lines 12 to 22: the cuts (7) at the states of the forward pass."""
        assert self.tree is not None
        changed = self.tree.add_cuts(self.cuts)
        self.tree, self.exhausted = None, not (self.unbounded.settle() or changed)

    def abandon(self) -> None:
        self.tree = None
        super().abandon()

    def own_stop(self, history: Sequence[Progress], patient: bool) -> Stop | None:
        is_near = np.isfinite([self.lower, self.upper]).all() and not self.apart(ROUNDING_GAP)
        if self.exhausted and is_near and not self.cuts.why_apart():
            return Stop("converged", "The cuts are exact on every path of the policy: the gap left is rounding error.")
        if self.exhausted:
            return Stop("stopped", f"Further cuts would change nothing, yet the gap is open. {UNPROVEN}")
        if patient:
            return None
        if len(history) >= STUCK.iterations and history[-1].objective is None:
            return Stop("stopped", f"After {len(history):,} iterations some stage is still unbounded under its cuts.")
        return self.stalled(history)

    def stalled(self, history: Sequence[Progress]) -> Stop | None:
        return STALLED(history) if self.cuts.why_apart() else STUCK(history)

    def upper_is_outdated(self) -> bool:
        return self.tree is None

    def notes(self) -> list[str]:
        notes = super().notes()
        if (reason := self.cuts.why_apart()) and not self.within(self.task.gap):
            notes.append(reason)
        elif self.exhausted and not self.within(self.task.gap):
            notes.append(
                "The bounds hold, and are as close as float64 lets the cuts bring them. Tighter limits on the largest "
                "variables, and smaller penalties, may bring them closer."
            )
        if self.upper_is_outdated() and np.isfinite(self.upper):
            notes.append("The run ended before its last policy was evaluated. The policy's bound is an earlier one's.")
        return notes

    def finish(self, hurried: bool) -> None:
        if self.tree is None and not hurried:
            if self.problem.has_integers or not self.problem.has_certain_start:  # `abandon` may have left it out
                self.solve_root()
            self.forward_pass()
