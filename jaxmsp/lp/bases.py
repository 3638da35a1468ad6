"""The optimal bases of recent lanes. Where outcomes differ in much and states in little, the best start for a lane is
the basis of the same outcome at another state."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np

from jaxmsp.model.program import Floats, Ints

MOST_BASES = 64  # together they take about as much memory as the instance of HiGHS that they serve
FAR = 200  # data that differ from the lane before; fewer cost fewer pivots than factoring another basis does
NEARER = 4  # times fewer of them must differ from a stored lane


class _Stored(NamedTuple):
    marks: Any  # a byte for each datum of the lane
    basis: Any
    cuts: Ints  # the numbers of those that HiGHS held


class Bases:
    def __init__(self, rows: int) -> None:
        """For lanes of so many rows beside their cuts."""
        self._rows, self._stored = rows, dict[bytes, _Stored]()  # the oldest first
        self._marks: Any = None  # of the lane that HiGHS holds

    def store(self, highs: Any, cuts: Ints) -> None:
        """Keep the basis of the lane that HiGHS holds."""
        if self._marks is not None and (basis := highs.getBasis()).valid:
            self._stored[self._marks.tobytes()] = _Stored(self._marks, basis, cuts)
            if len(self._stored) > MOST_BASES:
                del self._stored[next(iter(self._stored))]

    def move_to(self, highs: Any, data: Sequence[Floats], cuts: Ints) -> None:
        """If the lane with these `data` is far from the last, load a much nearer basis if there is one."""
        marks = _marks(np.concatenate(data))
        if self._marks is not None and (far := np.count_nonzero(marks != self._marks)) >= FAR:
            self.store(highs, cuts)
            distances = {key: np.count_nonzero(stored.marks != marks) for key, stored in self._stored.items()}
            if distances and NEARER * min(distances.values()) <= far:
                nearest = self._stored.pop(min(distances, key=distances.__getitem__))  # the new basis will replace it
                highs.setBasis(self._under(nearest, cuts))  # if HiGHS refuses it, the last one stays
        self._marks = marks

    def _under(self, stored: _Stored, cuts: Ints) -> Any:
        """The basis with new cuts slack. HiGHS mends one that has lost a tight cut."""
        if not np.array_equal(stored.cuts, cuts):
            statuses = stored.basis.row_status
            of_cuts = dict(zip(stored.cuts.tolist(), statuses[self._rows :]))
            slack = highspy.HighsBasisStatus.kBasic
            stored.basis.row_status = statuses[: self._rows] + [of_cuts.pop(cut, slack) for cut in cuts.tolist()]
            stored.basis.alien = any(status != slack for status in of_cuts.values())
        return stored.basis


def _marks(data: Floats) -> Any:
    """Equal numbers have equal marks, and others rarely do."""
    bits = data.view(np.uint64)
    return ((bits ^ (bits >> 32)) * np.uint64(0x9E3779B97F4A7C15) >> 56).astype(np.uint8)
