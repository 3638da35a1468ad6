"""Which stage each row and column belongs to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.formats.linopy.ensemble import Ensemble, differs
from jaxmsp.model.program import Bools, Ints

TIMELESS = -1  # the step of what has no time dimension


@dataclass(frozen=True, eq=False)
class Calendar:
    """Variables without time are decided in a stage of their own, before the first step."""

    lead: int  # 1 if there is such a stage, else 0
    count: int  # of all stages
    column_stages: Ints
    row_stages: Ints
    is_budget: Bools  # for each row: whether it has no time, and adds up steps of several stages

    @staticmethod
    def of(lp: Ensemble, per_stage: int) -> Calendar:
        """Raises InputError for a row that ties stages in a way that time does not allow."""
        steps = lp.variables.steps
        column_steps = np.where(lp.variables.is_timed(lp.columns), lp.columns % steps, TIMELESS)
        own_steps = np.where(lp.constraints.is_timed(lp.rows), lp.rows % steps, TIMELESS)
        used = column_steps[lp.entry_columns]
        earliest, latest = np.full(len(lp.rows), steps), own_steps.copy()
        np.minimum.at(earliest, lp.entry_rows[used != TIMELESS], used[used != TIMELESS])
        np.maximum.at(latest, lp.entry_rows, used)
        _check_lookahead(lp, own_steps, latest, per_stage)

        spans_stages = (earliest // per_stage < latest // per_stage) & (earliest + 1 < latest)
        is_budget = (own_steps == TIMELESS) & spans_stages
        _check_budgets(lp, is_budget, used == TIMELESS)
        lead = int((column_steps == TIMELESS).any())
        count = lead + (steps - 1) // per_stage + 1
        return Calendar(lead, count, lead + column_steps // per_stage, (lead + latest // per_stage).clip(0), is_budget)


def _check_lookahead(lp: Ensemble, own_steps: Ints, latest: Ints, per_stage: int) -> None:
    """A row may reach into the next stage and then belongs to that, as `level[t + 1] == level[t] - used[t]` does."""
    leaps = np.where(own_steps == TIMELESS, 0, latest // per_stage - own_steps // per_stage)
    wraps = (leaps > 1) | ((leaps > 0) & (2 * (latest - own_steps) > lp.variables.steps))
    is_random = differs(lp.rhs)
    is_random[lp.entry_rows[differs(lp.coefficients)]] = True
    for is_wrong, cause in (
        (
            wraps,
            "A cyclic condition ties an early stage to a late one, so it cannot be staged. Give a starting value "
            "instead, and a limit on the final one.",
        ),
        (
            (leaps > 0) & is_random,
            "Its data are uncertain, and would be revealed a stage late. Index the constraint by the latest step that "
            "it uses.",
        ),
    ):
        if is_wrong.any():
            row = is_wrong.argmax()
            keys = lp.columns[lp.entry_columns[lp.entry_rows == row]]
            variable = lp.variables.title(keys[(keys % lp.variables.steps).argmax()])
            raise InputError(f"The constraint {lp.constraints.title(lp.rows[row])} uses {variable}. {cause}")


def _check_budgets(lp: Ensemble, is_budget: Bools, is_timeless_entry: Bools) -> None:
    is_random = differs(lp.rhs)
    is_random[lp.entry_rows[differs(lp.coefficients) & is_timeless_entry]] = True
    if (is_wrong := is_budget & is_random).any():
        raise InputError(
            f"The constraint {lp.constraints.title(lp.rows[is_wrong.argmax()])} spans several stages, so its limit "
            "belongs to none of them and cannot be uncertain. Make it the same everywhere."
        )
