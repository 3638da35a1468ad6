"""Rays of an LP, found by HiGHS and then checked row by row against each row's own terms, so in no particular units."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxmsp.lp.attempts import Request, solutions
from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import Check
from jaxmsp.lp.scaling import balance
from jaxmsp.model.program import Floats, Ints
from jaxmsp_kernels.core.tolerances import NOISE, RAY_GAIN


def cone(lp: LP) -> LP:
    """The directions in which the LP's feasible set has no end: each finite bound and side is at 0."""
    lower, upper, row_lower, row_upper = (np.where(np.isinf(ends), ends, 0.0) for ends in (*lp[1:3], *lp[4:]))
    return LP(lp.cost, lower, upper, lp.matrix, row_lower, row_upper)


def held_still(lp: LP, columns: Ints) -> LP:
    """With no ray that moves these columns. Only along the others can a quadratic cost fall without limit."""
    lower, upper = lp.lower.copy(), lp.upper.copy()
    lower[columns] = upper[columns] = 0
    return lp._replace(lower=lower, upper=upper)


def descents(lp: LP, check: Check = None, thorough: bool = False) -> Iterator[Floats]:
    """Directions in the LP's cone along which its cost falls. The caller judges whether it falls by enough.

    The search ends once HiGHS sees none, or if it is `thorough`, once a certificate shows that there is none.
    """
    if not lp.cost.any():
        return
    directions = cone(lp)
    limited = directions.with_rows(lp.cost[None], 0.0)
    rows, columns = balance(limited.matrix)
    limited = limited.scaled(rows, columns, 1 / rows[-1])
    limited.row_lower[-1] = -1
    for solution in filter(None, solutions(Request(limited, check, is_scaled=True, presolve=True))):
        found = solution.point
        if limited.cost @ found < 0:
            cleaned = np.where(np.abs(found) > NOISE * np.abs(found).max(), found, 0)
            yield from (ray for ray in (columns * cleaned, columns * found) if directions.rows_at(ray).are_met(NOISE))
        elif not thorough or solution.proof.optimal:
            return


def find_ray(lp: LP, check: Check = None) -> Floats | None:
    """A direction along which the LP's cost falls without limit, if one can be proven."""
    for ray in descents(lp, check, thorough=True):
        if lp.cost @ ray < -RAY_GAIN * np.abs(lp.cost * ray).sum():
            return ray
    return None
