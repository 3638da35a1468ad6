"""A team's copy of a node's cuts."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.model.program import Floats, Ints
from jaxmsp_kernels.core.cut_rules import lowered

SPARE_ROWS = 1000  # that the copy may hold beyond twice the active ones, before it starts afresh


class WorkingCopy(Cuts):
    """The active cuts of the `original`, and those that the team has made since. Only the original selects.

    A row keeps its number until the epoch changes, since the backends' warm starts rest on that.
    """

    def __init__(self, original: Cuts) -> None:
        super().__init__(original.states)
        self._original, self._seen = original, (-1, -1)  # its epoch and version
        self._numbers = np.empty(0, int)  # of each of the original's rows in the copy, or -1
        self._own: dict[bytes, int] = {}  # the rows that the team has made
        self._active: Ints = np.zeros(1, int)
        self.offered: list[Floats] = []  # a height, a point and a slope in each row. A height of -inf is a failure

    def catch_up(self) -> None:
        """Take over the original's active rows, in place of those that the team has offered to it."""
        original, self.offered = self._original, []
        if self._seen == (original.epoch, original.version) and not self._own:
            return
        active = original.active()
        if original.epoch != self._seen[0] or len(self.rows) > 2 * len(active) + SPARE_ROWS:
            self.clear()
            self._numbers, self._own = self._numbers[:0], {}
        self._numbers = np.append(self._numbers, np.full(len(original.rows) - len(self._numbers), -1))
        new = active[self._numbers[active] < 0]
        if self._own:
            self._numbers[new] = [self._own.get(row.tobytes(), -1) for row in original.rows.array[new]]
            new = new[self._numbers[new] < 0]
        self._numbers[new] = len(self.rows) + np.arange(len(new))
        self._append(original.rows.array[new], original.owners.array[new])
        self._active, self._own, self.origins = np.sort(self._numbers[active]), {}, {}
        self.bounded, self.points, self._seen = original.bounded, original.points, (original.epoch, original.version)

    def active(self) -> Ints:
        return self._active

    def add(self, points: Floats, heights: Floats, slopes: Floats) -> None:
        safe, margins = lowered(points, heights, slopes)
        rises = safe - margins > self.values(points)
        if not rises.any():
            return
        self.offered.append(np.column_stack([heights, points, slopes])[rises])
        first = len(self.rows)
        self._append(self._as_rows(points[rises], safe[rises], slopes[rises], np.zeros(rises.sum(), int)), 0)
        self._own_rows_from(first)

    def exclude(self, point: Floats, violation: float, slope: Floats, origin: Any = None) -> None:
        """The team's earlier steps need this cut at once, to carry it back to the first stage in one pass.

        The original is offered only the point. Its own step from there will cut it off, and keep the reason.
        """
        self.offered.append(np.concatenate([[-np.inf], point, slope])[None])
        first = len(self.rows)
        super().exclude(point, violation, slope, origin)
        self._own_rows_from(first)

    def _own_rows_from(self, first: int) -> None:
        numbers = np.arange(first, len(self.rows))
        self._own.update(zip(map(np.ndarray.tobytes, self.rows.array[first:]), numbers.tolist()))
        self._active = np.append(self._active, numbers)
