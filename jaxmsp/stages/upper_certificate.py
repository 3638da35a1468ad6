"""The proof of an upper value, from the model's own data in float64, whoever solved the LP.

An upper value is the cost of a decision that meets its bounds and rows, plus the value of a convex combination of
points that meets the decision's outgoing state. Each row and each state is judged against its own terms. A miss
beyond the tolerance gives no value, and a smaller one is charged.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmsp.model.program import Entries, Floats, Program
from jaxmsp_kernels.core.certificates import Rows
from jaxmsp_kernels.core.tolerances import ROUNDING


class Leeway(NamedTuple):
    """How far some equations may be missed, and at what price."""

    tolerance: float  # as a share of an equation's terms and its unit
    units: Floats  # (equations,): what counts as an ordinary size where all terms vanish
    prices: Floats  # (lanes, equations)

    def charge(self, rows: Rows) -> Floats:
        """For each lane: the price of what it misses by more than rounding; infinite beyond the tolerance."""
        price = (self.prices * np.maximum(rows.misses - ROUNDING * rows.terms, 0)).sum(axis=1)
        return np.where(rows.are_met(self.tolerance, room=self.tolerance * self.units), price, np.inf)


def checked_decisions(
    program: Program, states: Floats, outcomes: Floats, decisions: Floats, rows: Leeway
) -> tuple[Floats, Floats, Floats]:
    """The decisions, moved inside their bounds; their stage costs; and the charge for the rows that they miss."""
    features = program.features(outcomes)
    lower, upper = program.lower.at(features), program.upper.at(features)
    decisions = np.clip(decisions, lower, upper)
    own, own_terms = _product(program.recourse, features, decisions, len(program.constraints))
    shift, shift_terms = _product(program.technology, features, states, len(program.constraints))
    sides = program.row_lower.at(features), program.row_upper.at(features)
    charge = rows.charge(Rows(own + shift, own_terms + shift_terms, *sides))
    crossed = (lower - upper > rows.tolerance * np.abs(decisions)).any(axis=1)
    cost = (program.cost.at(features) * decisions).sum(axis=1) + program.constant.at(features)[:, 0]
    cost += (program.incoming_cost.at(features) * states).sum(axis=1)
    if program.squares:
        cost += program.squares.at(features, decisions, states)
    return decisions, cost, np.where(crossed, np.inf, charge)


def combination_value(
    points: Floats, values: Floats, weights: Floats, outgoing: Floats, states: Leeway, lipschitz: float | None
) -> Floats:
    """An upper bound on the cost-to-go at each outgoing state, from weights (lanes, points) that are made convex."""
    weights = np.maximum(weights, 0)
    totals = weights.sum(axis=1, keepdims=True)
    weights = weights / np.where(totals > 0, totals, 1)
    ties = Rows(weights @ points, weights @ np.abs(points) + np.abs(outgoing), outgoing, outgoing)
    charge = states.charge(ties) if lipschitz is None else lipschitz * ties.misses.sum(axis=1)
    return np.where(totals[:, 0] > 0, weights @ values + charge, np.inf)


def _product(matrix: Entries, features: Floats, vectors: Floats, rows: int) -> tuple[Floats, Floats]:
    """Each lane's matrix times its vector, and the size of the terms of each row."""
    terms, count = matrix.values.at(features) * vectors[:, matrix.columns], len(matrix.rows)
    by_row = sparse.csr_array((np.ones(count), (matrix.rows, np.arange(count))), (rows, count))
    return (by_row @ terms.T).T, (by_row @ np.abs(terms).T).T
