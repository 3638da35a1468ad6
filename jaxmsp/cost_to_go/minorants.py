"""A bounded set of minorants of a sample-average function, which changes with every observation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxmsp.cost_to_go.affine import heights_at, through
from jaxmsp.model.program import Floats
from jaxmsp_kernels.core.tolerances import LANE_GAP, SOLVER_TOLERANCE

DISTANT = 30.0  # a lower bound so many times the function's size below it is too far off to shrink towards
DEPTH = 1.0  # and this many times that size below the newest minorants, a level then stands in for it

Support = Callable[[Floats], tuple[Floats, Floats]]  # points to the heights and slopes of a minorant at each


class Minorants:
    """The function is the highest of the lower bound and the minorants.

    A row of `table` is a minorant's intercept and slope, the point where it was made, and the share of it that
    shrinking has left. The row that was tight longest ago comes first, and goes first.
    """

    def __init__(self, states: int, lower_bound: float, capacity: int) -> None:
        self.lower_bound, self._capacity, self._width = lower_bound, capacity, states + 1
        self.table = np.empty((0, 2 * self._width))

    @property
    def affine(self) -> Floats:
        """The intercept and slope of the lower bound, then of each minorant."""
        lower_bound = np.zeros((1, self._width))
        lower_bound[0, 0] = self.lower_bound
        return np.concatenate([lower_bound, self.table[:, : self._width]])

    @property
    def points(self) -> Floats:
        return self.table[:, self._width : -1]

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        """The function's height and a subgradient at each point."""
        affine = self.affine
        heights = heights_at(affine, points)
        return heights.max(axis=1), affine[heights.argmax(axis=1), 1:]

    @property
    def base(self) -> float:
        """What minorants shrink towards: the lower bound, unless a loose bound has put it so far off that one shrinking
        would wipe them out. Then a level below the newest minorants stands in for it."""
        fresh = self.table[self.table[:, -1] == self.table[:, -1].max(initial=0)]
        terms = fresh[:, 1 : self._width] * fresh[:, self._width : -1]
        heights = fresh[:, 0] + terms.sum(axis=1)
        size = (np.abs(heights) + np.abs(terms).sum(axis=1)).max(initial=0)
        if size == 0 or heights.min() - self.lower_bound <= DISTANT * size:
            return self.lower_bound
        return float(heights.min() - DEPTH * size)

    def shrink(self, factor: float) -> None:
        """Keep this share of each minorant's height above the base."""
        base = self.base
        self.table[:, : self._width] *= factor
        self.table[:, 0] += (1 - factor) * base
        self.table[:, -1] *= factor

    def add(self, points: Floats, heights: Floats, slopes: Floats) -> None:
        """Take a minorant through each point. Of two parallel ones, the lower goes."""
        old = heights_at(self.table[:, : self._width], points) - self.base
        top = old.max(axis=1, keepdims=True, initial=0)
        self.table = self.table[np.argsort((old >= (1 - LANE_GAP) * top).any(axis=0), kind="stable")]
        for row in self._rows(points, heights, slopes)[np.isfinite(heights)]:
            slope = row[1 : self._width]
            apart = np.abs(self.table[:, 1 : self._width] - slope).max(axis=1, initial=0)
            parallel = apart <= SOLVER_TOLERANCE * np.abs(slope).max(initial=0)
            row[0] = self.table[parallel, 0].max(initial=row[0])
            self.table = np.concatenate([self.table[~parallel], row[None]])
        self.table = self.table[-self._capacity :]

    def update(self, support: Support, points: Floats, renewals: int) -> None:
        """Add the minorants that `support` gives at `points`, and make the most shrunken ones again where they were."""
        stale = np.argsort(self.table[:, -1], kind="stable")[:renewals]
        heights, slopes = support(np.concatenate([points, self.points[stale]]))
        self.table[stale] = self._rows(self.points[stale], heights[len(points) :], slopes[len(points) :])
        self.add(points, heights[: len(points)], slopes[: len(points)])

    def _rows(self, points: Floats, heights: Floats, slopes: Floats) -> Floats:
        return np.column_stack([through(points, heights, slopes), points, np.ones(len(points))])
