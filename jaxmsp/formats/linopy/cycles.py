"""Conditions that wrap round the horizon, such as a cyclic store's, in a form that time can follow.

A row of an early step that uses a late variable uses a new one in its place, the *start*.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from jaxmsp.formats.linopy.calendar import Calendar
from jaxmsp.formats.linopy.ensemble import Column, Ensemble, Row
from jaxmsp.formats.linopy.series import Register, Series
from jaxmsp.formats.staging import EQUAL
from jaxmsp.model.program import Bools, Ints
from jaxmsp.model.timeline import TIMELESS

START, END = ".start", ".end"


def with_decided_starts(lp: Ensemble, per_stage: int, decider: int | None) -> Ensemble:
    """Each start is a decision, which the late variable must equal. For one model this is the same LP.

    A start is decided with the capacities, within the limits that the model `decider` sets to the late variable. Where
    that is None, each model decides its own, at the first step that uses it.
    """
    wrapping = np.flatnonzero(_is_wrapping(lp, per_stage))
    if not len(wrapping):
        return lp
    ends, owners = np.unique(lp.entry_columns[wrapping], return_inverse=True)
    first_uses = lp.column_steps[ends]
    np.minimum.at(first_uses, owners, lp.row_steps[lp.entry_rows[wrapping]])
    steps = first_uses if decider is None else np.full(len(ends), TIMELESS)
    models = slice(None) if decider is None else slice(decider, decider + 1)
    tells_steps = len(np.unique(lp.columns[ends] // lp.variables.steps)) < len(ends)

    def start_key(register: Register, key: int, step: int) -> int:
        series, own_step = register.series_of(key), key % register.steps
        labels = (*series.labels, own_step) if tells_steps else series.labels
        return register.key(Series(series.group + START, labels, step != TIMELESS), step)

    columns, rows = [], []
    for number, (end, step, limits) in enumerate(zip(ends.tolist(), steps.tolist(), _limits(lp, ends))):
        start, key = len(lp.columns) + number, int(lp.columns[end])
        bounds = lp.lower[models, end], lp.upper[models, end]
        columns.append(Column(start_key(lp.variables, key, step), 0.0, *bounds, bool(lp.is_integer[end])))
        series = lp.variables.series_of(key)
        closing = lp.constraints.key(series._replace(group=series.group + END), int(lp.column_steps[end]))
        rows.append(Row(closing, EQUAL, 0.0, np.array([end, start]), np.array([1.0, -1.0])))
        for limit in limits.tolist():  # they follow from the closing row, but training would have to find them out
            row = lp.row(limit, models)
            used = np.where(row.columns == end, start, row.columns)
            rows.append(row._replace(key=start_key(lp.constraints, row.key, step), columns=used))
    return _using_starts(lp, wrapping, owners).extended(columns, rows)


def with_given_starts(lp: Ensemble, initial: Mapping[Series, float]) -> tuple[Ensemble, dict[int, int]]:
    """For a horizon that comes round: these cyclic variables start at a given value, and may end at any.

    Also returns the column of each start, with the column that takes its place in the next round.
    """
    numbers = [lp.variables.numbers[series] for series in initial if series in lp.variables.numbers]
    is_given = np.isin(lp.columns // lp.variables.steps, numbers)
    wrapping = np.flatnonzero(is_given[lp.entry_columns] & (_offsets(lp) > 0))
    ends, owners = np.unique(lp.entry_columns[wrapping], return_inverse=True)
    columns = []
    for series in map(lp.variables.series_of, lp.columns[ends]):
        key = lp.variables.key(Series(series.group + START, series.labels, timed=False), TIMELESS)
        columns.append(Column(key, 0.0, initial[series], initial[series]))
    return _using_starts(lp, wrapping, owners).extended(columns, []), dict(enumerate(ends.tolist(), len(lp.columns)))


def _using_starts(lp: Ensemble, entries: Ints, starts: Ints) -> Ensemble:
    """The starts are the columns that will be added next."""
    entry_columns = lp.entry_columns.copy()
    entry_columns[entries] = len(lp.columns) + starts
    return replace(lp, entry_columns=entry_columns)


def _offsets(lp: Ensemble) -> Ints:
    """How many steps each entry's column lies after its row; 0 if either has no time."""
    own, used = lp.row_steps[lp.entry_rows], lp.column_steps[lp.entry_columns]
    return np.where((own == TIMELESS) | (used == TIMELESS), 0, used - own)


def _is_wrapping(lp: Ensemble, per_stage: int) -> Bools:
    """The entries by which a cycle reaches into a later stage.

    They span over half the horizon, or look ahead in a constraint whose other steps look back at the same variable.
    A certain row of a short cycle, which reaches no further than the next stage, can simply wait for that stage.
    """
    steps, offsets, calendar = lp.variables.steps, _offsets(lp), Calendar.of(lp, per_stage)
    variables, count = lp.columns[lp.entry_columns] // steps, len(lp.variables.names)
    in_row = lp.entry_rows * count + variables
    in_constraint = lp.rows[lp.entry_rows] // steps * count + variables
    ahead, back = offsets > 0, offsets < 0
    looks_both_ways = ahead & np.isin(in_row, in_row[back])
    turns_round = np.isin(in_constraint, np.setdiff1d(in_constraint[back], in_constraint[looks_both_ways]))
    can_wait = ((calendar.delays <= 1) & ~lp.is_random_row)[lp.entry_rows] & (offsets < steps - 1)
    is_later = calendar.column_stages[lp.entry_columns] > (calendar.row_stages - calendar.delays)[lp.entry_rows]
    return ahead & is_later & ((2 * offsets > steps) | (turns_round & ~can_wait))


def _limits(lp: Ensemble, columns: Ints) -> Iterator[Ints]:
    """For each column, the rows of its own step that use nothing else but variables without time."""
    is_timed = lp.column_steps[lp.entry_columns] != TIMELESS
    is_alone = np.bincount(lp.entry_rows[is_timed], minlength=len(lp.rows)) == 1
    is_own_step = lp.row_steps[lp.entry_rows] == lp.column_steps[lp.entry_columns]
    entries = np.flatnonzero(np.isin(lp.entry_columns, columns) & is_alone[lp.entry_rows] & is_own_step)
    for column in columns:
        yield lp.entry_rows[entries[lp.entry_columns[entries] == column]]
