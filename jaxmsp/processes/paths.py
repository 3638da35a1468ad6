"""Sample paths of a process, from an array, a pandas object or a CSV file."""

from __future__ import annotations

import unicodedata
from typing import Any, NamedTuple

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.model.program import Floats
from jaxmsp.processes.records import Record, checked_array, date_column, record_of
from jaxmsp.processes.tables import UNTITLED, Table, are_counted, as_table

MOST_STAGES = 10_000_000


class Paths(NamedTuple):
    values: Floats  # (count, stages, values); only a record may have gaps, as NaN
    is_scalar: bool  # whether a step is a number rather than an array


def read_paths(data: Any, cycle: int | None) -> Paths:
    """A dated record gives a path for each year, or for each day of shorter steps. For a cycle it gives one path."""
    table = as_table(data)
    if table is None:
        values = checked_array(data, "paths", ("path", "stage", "value"))
        for path, stage, _ in np.argwhere(np.isnan(values))[:1]:
            raise InputError(f"Path {path} is NaN at stage {stage}. Leave out the paths that have gaps.")
        return Paths(values, np.ndim(data) == 2)
    dated, path_key = date_column(table), table.key("path")
    if stage_key := table.key("stage") or (None if dated else table.key("date")):
        values = _by_stage(table, stage_key, path_key)
    elif dated and path_key:
        raise InputError(f'{table.source} has both paths and dates. Number the dates in a column "stage" instead.')
    elif dated or table.key("year"):
        values = _of_record(table, record_of(table), cycle)
    else:
        values = _by_row(table, path_key)
    return Paths(values, values.shape[2] == 1)


def _by_row(table: Table, path_key: str | None) -> Floats:
    """A row for each path, and a column for each stage."""
    titles = table.value_titles(path_key)
    values = _complete(table, titles)
    if len(values) > 2 and (np.diff(values[:, 0]) == 1).all() and not are_counted(titles):
        raise InputError(f'{table.source}: the column "{titles[0]}" counts the rows. Title it "path" or "stage".')
    return values[..., None]


def _of_record(table: Table, record: Record, cycle: int | None) -> Floats:
    years, periods, columns = record.values.shape
    if columns > max(years, 2):
        raise InputError(
            f"{table.source} has dates, so it is read as a record of {columns} values over {years} year(s) or day(s), "
            "which is too short for so many. If each column is a path, transpose it."
        )
    if cycle is None:
        return record.values
    if periods % cycle and cycle % periods:
        raise InputError(f"{table.source} has {periods} periods a year or day, which a cycle of {cycle} does not fit.")
    return record.series[None]


def _by_stage(table: Table, stage_key: str, path_key: str | None) -> Floats:
    """A row for each stage of each path. Without a column of paths, each other column is one."""
    stages = np.array(table.whole_numbers(stage_key, 0, MOST_STAGES))
    names = (
        [unicodedata.normalize("NFC", str(cell)) for cell in table.cells(path_key)]
        if path_key
        else [UNTITLED] * len(stages)
    )
    values = _complete(table, table.value_titles(stage_key, path_key))
    rows: dict[str, dict[int, int]] = {}
    for row, (name, stage) in enumerate(zip(names, stages.tolist())):
        if not name:
            raise InputError(f'{table.place(row)}: "{path_key}" is blank. Name the path in every row.')
        if rows.setdefault(name, {}).setdefault(stage, row) != row:
            raise InputError(f'{table.place(row)}: stage {stage} occurs twice. Tell paths apart in a column "path".')
    wanted = range(stages.min(), stages.max() + 1)
    for name, own in rows.items():
        if len(own) < len(wanted):
            missing = next(stage for stage in wanted if stage not in own)
            owner = f'path "{name}"' if path_key else "the table"
            raise InputError(f"{table.source}: {owner} has no row for stage {missing}.")
    paths = values[[[own[stage] for stage in wanted] for own in rows.values()]]
    return paths if path_key else paths.T


def _complete(table: Table, titles: list[str]) -> Floats:
    values = table.numbers(titles)
    for row, column in np.argwhere(np.isnan(values))[:1]:
        raise InputError(f'{table.place(row)}: "{titles[column]}" is blank. Leave out the paths that have gaps.')
    return values
