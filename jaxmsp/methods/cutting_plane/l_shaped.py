"""The L-shaped method in a box around the best first-stage decision so far (after Linderoth and Wright, 2003).

With many states, plain cutting planes jump between far corners for thousands of iterations.
"""

from __future__ import annotations

import numpy as np

from jaxmsp.methods.cutting_plane.trainer import CuttingPlanes
from jaxmsp.model.program import Floats
from jaxmsp.passes.whole_tree import WholeTree
from jaxmsp_kernels.core.tolerances import NO_PROGRESS, WIDEST_TRUST_REGION

FIRST_RADIUS = 0.1  # of the first decision's largest entry, scaled
PATIENCE = 3  # steps that lose, after which the box shrinks
ENOUGH, GOOD = 1e-4, 0.5  # shares of the predicted gain that move the box, and that widen it
BOUND_EVERY = 10  # iterations, while the trust region is far from done


class TrustRegion(CuttingPlanes):
    """`upper` is the cost of the incumbent, which is the centre of the box."""

    _incumbent: Floats | None = None
    _predicted_gain = np.inf  # of the last step, by the cuts
    _box_changed = False  # whether the last step moved or widened the box
    _radius, _last_radius = 0.0, 0.0  # of the next step and of the last
    _poor_steps, _iterations = 0, 0

    def iterate(self) -> None:
        if self.tree is None:
            self.solve_root()
            self.follow_tree()
        self.cut_on_tree()
        if self.exhausted and self._incumbent is not None and not self._box_changed:
            self._widen()  # the lanes' own errors may hide all that a narrow box has to gain
        if self._box_changed:
            self.exhausted = False
        # The lower bound costs a solve outside the box. It cannot close the gap while the box alone promises more.
        self._iterations += 1
        if self._iterations % BOUND_EVERY == 1 or not self._predicted_gain > 10 * self.task.gap * abs(self.upper):
            self.update_bound()
        self.follow_tree()

    def follow_tree(self) -> None:
        """Solve the master problem in the box, evaluate its candidate, and move the box."""
        family = self.stages.solver(self.passes.cases.nodes[self.branches.cases[0]]).family
        units = family.scaling.columns[family.outgoing]
        if self._incumbent is None:
            self.update_bound()
        else:
            box = self._incumbent - self._radius * units, self._incumbent + self._radius * units
            self.branches, self.first, self.first_stage = self.passes.solve_root(box)
        self.tree = WholeTree(self.passes, self.branches, self.first)
        self.magnitude = self.tree.magnitude
        predicted = self.branches.weights[0] * (self.first.cost[0] + self.first.cost_to_go[0])
        self._test_incumbent(self.first.onward[0][1].states[0], predicted, self.tree.value, units)

    def _test_incumbent(self, candidate: Floats, predicted: float, value: float, units: Floats) -> None:
        """The `candidate`, which the cuts valued at `predicted`, costs `value`. `units` is the size of each state."""
        if self._incumbent is None:
            if np.isfinite(value):
                self._incumbent, self.upper, self._box_changed = candidate, value, True
                self._radius = FIRST_RADIUS * max(np.abs(candidate / units).max(), 1.0)
            return
        expected, gain = self.upper - predicted, self.upper - value
        self._predicted_gain, self._box_changed, self._last_radius = expected, False, self._radius
        if gain > 0 and gain >= ENOUGH * expected:
            at_edge = np.abs((candidate - self._incumbent) / units).max() >= 0.99 * self._radius
            self._radius *= 2 if at_edge and gain >= GOOD * expected else 1
            self._incumbent, self.upper, self._poor_steps, self._box_changed = candidate, value, 0, True
        elif expected <= NO_PROGRESS * abs(self.upper):  # nothing is left to learn in the box, but the bound needs more
            self._widen()
        elif np.isfinite(value) and gain < 0:
            self._poor_steps += 1
            if -gain > 3 * expected or self._poor_steps >= PATIENCE:
                self._radius, self._poor_steps = self._radius / np.clip(-gain / expected, 2, 4), 0

    def _widen(self) -> None:
        """The cuts count as exhausted only in a box that restrains nothing."""
        self._radius = 4 * self._last_radius
        self._box_changed = self._radius < WIDEST_TRUST_REGION

    def upper_is_outdated(self) -> bool:
        return False

    def finish(self, hurried: bool) -> None:
        """The policy starts from the incumbent."""
        if self._incumbent is None:
            return super().finish(hurried)
        self.solve_root()
        box = self._incumbent, self._incumbent
        self.branches, self.first, self.first_stage = self.passes.solve_root(box)
        self.stages.costs_to_go[self.passes.cases.nodes[self.branches.cases[0]]].box = box
