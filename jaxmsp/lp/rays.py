"""Rays of an LP, found by HiGHS and then checked row by row against each row's own terms, so in no particular units."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmsp.lp.highs import new_highs, optimum
from jaxmsp.lp.scaling import balance
from jaxmsp.model.program import Floats

ROW_ROUNDING = 1e-12  # the share of its own terms by which a ray may miss a row
LEAST_GAIN = 1e-10  # the share of its own cost terms that a ray must gain, which such misses cannot account for
RESIDUE = 1e-13  # beside a ray's largest balanced entry, one this small may be left over from rounding


class Cone(NamedTuple):
    """The directions in which an LP's feasible set has no end. Of each bound it only matters whether it is finite."""

    lower: Floats
    upper: Floats
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats

    def descents(self, cost: Floats) -> Iterator[Floats]:
        """Directions in the cone along which HiGHS sees `cost` fall. The caller judges whether it falls by enough."""
        if not cost.any():
            return
        stacked = sparse.vstack([self.matrix, sparse.csr_array(cost[None])], format="csr")
        rows, columns = balance(stacked)
        balanced = sparse.diags_array(rows) @ stacked @ sparse.diags_array(columns)
        lower, upper = _at_zero(self.lower), _at_zero(self.upper)
        sides = np.append(_at_zero(self.row_lower), -1.0), np.append(_at_zero(self.row_upper), np.inf)
        for presolve in ("on", "off"):
            highs = new_highs(rows[-1] * cost * columns, lower, upper, balanced, *sides, presolve=presolve)
            if (solution := optimum(highs)) is None:
                continue
            found = np.clip(solution[0], lower, upper)
            if cost @ (columns * found) >= 0:
                return
            cleaned = np.where(np.abs(found) > RESIDUE * np.abs(found).max(), found, 0)
            yield from filter(self._meets_rows, (columns * cleaned, columns * found))

    def ray(self, cost: Floats) -> Floats | None:
        """A direction in the cone along which `cost` falls, if one can be proven."""
        gaining = (ray for ray in self.descents(cost) if cost @ ray < -LEAST_GAIN * np.abs(cost * ray).sum())
        return next(gaining, None)

    def _meets_rows(self, direction: Floats) -> bool:
        activity, room = self.matrix @ direction, ROW_ROUNDING * (abs(self.matrix) @ np.abs(direction))
        return bool(
            (activity >= _at_zero(self.row_lower) - room).all() and (activity <= _at_zero(self.row_upper) + room).all()
        )


def _at_zero(bounds: Floats) -> Floats:
    return np.where(np.isinf(bounds), bounds, 0.0)
