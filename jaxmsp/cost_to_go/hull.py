"""The inner approximation of one node's cost-to-go: Baucke, Downward and Zakeri's upper-bound function.

A convex function lies below every convex combination of its values. So points with values that are at least the true
ones bound it on their hull (their equation 2.6), and with a Lipschitz constant everywhere (2.7).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmsp.model.program import Floats
from jaxmsp_kernels.core.tolerances import SOLVER_TOLERANCE

FIRST_ROOM, GROWTH = 64, 4  # each size costs a compilation


class UpperFunctions(NamedTuple):
    """What a policy decides by, where a run has proven its cost."""

    tables: Sequence[Floats]  # of each node: a row for each point, with its value and then its states
    lipschitz: float | None


class Hull:
    """Points keep their places, so that stored bases stay meaningful. Dropping a point never makes the bound wrong.

    A dropped point is remembered all the same: values at earlier nodes may rest on it, so a policy needs it.
    """

    def __init__(self, states: int) -> None:
        self.points, self.values = np.empty((0, states)), np.empty(0)
        self.room = FIRST_ROOM
        self._last_used = np.empty(0)  # by the clock; infinite for a point that is never dropped
        self._clock = 0  # points offered so far
        self._dropped: list[Floats] = []

    @staticmethod
    def of(table: Floats) -> Hull:
        """The hull of the rows that `whole` gave."""
        hull = Hull(table.shape[1] - 1)
        hull.values, hull.points, hull._last_used = table[:, 0].copy(), table[:, 1:].copy(), np.zeros(len(table))
        while hull.room < len(table):
            hull.room *= GROWTH
        return hull

    def __len__(self) -> int:
        return len(self.values)

    def add(self, point: Floats, value: float, lasting: bool = False) -> None:
        """When there is no room, a point that no LP has used in the later half of the run gives way."""
        self._clock += 1
        stamp = np.inf if lasting else self._clock
        if len(same := np.flatnonzero((self.points == point).all(axis=1))):
            self.values[same[0]] = min(self.values[same[0]], value)
            self._last_used[same[0]] = max(self._last_used[same[0]], stamp)
        elif len(self) == self.room and self._last_used.min() < self._clock / 2:
            place = self._last_used.argmin()
            self._dropped.append(np.append(self.values[place], self.points[place]))
            self.points[place], self.values[place], self._last_used[place] = point, value, stamp
        else:
            self.room *= GROWTH if len(self) == self.room else 1
            self.points, self.values = np.vstack([self.points, point]), np.append(self.values, value)
            self._last_used = np.append(self._last_used, stamp)

    def note_use(self, weights: Floats) -> None:
        """Take note of the combinations, (lanes, places), that some solutions chose."""
        used = np.flatnonzero(weights.max(axis=0, initial=0) > SOLVER_TOLERANCE) % len(self)
        self._last_used[used] = np.maximum(self._last_used[used], self._clock)

    def whole(self) -> Floats:
        """The value and then the point, for every point that the hull has ever held."""
        return np.vstack([np.column_stack([self.values, self.points]), *self._dropped])

    def table(self, places: int) -> Floats:
        """The value and then the point in each of so many places. The spare places repeat the first ones."""
        return np.resize(np.column_stack([self.values, self.points]), (places, self.points.shape[1] + 1))
