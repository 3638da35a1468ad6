"""Sample paths of a process, from an array, a pandas object or a CSV file."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.model.program import Floats
from jaxmsp.processes.dates import USUAL_YEARS, has_clock, month_number, part_of_year, read_dates
from jaxmsp.processes.records import Record, checked_array, record_of
from jaxmsp.processes.slots import date_column
from jaxmsp.processes.tables import Table, as_table, quoted
from jaxmsp.processes.titles import KEYS, TIMES, UNTITLED, Columns, bare, count_of, is_summary, months_among, numbered

MOST_STAGES = 10_000_000
WEIGHTS = ("probability", "prob", "weight")
PATH_WORDS = tuple(word for word in KEYS["path"] if word != "id")  # ID1 and ID3 are prices within a day
STAGE_WORDS = (*KEYS["stage"], "h", "he", "hour", "period", "week", "month")  # in titles such as "Hour 1"

_PERCENTILE = re.compile(r"(?i)[pq] ?\d\d?|\d\d?(\.\d)? ?%")


class Paths(NamedTuple):
    values: Floats  # (count, stages, values); only a record may have gaps, as NaN
    is_scalar: bool  # whether a step is a number rather than an array
    reading: str = ""  # how their source was read, for a person


def read_paths(data: Any, cycle: int | None, columns: Columns | None = None) -> Paths:
    """A dated record gives a path for each year, or for each day of shorter steps. For a cycle it gives one path."""
    table = as_table(data, columns)
    if table is None:
        if columns is not None:
            raise InputError("An array has no titles, so columns does not apply to it.")
        values = checked_array(data, "paths", ("path", "stage", "value"))
        for path, stage, _ in np.argwhere(np.isnan(values))[:1]:
            raise InputError(f"Path {path} is NaN at stage {stage}. Leave out the paths that have gaps.")
        return Paths(values, np.ndim(data) == 2, f"The array: {_size(values)}.")
    path_key, is_record = table.key("path"), bool(date_column(table) or table.key("year"))
    if is_record and path_key and not table.repeats(path_key) and "path" not in table.named:
        path_key = None  # it only numbers the rows
    if not path_key and not is_record and not table.key("stage") and _are_titled_as(table.unnamed(), STAGE_WORDS):
        path_key = next(filter(None, map(table.key, TIMES)), None)
        if path_key:
            table.warn(f'each "{path_key}" is read as a path, since the other columns are titled as stages')
    if stage_keys := _stage_keys(table, path_key, is_record):
        values, how = _by_stage(table, stage_keys, path_key)
    elif is_record and not path_key:
        record = record_of(table)
        values = _of_record(table, record, cycle)
        return Paths(values, values.shape[2] == 1, f"{record.reading}\n  that is {_size(values)}")
    else:
        values, how = _by_row(table, path_key)
    return Paths(values, values.shape[2] == 1, table.reading(f"{_size(values)}, with {how}"))


def _size(values: Floats) -> str:
    return "{:,} path(s) of {:,} stage(s) and {} value(s)".format(*values.shape)


def _stage_keys(table: Table, path_key: str | None, is_record: bool) -> list[str]:
    """The columns that give each row's stage, the coarsest first. There are none if a row is a path, or in a record."""
    if stage := table.key("stage"):
        return [stage]
    times = list(dict.fromkeys(filter(None, (date_column(table), *map(table.key, TIMES)))))
    if not path_key and not is_record:
        return times[:1] or _labels_of_stages(table)
    if not (table.repeats(path_key) if path_key else _has_a_column_for_each_path(table)):
        return []
    enough = (count for count in range(1, len(times)) if not table.repeats(*filter(None, [path_key]), *times[:count]))
    return times[: next(enough, len(times))]


def _are_titled_as(titles: Sequence[str], words: Sequence[str]) -> bool:
    """Whether two or more are one of these words with a number."""
    return sum(count.word in words for count in filter(None, map(numbered, titles))) > 1


def _has_a_column_for_each_path(table: Table) -> bool:
    """Beside dates, such columns are titled as paths, or by the years whose weather they follow."""
    titles = table.named.get("values") or table.unnamed()
    years = [title for title in titles if title.isdecimal() and int(title) in USUAL_YEARS]
    if len(years) > 2 and count_of(years):
        table.warn("the columns that are titled as years are read as paths")
        return True
    return _are_titled_as(titles, PATH_WORDS)


