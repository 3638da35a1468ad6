"""One sparse MILP of any scale. HiGHS gives the dual bound and the whole values; the rest of the point is certified."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np
from scipy import sparse

from jaxmsp.lp.background import in_background
from jaxmsp.lp.exact import ProvenLP, solve_lp
from jaxmsp.lp.form import LP
from jaxmsp.lp.milp import UNFINISHED, BoundedMILP, Watch, solve_milp
from jaxmsp.lp.scaling import binding_size, cost_unit, find_scaling
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.runtime.deadline import DeadlinePassed
from jaxmsp_kernels.core.tolerances import MILP_TOLERANCE

GRACE_SECONDS = 2.0  # after the deadline, in which a search that has found a point may still round and certify it


class _Overtime:
    """The deadline, as a search meets it."""

    def __init__(self, check: Callable[[], None]) -> None:
        self._check, self._due_at, self.watch = check, math.inf, Watch()

    def is_due(self) -> bool:
        try:
            self._check()
        except DeadlinePassed:
            self._due_at = min(self._due_at, time.perf_counter())
        return self._due_at < math.inf or self.watch.is_given_up

    def check(self) -> None:
        if self.is_due() and (not self.watch.has_point or time.perf_counter() > self._due_at + GRACE_SECONDS):
            raise DeadlinePassed

    def search(self, lp: LP, whole: Bools) -> BoundedMILP:
        watch = self.watch = Watch()
        try:
            return in_background(lambda: solve_milp(lp, whole, self.is_due, watch), self.check)
        except BaseException as error:
            watch.is_given_up = True
            if not isinstance(error, DeadlinePassed):
                raise
            return UNFINISHED._replace(lower=watch.lower)


def solve_whole(lp: LP, integers: Ints, check: Callable[[], None]) -> ProvenLP:
    """If `check` raises DeadlinePassed, the bounds so far are returned. Any thread may call it. There are no duals."""
    whole, nothing, overtime = np.isin(np.arange(len(lp.cost)), integers), np.empty(0), _Overtime(check)
    scaled, money = _scaled(lp, whole)
    found = overtime.search(scaled, whole)
    if found.verdict == "unbounded" and solve_lp(lp, check).verdict == "unbounded":
        found = overtime.search(scaled._replace(cost=np.zeros(len(whole))), whole)._replace(lower=-np.inf)
        if found.upper < np.inf:  # with rational data, a ray of the relaxation passes through whole points
            return ProvenLP("unbounded", -np.inf, -np.inf, 0.0, nothing, nothing)
    if found.verdict == "infeasible":
        return ProvenLP("infeasible", np.inf, np.inf, 0.0, nothing, nothing)
    bounded_below = ProvenLP("inexact", money * found.lower, np.inf, 0.0, nothing, nothing)
    if found.upper == np.inf:  # unless time ran out, HiGHS's points failed their check, and its bound is no better
        return bounded_below if overtime.is_due() else bounded_below._replace(lower=-np.inf)

    fixed = lp._replace(lower=np.where(whole, found.point, lp.lower), upper=np.where(whole, found.point, lp.upper))
    try:
        rest = solve_lp(fixed, overtime.check)
    except DeadlinePassed:
        return bounded_below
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
