"""Some of a batch's lanes, for code that runs on NumPy and on JAX alike."""

from typing import Any, NamedTuple

import numpy as np


class Subset(NamedTuple):
    """NumPy takes only the wanted lanes. A compiled program has static shapes, so the others follow as padding."""

    wanted: Any  # (lanes,)
    lanes: Any  # the wanted ones in their order, then any padding

    @staticmethod
    def of(wanted: Any) -> "Subset":
        if isinstance(wanted, np.ndarray):
            return Subset(wanted, wanted.nonzero()[0])
        return Subset(wanted, (~wanted).argsort(stable=True))

    def take(self, whole: Any, padding: Any = None) -> Any:
        """The subset's rows of `whole`. Without a value for the `padding`, it holds those of the other lanes."""
        if padding is None or isinstance(whole, np.ndarray):
            return rows_of(whole, self.lanes)
        return self._where_wanted(whole, padding)[self.lanes]

    def put(self, part: Any, whole: Any) -> Any:
        """`whole` with the rows of `part` in the places that `take` took them from."""
        if isinstance(whole, np.ndarray):
            result = whole.copy()
            result[self.lanes] = part
            return result
        return self._where_wanted(part[self.wanted.cumsum() - 1], whole)

    def _where_wanted(self, wanted: Any, otherwise: Any) -> Any:
        condition = self.wanted.reshape(-1, *[1] * (wanted.ndim - 1))
        return wanted.__array_namespace__().where(condition, wanted, otherwise)


def rows_of(array: Any, places: Any) -> Any:
    """`array[places]`. NumPy's indexing takes several times as long for short rows."""
    return array.take(places, axis=0) if isinstance(array, np.ndarray) else array[places]
