"""The duals of the LP as it was before it was cut.

An optimal state lies on a kink of the cost-to-go, where a stage has many duals. Those that the stages pick one by one
do not fit together: a limit on emissions that binds may get no price. Where nothing is drawn stage by stage, one LP
gives duals that fit every optimal path.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmsp.formats.linopy.ensemble import Ensemble
from jaxmsp.formats.staging import AT_LEAST, AT_MOST
from jaxmsp.lp.attempts import Request, as_it_stands
from jaxmsp.lp.exact import ProvenLP, solve_lp
from jaxmsp.lp.form import LP
from jaxmsp.lp.tangents import solve_squares, with_squares
from jaxmsp.model.program import Floats
from jaxmsp.model.timeline import TIMELESS


class Optimum(NamedTuple):
    """In the models' own sense."""

    totals: Floats  # the objective in each model
    turnovers: Floats  # the sum of the sizes of its terms
    duals: Floats  # (models, rows), each given that its model occurs


def uncut_optimum(lp: Ensemble, probabilities: Floats, sign: float) -> Optimum | None:
    """Of a copy of the LP for each model, which share the variables without time. None unless it is proven."""
    count, width, height = len(probabilities), len(lp.columns), len(lp.rows)
    copies = np.arange(count)[:, None]
    places = np.arange(width) + copies * width * (lp.column_steps != TIMELESS)
    _, firsts, columns = np.unique(places, return_index=True, return_inverse=True)
    columns = columns.reshape(count, width)

    def expected(table: Floats) -> Floats:
        return sign * np.bincount(columns.ravel(), (probabilities[:, None] * table).ravel()).astype(float)

    positions = (lp.entry_rows + copies * height).ravel(), columns[:, lp.entry_columns].ravel()
    matrix = sparse.csr_array((lp.coefficients.ravel(), positions), (count * height, len(firsts)))
    matrix.eliminate_zeros()
    whole = LP(
        cost=expected(lp.cost),
        lower=lp.lower.ravel()[firsts],
        upper=lp.upper.ravel()[firsts],
        matrix=matrix,
        row_lower=np.where(lp.signs == AT_MOST, -np.inf, lp.rhs).ravel(),
        row_upper=np.where(lp.signs == AT_LEAST, np.inf, lp.rhs).ravel(),
    )
    if lp.squares.any():
        whole, roots, squares = with_squares(whole, 2 * expected(lp.squares))
        proven = solve_squares(whole, roots, squares)
    else:
        proven = _as_it_stands(whole) or solve_lp(whole)
    if proven.verdict != "optimal":
        return None
    duals = proven.duals.reshape(count, height)
    duals = np.where(lp.latest_steps == TIMELESS, duals.sum(axis=0), duals / probabilities[:, None])
    point = proven.point[columns]
    terms = lp.cost * point + lp.squares * point**2
    return Optimum(terms.sum(axis=1), np.abs(terms).sum(axis=1), sign * duals + 0.0)


def _as_it_stands(lp: LP) -> ProvenLP | None:
    """One run with presolve, which takes out the many rows that are only bounds, if its certificate holds."""
    for solution in filter(None, as_it_stands(Request(lp, is_scaled=True, presolve=True))):
        if (proven := ProvenLP.nothing_of(lp).with_solution(solution)).verdict == "optimal":
            return proven
    return None
