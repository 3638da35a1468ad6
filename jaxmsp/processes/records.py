"""A record of values by year, period and site, from an array, a pandas object or CSV files."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning, listing
from jaxmsp.formats.names import Names
from jaxmsp.formats.spreadsheet import folded
from jaxmsp.model.expression import as_numbers
from jaxmsp.model.program import Floats
from jaxmsp.processes.dates import Slots, is_date, month_number, read_dates, slots
from jaxmsp.processes.tables import UNTITLED, Table, are_counted, as_table

LAST_YEAR = 99_999  # generated records count their years from 1, and may be long
MOST_PERIODS = 9_000  # the hours of a year
SPARSEST = 100  # steps of the calendar for each row; beyond that a date is mistyped, and the array would be huge
USUAL_PERIODS = {"month": 12, "week": 52, "quarter": 4}


@dataclass(frozen=True, eq=False)
class Record:
    values: Floats  # (years, periods, sites), with NaN for a gap
    sites: tuple[str, ...]
    first_year: int
    length: int  # the steps from the start of the first year to the record's end

    @property
    def periods(self) -> int:
        return self.values.shape[1]

    @property
    def series(self) -> Floats:
        """As (steps, sites), up to the record's end."""
        return self.values.reshape(-1, len(self.sites))[: self.length]


def read_record(history: Any) -> Record:
    if table := as_table(history):
        return record_of(table)
    if isinstance(history, list | tuple) and history and (first := as_table(history[0])):
        return _side_by_side([first, *map(as_table, history[1:])])
    values = checked_array(history, "history", ("year", "period", "site"))
    if np.ndim(history) == 2 and values.shape[1] > 1:
        years, periods, _ = values.shape
        warnings.warn(
            f"The history is read as {years} years of {periods} periods at one site. If its columns are sites, give "
            "it the shape (years, periods, sites). If they are periods, `history[..., None]` says so.",
            JaxmspWarning,
            stacklevel=3,
        )
    return Record(values, tuple(map(str, range(values.shape[2]))), 0, values.shape[0] * values.shape[1])


def checked_array(data: Any, what: str, axes: tuple[str, str, str]) -> Floats:
    """With three axes, of which the data may lack the last. A masked entry becomes NaN."""
    values = as_numbers(data)
    if np.ma.is_masked(data):
        values[data.mask] = np.nan
    if values.ndim not in (2, 3) or not values.size:
        first, second, third = axes
        raise InputError(
            f"The {what} must have the shape ({first}s, {second}s) or ({first}s, {second}s, {third}s), "
            f"not {values.shape}."
        )
    values = np.atleast_3d(values)
    if np.isinf(values).any():
        place = ", ".join(f"{axis} {index}" for axis, index in zip(axes, np.argwhere(np.isinf(values))[0]))
        raise InputError(f"There is an infinite value in the {what}, at {place}.")
    return values


def date_column(table: Table) -> str | None:
    """The column that is titled as a date or starts with one, or failing that the first if it does."""
    candidates = [title for title in (table.key("date"), *table.header[:2]) if title]
    return next((title for title in candidates if any(map(is_date, table.cells(title)[:3]))), None)


def record_of(table: Table) -> Record:
    """A row holds all sites at one date, or in one period of a year. Or it holds a year of one site."""
    dated, year, period, day = date_column(table), table.key("year"), table.key("period"), table.key("day")
    if dated:
        where = slots(read_dates(table.cells(dated), table.place), table.place)
    elif year and period and day:
        where = slots(_joined_dates(table, year, period, day), table.place)
    elif year and period:
        where = _numbered_slots(table, year, period)
    elif record := _from_years(table, year or table.header[0]):
        return record
    elif titled := table.key("date"):
        where = slots(read_dates(table.cells(titled), table.place), table.place)
    else:
        titles = listing([f'"{title}"' for title in table.header], 5)
        raise InputError(
            f"{table.source}: nothing says when each value is from. Give a column of dates such as 2024-03-31, or the "
            f'columns "year" and "month", "week", "quarter" or "period", or a "year" and a column for each period. '
            f"Found {titles}."
        )
    sites = table.value_titles(dated, year, period, day)
    return _placed(table, where, table.numbers(sites), sites)


