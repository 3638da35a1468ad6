"""An array that grows by rows in amortised constant time."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Growing:
    def __init__(self, *row_shape: int, dtype: type = float) -> None:
        self._buffer: NDArray[Any] = np.empty((0, *row_shape), dtype)
        self.array = self._buffer  # a view of the rows so far; `extend` replaces it

    def __len__(self) -> int:
        return len(self.array)

    def __deepcopy__(self, memo: dict[int, Any]) -> Growing:
        """A plain copy would part `array` from its buffer."""
        copied = Growing()
        copied.array = copied._buffer = self.array.copy()
        return copied

    def extend(self, rows: ArrayLike) -> None:
        new = np.asarray(rows)
        start, stop = len(self.array), len(self.array) + len(new)
        if stop > len(self._buffer):
            self._buffer = np.empty((2 * stop, *self._buffer.shape[1:]), self._buffer.dtype)
            self._buffer[:start] = self.array
        self._buffer[start:stop] = new
        self.array = self._buffer[:stop]
