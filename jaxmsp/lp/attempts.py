"""The one list of ways in which HiGHS is put to an LP, from the cheapest to the dearest.

An attempt only proposes points and duals. Whoever asks has a certificate, and stops at the first that it accepts.

HiGHS's tolerances are absolute, so one solve sees only the largest data. Iterative refinement (Gleixner, Steffy and
Wolter) moves the LP to the last point and duals, magnifies what is still wrong, and solves again from the same basis.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxmsp.lp.certificate import Certificate, certify_lp, cheapest
from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import Check, Status, new_highs, optimum, run_watched, set_vectors
from jaxmsp.lp.scaling import balance, power_of_two
from jaxmsp.model.program import Bools, Floats
from jaxmsp_kernels.core.tolerances import COST_RANGE, NOISE, PROHIBITION, ROUNDING, SOLVER_RANGE

REFINEMENTS = 12  # each gains about nine digits
UNIT_STEP = 2**16  # between one unit of money and the next


class Request(NamedTuple):
    lp: LP
    check: Check = None  # called regularly in this thread; what it raises ends the solve
    is_scaled: bool = False  # whether the LP's ordinary data are near 1, so that HiGHS may solve it as it stands
    money_columns: int = 0  # of a lane: its last columns, which hold the cost-to-go and stand only in cuts
    presolve: bool = False  # for the attempt on the LP as it stands

    @property
    def is_cut(self) -> Bools:
        matrix = self.lp.matrix
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        return np.bincount(rows, matrix.indices >= matrix.shape[1] - self.money_columns, matrix.shape[0]) > 0

    @property
    def steepest_cut(self) -> float:
        entries = np.repeat(self.is_cut, np.diff(self.lp.matrix.indptr))
        return float(np.abs(self.lp.matrix.data[entries]).max(initial=0))


@dataclass(frozen=True)
class Solution:
    lp: LP
    point: Floats  # within its bounds
    duals: Floats

    @staticmethod
    def at_zero(lp: LP) -> Solution:
        return Solution(lp, np.clip(0.0, lp.lower, lp.upper), np.zeros(len(lp.row_lower)))

    @cached_property
    def proof(self) -> Certificate:
        return certify_lp(self.lp, self.point, self.duals)


Solutions = Iterator[Solution | None]  # None where HiGHS calls the LP unbounded, which proves nothing


def in_each_unit_of_money(request: Request) -> Solutions:
    """For a lane whose costs or cuts span more orders of magnitude than HiGHS can hold at once.

    A penalty of 1e20 is either paid, and then ordinary costs vanish beside it, or avoided, and then it acts as a
    constraint. So does a cut that it made. In a unit of money near the lane's value either case is an ordinary LP.
    """
    if request.money_columns == 0:
        return
    lp, money = request.lp, 1.0
    is_money = np.arange(len(lp.cost)) >= len(lp.cost) - request.money_columns
    steepest = max(np.abs(lp.cost).max(), request.steepest_cut)
    while steepest > UNIT_STEP and money <= UNIT_STEP * steepest:
        columns = np.where(is_money, money, 1.0)
        longest = abs(lp.matrix @ sparse.diags_array(columns)).max(axis=1).toarray().ravel()
        rows = np.exp2(-np.round(np.log2(np.where(request.is_cut, longest, 1.0))))
        tame = _without_prohibitions(lp.scaled(rows, columns, money))
        if found := optimum(new_highs(tame), request.check):
            yield Solution(lp, np.clip(found[0], tame.lower, tame.upper) * columns, found[1] * rows * money)
        money *= UNIT_STEP


def _without_prohibitions(lp: LP) -> LP:
    """With each column whose cost is as good as a constraint held at its cheaper bound."""
    cheaper = np.where(lp.cost > 0, lp.lower, lp.upper)
    held = (np.abs(lp.cost) > PROHIBITION) & np.isfinite(cheaper)
    lower, upper = np.where(held, cheaper, lp.lower), np.where(held, cheaper, lp.upper)
    return lp._replace(cost=np.where(held, 0, lp.cost), lower=lower, upper=upper)


def as_it_stands(request: Request) -> Solutions:
    if not request.is_scaled:
        return
    lp, highs = request.lp, new_highs(request.lp, presolve="on" if request.presolve else "off")
    if found := optimum(highs, request.check):
        yield Solution(lp, np.clip(found[0], lp.lower, lp.upper), found[1])
    elif highs.getModelStatus() == Status.kUnbounded:
        yield None


def refined(request: Request, equilibrate: bool = True, **options: Any) -> Solutions:
    """Ever better points and duals. HiGHS gets a slack column for each row, whose cost is the row's dual so far."""
    if request.steepest_cut > COST_RANGE:
        return  # no scaling tames such a cut, and refining beside one has corrupted HiGHS's memory
    lp, (height, width) = request.lp, request.lp.matrix.shape
    row_factors, column_units = balance(lp.matrix) if equilibrate else (np.ones(height), np.ones(width))
    units, zeros = np.append(column_units, 1 / row_factors), np.zeros(height + width)
    matrix = sparse.hstack([lp.scaled(row_factors, column_units).matrix, -sparse.eye_array(height)], format="csr")
    highs = new_highs(LP(zeros, zeros, zeros, matrix, zeros[:height], zeros[:height]), **options)
    lower, upper = np.append(lp.lower, lp.row_lower), np.append(lp.upper, lp.row_upper)
    last = Solution.at_zero(lp)
    for _ in range(REFINEMENTS):
        values, cost = np.append(last.point, last.proof.activity), np.append(last.proof.reduced, last.duals) * units
        below, above = (lower - values) / units, (upper - values) / units
        distances = np.abs(cheapest(cost, below, above, zeros))
        step = power_of_two(np.maximum(below, -above).max(initial=0)) or power_of_two(_least(distances)) or 1.0
        price = power_of_two(np.abs(cost[distances > 0]).max(initial=0)) or power_of_two(_least(cost)) or 1.0
        for _ in range(REFINEMENTS):
            reach = SOLVER_RANGE * step
            near = np.where(below < -reach, -np.inf, below), np.where(above > reach, np.inf, above)
            set_vectors(highs, np.clip(cost / price, -SOLVER_RANGE, SOLVER_RANGE), near[0] / step, near[1] / step)
            if options.get("solver") == "ipm":
                highs.clearSolver()  # with the basis of an earlier run, HiGHS 1.16 has corrupted the heap
            status = run_watched(highs, request.check)
            hidden = _least(np.append(below[near[0] != below], above[near[1] != above]))
            if status == Status.kOptimal or not hidden:
                break
            step = power_of_two(hidden)  # a distant bound may be what holds the optimum
        if status != Status.kOptimal:
            if status == Status.kUnbounded:
                yield None
            return
        found = highs.getSolution()
        moves = np.array(found.col_value[:width])
        point = np.clip(_corrected(last.point, moves, step * column_units), lp.lower, lp.upper)
        for bound, offset in ((lp.lower, below), (lp.upper, above)):
            point = np.where(moves == offset[:width] / step, bound, point)
        duals = _corrected(last.duals, np.array(found.row_dual), price * row_factors)
        duals[np.isinf(cheapest(duals, lp.row_lower, lp.row_upper, zeros[:height]))] = 0
        last = Solution(lp, point, duals)
        yield last
        if last.proof.optimal:
            return


Attempt = Callable[[Request], Solutions]
FIRST_ATTEMPTS: tuple[Attempt, ...] = (
    in_each_unit_of_money,  # first, because it pays no steep penalty for a miss within the tolerance
    as_it_stands,
    refined,
)
ATTEMPTS: tuple[Attempt, ...] = (
    *FIRST_ATTEMPTS,  # if these fail, the LP may well have no optimum
    partial(refined, equilibrate=False),
    partial(refined, simplex_strategy=4),  # the primal method
    partial(refined, solver="ipm"),
    partial(refined, presolve="on"),  # last, because nothing can interrupt it
)


def solutions(request: Request, attempts: tuple[Attempt, ...] = ATTEMPTS) -> Solutions:
    for attempt in attempts:
        yield from attempt(request)


def _corrected(values: Floats, correction: Floats, units: Floats) -> Floats:
    """Exact zeros stay and come back: a row whose terms are all noise could never be met against its own terms."""
    moved = values + np.where(np.abs(correction) > NOISE, correction, 0.0) * units
    return np.where(np.abs(moved) > ROUNDING * np.abs(values), moved, 0.0)


def _least(values: Floats) -> float:
    """The least finite nonzero size, or 0 if there is none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(sizes.min()) if len(sizes) else 0.0
