"""A box around the best first-stage decision so far (after Linderoth and Wright, 2003).

With many states, plain cutting planes jump between far corners for thousands of iterations.
"""

from __future__ import annotations

import numpy as np

from jaxmsp.model.program import Floats

FIRST_RADIUS = 0.1  # of the first decision's largest entry, scaled
PATIENCE = 3  # steps that lose, after which the box shrinks
WIDEST = 1e12
ENOUGH, GOOD = 1e-4, 0.5  # shares of the predicted gain that move the box, and that widen it


class TrustRegion:
    def __init__(self, units: Floats) -> None:
        """`units` is the size of each state."""
        self._units = units
        self.centre: Floats | None = None
        self.promised = np.inf  # what the cuts expected the last step to gain
        self.changed = False  # whether the last step moved or widened the box
        self.value, self._radius, self._poor_steps = np.inf, 0.0, 0

    @property
    def box(self) -> tuple[Floats, Floats] | None:
        reach = self._radius * self._units
        return None if self.centre is None else (self.centre - reach, self.centre + reach)

    def update(self, point: Floats, predicted: float, value: float) -> None:
        """Learn that `point`, which the cuts valued at `predicted`, costs `value`."""
        if self.centre is None:
            if np.isfinite(value):
                self.centre, self.value, self.changed = point, value, True
                self._radius = FIRST_RADIUS * max(np.abs(point / self._units).max(), 1.0)
            return
        promised, gained, self.changed = self.value - predicted, self.value - value, False
        self.promised = promised
        if gained > 0 and gained >= ENOUGH * promised:
            at_edge = np.abs((point - self.centre) / self._units).max() >= 0.99 * self._radius
            self._radius *= 2 if at_edge and gained >= GOOD * promised else 1
            self.centre, self.value, self._poor_steps, self.changed = point, value, 0, True
        elif promised <= 1e-9 * abs(self.value):  # nothing is left to learn in the box, but the bound needs more
            self._radius *= 4
            self.changed = self._radius < WIDEST
        elif np.isfinite(value) and gained < 0:
            self._poor_steps += 1
            if -gained > 3 * promised or self._poor_steps >= PATIENCE:
                self._radius, self._poor_steps = self._radius / np.clip(-gained / promised, 2, 4), 0
