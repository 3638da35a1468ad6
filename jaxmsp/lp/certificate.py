"""What a point and row duals prove of a sparse LP. Each row and each reduced cost is judged against its own terms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmsp.lp.form import LP
from jaxmsp.model.program import Floats
from jaxmsp_kernels.core.certificates import Rows
from jaxmsp_kernels.core.tolerances import DUAL_NOISE, LP_GAP, ROUNDING


class Certificate(NamedTuple):
    lower: float  # the Lagrangian bound of the duals
    upper: float  # the point's cost and the price of its rounding; infinite if it misses a row
    rounding: float  # a difference between the bounds that means nothing
    activity: Floats  # of each row; on its side if it is within rounding of it
    reduced: Floats  # the reduced costs; 0 where they are within rounding of it

    @property
    def optimal(self) -> bool:
        gap = self.upper - self.lower
        return bool(np.isfinite(gap) and gap <= LP_GAP * abs(self.upper) + self.rounding)


def certify_lp(lp: LP, point: Floats, duals: Floats) -> Certificate:
    """`point` must lie within its bounds. A reduced cost that is only rounding is charged at the point."""
    matrix, sizes = lp.matrix.astype(np.longdouble), abs(lp.matrix)
    rows = Rows(matrix @ point, sizes @ np.abs(point), lp.row_lower, lp.row_upper)
    activity, room = rows.activity.astype(float), ROUNDING * rows.terms
    for side in (lp.row_lower, lp.row_upper):
        activity = np.where(np.abs(rows.activity - side) <= room, side, activity)
    upper = np.inf
    if rows.are_met(ROUNDING):
        upper = float(lp.cost.astype(np.longdouble) @ point + np.abs(duals) @ rows.misses)

    leftover = lp.cost - matrix.T @ duals
    negligible = np.abs(leftover) <= ROUNDING * (np.abs(lp.cost) + sizes.T @ np.abs(duals))
    reduced = np.where(negligible, 0.0, leftover.astype(float))
    sides = cheapest(duals, lp.row_lower, lp.row_upper, activity)
    lower = float(duals.astype(np.longdouble) @ sides + leftover @ cheapest(reduced, lp.lower, lp.upper, point))
    terms, noise = float(np.abs(lp.cost) @ np.abs(point)), float(np.abs(duals) @ room)
    if terms == 0 and lp.cost.any():  # nothing is paid for, so the cheapest price says what would be a cost
        terms = float(np.abs(lp.cost[lp.cost != 0]).min() * np.abs(point).max())
    if noise > DUAL_NOISE * terms:
        return Certificate(lower - noise, upper, ROUNDING * terms, activity, reduced)
    return Certificate(lower, upper, ROUNDING * terms + noise, activity, reduced)


def cheapest(prices: Floats, lower: Floats, upper: Floats, indifferent: Floats) -> Floats:
    """The end of each range at which its price costs the least."""
    return np.where(prices > 0, lower, np.where(prices < 0, upper, indifferent))
