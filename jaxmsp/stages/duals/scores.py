"""What the sequential methods' stores of duals share: a table of each dual's score on each distinct observation.

The duals of a backward step have no such table. They are asked about each lane once, and scored on the spot.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmsp.cost_to_go.growing import Growing
from jaxmsp.model.program import Floats, Ints


class DualScores:
    """Once there are `capacity` duals, a new one replaces the one that was the best longest ago."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._counts = capacity, Growing(dtype=int)
        self._used = Growing(dtype=int)  # when each dual was last the best for some observation
        self._numbers: dict[bytes, int] = {}
        self._table = np.empty((0, 0))  # (observations, duals), with room for more of both

    @property
    def counts(self) -> Ints:
        """How often each distinct outcome has been observed."""
        return self._counts.array

    def __len__(self) -> int:
        return len(self._used)

    def _count(self, key: Floats, enter: Callable[[], Floats]) -> int:
        """Count an observation, and return its number. For a new one, `enter` is called and gives the duals' scores."""
        number = self._numbers.setdefault(key.tobytes(), len(self._numbers))
        if number == len(self._counts):
            self._make_room(number + 1, len(self))
            self._counts.extend([0])
            self._table[number, : len(self)] = enter()
        self.counts[number] += 1
        return number

    def _store(self, now: int, scores: Floats, *fields: tuple[Growing, Any]) -> None:
        """Enter a dual: its score on each observation, and its value for each of the store's own arrays."""
        entry = len(self) if len(self) < self._capacity else int(self._used.array.argmin())
        self._make_room(len(self.counts), entry + 1)
        for stored, new in ((self._used, now), *fields):
            if entry == len(stored):
                stored.extend([new])
            stored.array[entry] = new
        self._table[: len(self.counts), entry] = scores

    def _fill(self, keys: Floats, counts: Ints, used: Ints) -> None:
        """Give an empty store these observations, and room for the scores of duals that were last `used` then."""
        self._numbers = {key.tobytes(): number for number, key in enumerate(keys)}
        self._counts.extend(counts)
        self._used.extend(used)
        self._table = np.empty((len(counts), len(used)))

    def _make_room(self, *needed: int) -> None:
        """Growth by a factor keeps the copying in proportion to the final size."""
        if any(need > room for need, room in zip(needed, self._table.shape)):
            old, filled = self._table, np.s_[: len(self.counts), : len(self)]
            self._table = np.empty([room if need <= room else 3 * need // 2 for need, room in zip(needed, old.shape)])
            self._table[filled] = old[filled]