def _labels_of_stages(table: Table) -> list[str]:
    """The first column under any title, if it holds labels such as "Stage 1", months or times of day."""
    for title in table.unnamed()[:2]:
        labels = [str(cell) for cell in table.cells(title)]
        if (count := count_of(labels)) and count.word in (*KEYS["stage"], "period"):
            return [title]
        if len(labels) > 2 and _holds_words(labels[::-1]) and _holds_words(labels):
            if not _has_a_column_for_each_path(table):
                table.warn(f'the column "{title}" is read as the stages, and each other one as a path')
            return [title]
    return []


def _by_row(table: Table, path_key: str | None) -> tuple[Floats, str]:
    """A row for each path and a column for each stage, unless the columns are titled as paths."""
    if "values" not in table.named:
        _check_no_key_is_left(table, path_key)
    table = _without_summary_rows(table, path_key or table.header[0])
    titles = _value_titles(table, path_key)
    titles = titles if "values" in table.named else table.without_total(titles)
    values = _complete(table, titles)
    if (count := count_of(titles)) and count.word in KEYS["path"] and not path_key:
        return values.T[..., None], f"a row for each stage, and the paths in {quoted(titles)}"
    return values[..., None], f"a row for each path, and the stages in {quoted(titles)}"


def _check_no_key_is_left(table: Table, path_key: str | None) -> None:
    """Paths and stages under titles that we do not know must not pass for values."""
    titles = [title for title in table.header if title != UNTITLED or not table.counts(title)]
    if len(titles) > 2 and _is_grid(table, *titles[:2]):
        raise InputError(
            f"{table.source}: {quoted(titles[:2])} seem to give the path and the stage of each row. Title them so, or "
            'give their roles, as in columns={"path": ..., "stage": ...}.'
        )
    if path_key and table.repeats(path_key):
        raise InputError(f'{table.source}: a "{path_key}" has several rows. Title the column of their stages "stage".')
    for title in titles:
        if title not in (path_key, UNTITLED) and _numbers_the_rows(table, title, titles):
            raise InputError(
                f'{table.source}: the column "{title}" counts the rows. Title it "path" or "stage", or give its role, '
                f'as in columns={{"path": "{title}"}}. If it is a stage, name all of those as "values".'
            )


def _numbers_the_rows(table: Table, title: str, titles: Sequence[str]) -> bool:
    """Whole numbers, all different, that come first and step evenly, or that stand among columns of decimals."""
    numbers = table.as_whole(title)
    if numbers is None or len(set(numbers)) < max(len(numbers), 2):
        return False
    is_first, is_even = title == titles[0], len(set(np.diff(numbers))) == 1
    if len(numbers) < 5:
        return is_first and set(np.diff(numbers)) == {1} and (len(numbers) > 2 or numbers[0] <= 1)
    others = [table.as_whole(other) is None for other in titles if other != title]
    return (is_first and is_even) or (is_even and any(others)) or (is_first and all(others))


def _is_grid(table: Table, first: str, second: str) -> bool:
    """Whether the rows are each pair of the two columns' labels once, and one column's are consecutive numbers."""
    columns = [list(map(str, table.cells(title))) for title in (first, second)]
    sizes = [len(set(column)) for column in columns]
    if min(sizes) < 2 or not len(set(zip(*columns))) == len(columns[0]) > sizes[0] * sizes[1] / 2:
        return False
    wholes = table.as_whole(first), table.as_whole(second)
    is_numbered = any(numbers is not None and np.ptp(numbers) + 1 == size for numbers, size in zip(wholes, sizes))
    return is_numbered and table.repeats(first) and table.repeats(second)


def _without_summary_rows(table: Table, key: str) -> Table:
    """A last row labelled "Mean" is no path, unless most paths have such names."""
    labels = [str(cell) for cell in table.cells(key)]
    count = max((row + 1 for row, label in enumerate(labels) if not is_summary(label)), default=0)
    if not len(labels) / 2 < count < len(labels):
        return table
    table.warn(f"the last rows, {quoted(labels[count:])}, are taken for summaries and not read")
    return table.only(range(count))


