"""The cost after a model's end, as another policy's cuts have it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from jaxmsp.model.program import Affine, Entries, Floats, Program


@dataclass(frozen=True, eq=False)
class Ending:
    """The least total for which each row of `links` times (parts, total) is at least its function of the states.

    It is the cost of a minimum. A row without links excludes states.
    """

    states: tuple[str, ...]
    links: sparse.csr_array  # (rows, parts + 1)
    functions: Floats  # (rows, 1 + states): the value at 0, then the slope
    floor: float  # below the total; -inf if no constant is known to be
    caveat: str = ""  # what the results of a model that ends so do and do not prove

    @property
    def parts(self) -> int:
        return self.links.shape[1] - 1

    def program(self) -> Program:
        """A last stage whose cost is the total at its incoming state."""
        height, width = self.links.shape

        def fixed(values: Floats) -> Affine:
            return Affine.fixed(values, 0)

        def entries(matrix: sparse.coo_array) -> Entries:
            return Entries(matrix.row.astype(int), matrix.col.astype(int), fixed(matrix.data))

        return Program(
            variables=(*(f"cost_to_go_{part}" for part in range(self.parts)), "cost_to_go"),
            constraints=tuple(f"cut_{row}" for row in range(height)),
            incoming=self.states,
            states=(),
            outgoing=np.empty(0, np.int64),
            randoms=(),
            cost=fixed(np.append(np.zeros(self.parts), 1.0)),
            incoming_cost=fixed(np.zeros(len(self.states))),
            constant=fixed(np.zeros(1)),
            lower=fixed(np.append(np.full(self.parts, -np.inf), self.floor)),
            upper=fixed(np.full(width, np.inf)),
            row_lower=fixed(self.functions[:, 0]),
            row_upper=fixed(np.full(height, np.inf)),
            recourse=entries(self.links.tocoo()),
            technology=entries(sparse.coo_array(-self.functions[:, 1:])),
        )


class HasEndings(Protocol):
    """A policy, or cuts from a file."""

    def _ending(self, node: object, sign: float) -> Ending:
        """`sign` is that of the model that ends, in whose sense a file's numbers are read."""
