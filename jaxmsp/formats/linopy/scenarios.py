"""Models that are scenarios: they share the variables without time, and each is known in full after those."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmsp.formats.linopy.ensemble import Column, Ensemble, Row, differs
from jaxmsp.formats.linopy.series import Series
from jaxmsp.formats.staging import AT_LEAST
from jaxmsp.model.program import Floats
from jaxmsp.model.timeline import TIMELESS


def with_shared_capacities(lp: Ensemble, probabilities: Floats) -> Ensemble:
    """What has no time costs its mean over the scenarios, and keeps to the limits of every one."""
    is_shared = lp.column_steps == TIMELESS
    cost, squares = (
        np.where(is_shared & differs(table), probabilities @ table, table) for table in (lp.cost, lp.squares)
    )
    lower = np.where(is_shared, lp.lower.max(axis=0), lp.lower)
    upper = np.where(is_shared, lp.upper.min(axis=0), lp.upper)
    is_unused = np.bincount(lp.entry_columns, minlength=len(lp.columns)) == 0
    is_constant = is_shared & is_unused & (lp.lower == lp.upper).all(axis=0) & (cost[0] != 0)  # a term of the objective
    paid = probabilities @ (lp.cost[:, is_constant] * lp.lower[:, is_constant])
    lower[:, is_constant] = upper[:, is_constant] = paid / cost[0, is_constant]

    is_disputed = (lp.latest_steps == TIMELESS) & lp.is_random_row
    rows = []
    for number in np.flatnonzero(is_disputed).tolist():
        series = lp.constraints.series_of(lp.rows[number])
        for model in range(len(probabilities)):
            key = lp.constraints.key(Series(f"{series.group}.scenario{model}", series.labels, False), TIMELESS)
            rows.append(lp.row(number, slice(model, model + 1))._replace(key=key))
    return replace(lp, cost=cost, squares=squares, lower=lower, upper=upper).without(is_disputed).extended([], rows)


def with_cvar(lp: Ensemble, tail: float, weight: float) -> Ensemble:
    """The cost of operation counts by its mean, and with `weight` by the mean of the dearest `tail` of the scenarios.

    This is Rockafellar and Uryasev's form: a shared threshold, and each scenario's excess over it.
    """
    is_timed, last_step = lp.column_steps != TIMELESS, lp.variables.steps - 1
    paid = np.flatnonzero(is_timed & lp.cost.any(axis=0))
    threshold = Column(lp.variables.key(Series("CVaR-theta", (), False), TIMELESS), weight, -np.inf, np.inf)
    excess = Column(lp.variables.key(Series("CVaR-a", (), True), last_step), weight / tail, 0.0, np.inf)
    row = Row(
        key=lp.constraints.key(Series("CVaR-excess", (), False), TIMELESS),
        sign=AT_LEAST,
        rhs=0.0,
        columns=np.append(paid, len(lp.columns) + np.arange(2)),
        coefficients=np.hstack([-lp.cost[:, paid], np.ones((len(lp.cost), 2))]),
    )
    return replace(lp, cost=np.where(is_timed, 1 - weight, 1) * lp.cost).extended([threshold, excess], [row])
