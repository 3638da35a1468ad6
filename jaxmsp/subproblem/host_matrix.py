"""A stage's matrix for a batch of lanes in NumPy, with the two products that a certificate needs."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxmsp.model.program import Floats, Ints

DENSE_ENTRIES = 20_000  # below this a dense product is the faster one


class HostMatrix(NamedTuple):
    """A fixed matrix, plus entries at `rows` and `columns` that differ by lane."""

    fixed: Any  # dense or sparse
    fixed_transposed: Any
    sizes: tuple[Any, Any]  # the magnitudes of those two
    rows: Ints
    columns: Ints
    source: Ints  # where each varying entry stands among a lane's values
    entries: Floats  # (lanes, varying entries)

    @staticmethod
    def of(shape: tuple[int, int], rows: Ints, columns: Ints, base: Floats, source: Ints) -> HostMatrix:
        varies = source >= 0
        fixed = sparse.csr_array((base[~varies], (rows[~varies], columns[~varies])), shape)
        fixed, transposed = (
            (fixed.toarray(), fixed.toarray().T) if np.prod(shape) <= DENSE_ENTRIES else (fixed, fixed.T)
        )
        sizes, entries = (abs(fixed), abs(transposed)), np.empty((0, varies.sum()))
        return HostMatrix(fixed, transposed, sizes, rows[varies], columns[varies], source[varies], entries)

    def at(self, values: Floats) -> HostMatrix:
        return HostMatrix(*self[:-1], values[:, self.source])

    def magnitudes(self) -> HostMatrix:
        return self._replace(fixed=self.sizes[0], fixed_transposed=self.sizes[1], entries=np.abs(self.entries))

    def times(self, vectors: Floats) -> Floats:
        return self._product(self.fixed, self.rows, self.columns, vectors)

    def transposed_times(self, vectors: Floats) -> Floats:
        return self._product(self.fixed_transposed, self.columns, self.rows, vectors)

    def of_lane(self, lane: int) -> sparse.csr_array:
        varying = sparse.csr_array((self.entries[lane], (self.rows, self.columns)), self.fixed.shape)
        return sparse.csr_array(self.fixed) + varying

    def _product(self, fixed: Any, outputs: Ints, inputs: Ints, vectors: Floats) -> Floats:
        product = (fixed @ vectors.T).T
        if len(outputs):
            np.add.at(product.T, outputs, (self.entries * vectors[:, inputs]).T)
        return product
