"""Which stage each row and column belongs to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.formats.linopy.ensemble import Ensemble, differs
from jaxmsp.model.program import Bools, Ints
from jaxmsp.model.timeline import TIMELESS


@dataclass(frozen=True, eq=False)
class Calendar:
    """Variables without time are decided in a stage of their own, before the first step.

    A row belongs to the latest stage that it uses, so `level[t + 1] == level[t] - used[t]` may leave that of its step.
    """

    lead: int  # 1 if there is such a stage, else 0
    count: int  # of all stages
    column_stages: Ints
    row_stages: Ints
    delays: Ints  # for each row: how many stages after that of its own step it stands
    is_budget: Bools  # for each row: whether it has no time, and adds up steps of several stages

    @staticmethod
    def of(lp: Ensemble, per_stage: int) -> Calendar:
        steps, column_steps, own_steps, latest = lp.variables.steps, lp.column_steps, lp.row_steps, lp.latest_steps
        used = column_steps[lp.entry_columns]
        earliest = np.full(len(lp.rows), steps)
        np.minimum.at(earliest, lp.entry_rows[used != TIMELESS], used[used != TIMELESS])
        spans_stages = (earliest // per_stage < latest // per_stage) & (earliest + 1 < latest)
        lead = int((column_steps == TIMELESS).any())
        return Calendar(
            lead=lead,
            count=lead + (steps - 1) // per_stage + 1,
            column_stages=lead + column_steps // per_stage,
            row_stages=(lead + latest // per_stage).clip(0),
            delays=np.where(own_steps == TIMELESS, 0, latest // per_stage - own_steps // per_stage),
            is_budget=(own_steps == TIMELESS) & spans_stages,
        )

    def check_uncertainty(self, lp: Ensemble) -> None:
        """Raises InputError for data that differ between the models, and that no stage can reveal in time."""
        if (is_late := (self.delays > 0) & lp.is_random_row).any():
            row = is_late.argmax()
            columns = lp.entry_columns[lp.entry_rows == row]
            variable = lp.variables.title(lp.columns[columns[lp.column_steps[columns].argmax()]])
            raise InputError(
                f"The constraint {lp.constraints.title(lp.rows[row])} uses {variable}. Its data are uncertain, and "
                "would be revealed a stage late. Index the constraint by the latest step that it uses."
            )
        has_random_limit = differs(lp.rhs)
        is_timeless_entry = lp.column_steps[lp.entry_columns] == TIMELESS
        has_random_limit[lp.entry_rows[differs(lp.coefficients) & is_timeless_entry]] = True
        if (is_wrong := self.is_budget & has_random_limit).any():
            raise InputError(
                f"The constraint {lp.constraints.title(lp.rows[is_wrong.argmax()])} spans several stages, so its limit "
                "belongs to none of them and cannot be uncertain. Make it the same everywhere."
            )