def _placed(table: Table, where: Slots, values: Floats, sites: Sequence[str]) -> Record:
    rows: dict[int, int] = {}
    for row, step in enumerate(where.steps):
        if step is not None and rows.setdefault(step, row) != row:
            earlier = table.place(rows[step]).rpartition(", ")[2]
            raise InputError(f"{table.place(row)}: this is the same period as {earlier}. Give each period once.")
    if not rows:
        raise InputError(f"{table.source}: the record is empty.")
    first, last = min(rows), max(rows)
    if last - first > SPARSEST * len(rows):
        middle = float(np.median(list(rows)))
        farthest = first if middle - first > last - middle else last
        raise InputError(f"{table.place(rows[farthest])}: this row is very far in time from the others.")
    first_year, periods = first // where.periods, where.periods
    series = np.full(((last // periods + 1 - first_year) * periods, len(sites)), np.nan)
    series[np.array(list(rows)) - first_year * periods] = values[list(rows.values())]
    return Record(series.reshape(-1, periods, len(sites)), tuple(sites), first_year, last + 1 - first_year * periods)


def _period_numbers(table: Table, title: str, least: int, most: int) -> list[int]:
    months = [month_number(str(cell)) for cell in table.cells(title)]
    return list(filter(None, months)) if all(months) else table.whole_numbers(title, least, most)


def _numbered_slots(table: Table, year: str, period: str) -> Slots:
    """Periods count from 1, unless one is 0. A 53rd week is left out."""
    usual = USUAL_PERIODS.get(folded(period))
    numbers = _period_numbers(table, period, 0, 53 if usual == 52 else usual or MOST_PERIODS)
    first = min(*numbers, 1)
    periods = usual or max(numbers) + 1 - first
    if periods != 52 and max(numbers) - first >= periods:
        raise InputError(f'{table.place(numbers.index(0))}: "{period}" is 0 here, but goes up to {periods} elsewhere.')
    pairs = zip(table.whole_numbers(year, 0, LAST_YEAR), numbers)
    return Slots(periods, [at * periods + number - first if number - first < periods else None for at, number in pairs])


def _joined_dates(table: Table, year: str, month: str, day: str) -> list[datetime]:
    parts = zip(
        table.whole_numbers(year, 1, 9999), _period_numbers(table, month, 1, 12), table.whole_numbers(day, 1, 31)
    )
    return read_dates(["{:04}-{:02}-{:02}".format(*date) for date in parts], table.place)


def _from_years(table: Table, year: str) -> Record | None:
    """The record of one site, if the columns are periods. It ends at its last value."""
    titles = table.value_titles(year)
    months = [month_number(title) for title in titles]
    if months != list(range(1, 13)) and not (are_counted(titles) and len(titles) > 1):
        return None
    by_year = _placed(table, Slots(1, list(table.whole_numbers(year, 0, LAST_YEAR))), table.numbers(titles), titles)
    values = by_year.values.reshape(-1, len(titles), 1)
    length = int(np.flatnonzero(~np.isnan(values.ravel())).max(initial=0)) + 1
    site = Path(table.source).stem if year != UNTITLED and "." in table.source else "value"
    return replace(by_year, values=values, sites=(site,), length=length)


def _side_by_side(tables: Sequence[Table | None]) -> Record:
    """Several sources with sites of their own, over all the years that any of them has."""
    if None in tables:
        raise InputError(f"Item {tables.index(None)} of the history is not a file or a pandas object, as the first is.")
    sources = list(filter(None, tables))
    records = list(map(record_of, sources))
    first_year, periods = min(record.first_year for record in records), records[0].periods
    for table, record in zip(sources, records):
        if record.periods != periods:
            raise InputError(f"{table.source} has {record.periods} periods, but {sources[0].source} has {periods}.")
    end = max(record.first_year + len(record.values) for record in records)
    padded = []
    for record in records:
        years = record.first_year - first_year, end - record.first_year - len(record.values)
        padded.append(np.pad(record.values, (years, (0, 0), (0, 0)), constant_values=np.nan))
    names = Names()
    sites = tuple(names.claim(site) for record in records for site in record.sites)
    length = max((record.first_year - first_year) * periods + record.length for record in records)
    return Record(np.concatenate(padded, axis=2), sites, first_year, length)