def _value_titles(table: Table, *keys: str | None) -> list[str]:
    """Without summaries and weights, which are neither stages nor paths."""
    titles = table.value_titles(*keys)
    if "values" in table.named or len(titles) == 1:
        return titles
    for title in titles:
        if bare(title) in WEIGHTS and np.ptp(table.numbers([title])) > 0:
            raise InputError(
                f'{table.source}: "{title}" differs between the rows, but paths are equally likely. Repeat the '
                'likelier ones, and leave the column out. If it is a value, name all those as "values" in columns.'
            )
    others = [title for title in titles if bare(title) in WEIGHTS or is_summary(title)]
    if _are_titled_as(titles, PATH_WORDS):
        others += filter(_PERCENTILE.fullmatch, titles)
    if not 0 < len(others) < len(titles):
        return titles
    table.warn(f"{quoted(others)} is taken for a summary or a weight, and not read")
    return [title for title in titles if title not in others]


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


def _by_stage(table: Table, stage_keys: list[str], path_key: str | None) -> tuple[Floats, str]:
    """A row for each stage of each path. Without a column of paths, each other column is one."""
    stages = np.array(_stages(table, stage_keys))
    names = (
        [unicodedata.normalize("NFC", str(cell)) for cell in table.cells(path_key)]
        if path_key
        else [UNTITLED] * len(stages)
    )
    titles = _value_titles(table, *stage_keys, path_key)
    values = _complete(table, titles)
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
    if path_key:
        return (
            paths,
            f'the paths in "{path_key}", the stages in {quoted(stage_keys)} and the values in {quoted(titles)}',
        )
    return paths.T, f"the stages in {quoted(stage_keys)}, and the paths in {quoted(titles)}"


def _stages(table: Table, keys: list[str]) -> list[int]:
    """One column of numbers gives the stages itself. Dates, or several columns, give them by their order."""
    if len(keys) == 1 and keys[0] != date_column(table) and not _holds_words(table.cells(keys[0])):
        return _numbered_stages(table, keys[0])
    times = list(zip(*(_sortable(table, key) for key in keys)))
    ranks = {time: rank for rank, time in enumerate(sorted(set(times)))}
    return [ranks[time] for time in times]


def _numbered_stages(table: Table, key: str) -> list[int]:
    """A column that is titled as a time may start again from 0 or 1, as months do, or step evenly, as years may."""
    counts = [numbered(cell) if isinstance(cell, str) and cell[:1].isalpha() else None for cell in table.cells(key)]
    stages = [count.first for count in counts if count] if all(counts) else table.whole_numbers(key, 0, MOST_STAGES)
    order = list(dict.fromkeys(stages))
    steps = np.diff(order)
    if key == table.key("stage") or set(steps) <= {1} or set(steps) == {-1}:
        return stages
    starts_again = (steps != 1).sum() == 1 and min(order) <= 1 and order[-1] < order[0]
    if starts_again or len(set(steps)) == 1:
        ranks = {stage: rank for rank, stage in enumerate(order if starts_again else sorted(order))}
        return [ranks[stage] for stage in stages]
    if stages[0] not in (min(stages), max(stages)):
        raise InputError(f'{table.place(0)}: "{key}" starts neither at its least nor its most. Add a column "stage".')
    return stages


def _holds_words(cells: Sequence[Any]) -> bool:
    labels = list(dict.fromkeys(map(str, cells)))
    return _is_worded(cells[0]) or (not labels[0].isdecimal() and bool(months_among(labels)))


def _is_worded(cell: Any) -> bool:
    return bool(month_number(str(cell))) or has_clock(cell)


def _sortable(table: Table, key: str) -> Sequence[Any]:
    """Names of months and times of day keep the order in which they first come, since a year may start in any."""
    cells = table.cells(key)
    if key == date_column(table):
        parts = list(map(part_of_year, cells))
        return parts if all(parts) else read_dates(cells, table.place)
    if _holds_words(cells) and not (key == table.key("month") and table.key("year")):
        order = {label: rank for rank, label in enumerate(dict.fromkeys(cells))}
        return [order[cell] for cell in cells]
    months = [month_number(str(cell)) for cell in cells]
    return months if all(months) else table.whole_numbers(key, 0, MOST_STAGES)


def _complete(table: Table, titles: list[str]) -> Floats:
    values = table.numbers(titles)
    for row, column in np.argwhere(np.isnan(values))[:1]:
        raise InputError(f'{table.place(row)}: "{titles[column]}" is blank. Leave out the paths that have gaps.')
    return values
