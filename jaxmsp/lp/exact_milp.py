"""One sparse MILP of any scale. HiGHS gives the dual bound and the whole values; the rest of the point is certified."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse

from jaxmsp.lp.exact import ProvenLP, solve_lp
from jaxmsp.lp.form import LP
from jaxmsp.lp.milp import solve_milp
from jaxmsp.lp.scaling import binding_size, cost_unit, find_scaling
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.runtime.deadline import DeadlinePassed
from jaxmsp_kernels.core.tolerances import MILP_TOLERANCE


def solve_whole(lp: LP, integers: Ints, check: Callable[[], None]) -> ProvenLP:
    """If `check` raises DeadlinePassed during the search, the bounds so far are returned. There are no duals."""

    def must_stop() -> bool:
        with suppress(DeadlinePassed):
            check()
            return False
        return True

    whole, nothing = np.isin(np.arange(len(lp.cost)), integers), np.empty(0)
    scaled, money = _scaled(lp, whole)
    found = solve_milp(scaled, whole, must_stop)
    if found.verdict == "unbounded" and solve_lp(lp, check).verdict == "unbounded":
        found = solve_milp(scaled._replace(cost=np.zeros(len(whole))), whole, must_stop)._replace(lower=-np.inf)
        if found.upper < np.inf:  # with rational data, a ray of the relaxation passes through whole points
            return ProvenLP("unbounded", -np.inf, -np.inf, 0.0, nothing, nothing)
    if found.verdict == "infeasible":
        return ProvenLP("infeasible", np.inf, np.inf, 0.0, nothing, nothing)
    if found.upper == np.inf:  # unless time ran out, HiGHS's points failed their check, and its bound is no better
        return ProvenLP("inexact", money * found.lower if must_stop() else -np.inf, np.inf, 0.0, nothing, nothing)

    fixed = lp._replace(lower=np.where(whole, found.point, lp.lower), upper=np.where(whole, found.point, lp.upper))
    rest = solve_lp(fixed)
    lower, terms = min(money * found.lower, rest.upper), float(np.abs(lp.cost) @ np.abs(rest.point))
    is_optimal = rest.upper - lower <= MILP_TOLERANCE * max(terms, money / 100) + rest.rounding
    return ProvenLP("optimal" if is_optimal else "inexact", lower, rest.upper, rest.rounding, rest.point, nothing)


def _scaled(lp: LP, whole: Bools) -> tuple[LP, float]:
    """The MILP in units in which its typical data are near 1 and its whole columns stay whole, and its unit of cost."""
    rows, columns, entries = sparse.find(lp.matrix)
    sides, bounds = _size(lp.row_lower, lp.row_upper), _size(lp.lower, lp.upper)
    factors, units, _ = find_scaling(rows, columns, np.abs(entries), sides, bounds, np.zeros(len(whole)))
    units = np.where(whole, 1.0, units)
    money = cost_unit(np.abs(lp.cost) * units) or 1.0
    return lp.scaled(factors, units, money), money


def _size(lower: Floats, upper: Floats) -> Floats:
    sizes = np.abs([lower, upper])
    return binding_size(*np.where(np.isfinite(sizes), sizes, 0))
