"""A record of values by year, period and site, from an array, a pandas object or CSV files."""

from __future__ import annotations

import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning
from jaxmsp.formats.names import Names
from jaxmsp.model.expression import as_numbers
from jaxmsp.model.program import Floats
from jaxmsp.processes.dates import USUAL_YEARS
from jaxmsp.processes.slots import (
    Slots,
    date_column,
    days_of,
    labelled_years,
    slots_of,
    without_spare_hour,
    years_ahead,
    years_of,
)
from jaxmsp.processes.tables import Table, as_table, quoted
from jaxmsp.processes.titles import TIMES, UNTITLED, Columns, count_of, is_summary, months_among, period_titles

SPARSEST = 100  # steps of the calendar for each row; beyond that a date is mistyped, and the array would be huge
DAYS_OF_MONTHS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
STEPS_OF_A_DAY = (24, 48, 96)
STEPS_OF_A_LONG_DAY = (25, 50, 100)  # with room for the hour that autumn repeats


@dataclass(frozen=True, eq=False)
class Record:
    values: Floats  # (years, periods, sites), with NaN for a gap
    sites: tuple[str, ...]
    first_year: int
    length: int  # the steps from the start of the first year to the record's end
    reading: str = ""  # how its source was read, for a person

    @property
    def periods(self) -> int:
        return self.values.shape[1]

    @property
    def series(self) -> Floats:
        """As (steps, sites), up to the record's end."""
        return self.values.reshape(-1, len(self.sites))[: self.length]


def read_record(history: Any, columns: Columns | Sequence[Columns | None] | None = None) -> Record:
    """For a list of sources, `columns` may be a list too."""
    is_list = isinstance(history, list | tuple) and len(history) > 0
    sources = history if is_list else [history]
    named: Any = columns if isinstance(columns, list | tuple) else [columns] * len(sources)
    if len(named) != len(sources):
        raise InputError(f"columns has {len(named)} items, but the history has {len(sources)}.")
    if first := as_table(sources[0], named[0]):
        return _of_sources([first, *map(as_table, sources[1:], named[1:])])
    if columns is not None:
        raise InputError("An array has no titles, so columns does not apply to it.")
    values = checked_array(history, "history", ("year", "period", "site"))
    if np.ndim(history) == 2 and values.shape[1] > 1:
        years, periods, _ = values.shape
        warnings.warn(
            f"The history is read as {years} years of {periods} periods at one site. If its columns are sites, give "
            "it the shape (years, periods, sites). If they are periods, `history[..., None]` says so.",
            JaxmspWarning,
            stacklevel=3,
        )
    years, periods, sites = values.shape
    reading = f"The array: {years} year(s) of {periods} period(s) at {sites} site(s)."
    return Record(values, tuple(map(str, range(sites))), 0, years * periods, reading)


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


def record_of(table: Table) -> Record:
    """A row holds all sites at one time, or one site if a column names it. Or it holds a year or a day of one site."""
    site = _site_column(table)
    record, where = _of_rows(table) if site is None else _by_site(table, site)
    return replace(record, reading=table.reading(_summary(record, where)))


def _site_column(table: Table) -> str | None:
    """The column that names each row's site: it is titled so or holds words, and tells rows of one time apart."""
    if "site" in table.named:
        return table.named["site"][0]
    times = [key for key in (date_column(table), *map(table.key, TIMES)) if key]
    if not times or not table.repeats(*times):
        return None
    others = [title for title in table.unnamed() if title not in times]
    worded = [title for title in others if str(table.cells(title)[0])[:1].isalpha()]
    return next((key for key in (table.key("site"), *worded) if key and not table.repeats(*times, key)), None)


def _by_site(table: Table, site: str) -> tuple[Record, Slots]:
    rows = defaultdict(list)
    for row, cell in enumerate(table.cells(site)):
        if not str(cell):
            raise InputError(f'{table.place(row)}: "{site}" is blank. Name the site in every row.')
        rows[unicodedata.normalize("NFC", str(cell))].append(row)
    table.named = table.named | {"site": [site]}
    table.note(f'"{site}" names the site of each row')
    records = []
    for name, own in rows.items():
        record, where = _of_rows(table.only(own))
        sites = (name,) if len(record.sites) == 1 else tuple(f"{name} {title}" for title in record.sites)
        records.append(replace(record, sites=sites))
    return _side_by_side(records, [f'{table.source}: "{name}"' for name in rows]), where


def _of_rows(table: Table) -> tuple[Record, Slots]:
    if across := _periods_across(table):
        return across
    if where := slots_of(table) or _yearly(table):
        if days := _days_across(table, where):
            return days, where
        sites = table.value_titles(*where.keys)
        if len(sites) > 1 and "values" not in table.named:
            sites = _sites_among(table, sites, where)
        if None in where.steps and where.cycle == "year":
            table.note("a leap day or a 53rd week is not read")
        return _placed(table, where, table.numbers(sites), sites), where
    if across := _years_across(table):
        return across
    raise InputError(
        f"{table.source}: nothing says when each value is from. Give a column of dates such as 2024-03-31, or the "
        f'columns "year" and "month", "week", "quarter" or "period", or a "year" and a column for each period. '
        f'Found {quoted(table.header)}. For other titles, give their roles, as in columns={{"year": "Jahr"}}.'
    )


def _sites_among(table: Table, titles: list[str], where: Slots) -> list[str]:
    """Without counters, empty columns and a total. What may be no site, and yet is read as one, gets a warning."""
    sites = [title for title in titles if not _is_counter(table, title)] or titles
    columns = dict(zip(sites, table.numbers(sites).T))
    empty = [title for title in sites if np.isnan(columns[title]).all()]
    if 0 < len(empty) < len(sites):
        table.warn(f"there is no value under {quoted(empty)}, so that is not read")
        sites = [title for title in sites if title not in empty]
    if is_summary(sites[-1]):
        sites = table.without_total(sites)
    if constant := [title for title in sites if np.ptp(columns[title]) == 0 and columns[title].any()]:
        table.warn(f'what never changes is read as a site too: {quoted(constant)}. Name the "values" in columns')
    if where.periods == 365 and len(titles) in (*STEPS_OF_A_DAY, *STEPS_OF_A_LONG_DAY) and count_of(titles):
        table.warn('the numbered columns are read as sites. If they divide a day, name them as "periods" in columns')
    return sites


def _days_across(table: Table, where: Slots) -> Record | None:
    """The record of one site, if a row is a month and 31 numbered columns are its days. Short months show that."""
    titles = table.named.get("periods") or period_titles([key for key in table.unnamed() if key not in where.keys])
    if (where.periods, where.cycle, len(titles)) != (12, "year", 31) or "values" in table.named:
        return None
    months = _placed(table, where, table.numbers(titles), titles)
    is_day = np.arange(31) < np.array(DAYS_OF_MONTHS)[:, None]
    if not np.isnan(months.values[:, ~is_day.all(axis=1), 30]).all():
        table.warn("the 31 numbered columns are read as sites, since short months have a value in the last")
        return None
    table.note("the numbered columns are the days of each month, and a leap day is not read")
    return _of_one_site(table, months.values[:, is_day], months.first_year, 0)


def _is_counter(table: Table, title: str) -> bool:
    """Whether it only stays, rises by 1 or starts again, as a row's number or a month does under any title."""
    numbers = table.as_whole(title)
    if numbers is None or np.ptp(numbers) < 3:
        return False
    steps = np.diff(numbers)
    is_counter = table.counts(title) or bool(((steps == 0) | (steps == 1) | (steps <= -0.9 * np.ptp(numbers))).all())
    if is_counter:
        table.warn(f'the column "{title}" counts the rows or the calendar, so it is not read')
    return is_counter


def _yearly(table: Table) -> Slots | None:
    """A row for each year. Several columns might be periods in a language that we lack, so the user must name them."""
    year, titled = table.key("year"), table.key("date")
    if titled and not year and (numbers := table.as_whole(titled)) is not None and np.isin(numbers, USUAL_YEARS).all():
        year = titled
    if year and ("values" in table.named or len(set(table.header) - {year, UNTITLED}) == 1):
        return Slots(1, list(years_of(table, year)), keys=(year,))
    if titled and not year:  # its cells do not look like dates, and reading them says why
        table.named = table.named | {"date": [titled]}
        return slots_of(table)
    return None


def _periods_across(table: Table) -> tuple[Record, Slots] | None:
    """The record of one site, if a row is a year or a day and the columns are its periods."""
    year = table.key("year") or table.header[0]
    others = [] if "values" in table.named else [title for title in table.unnamed() if title != year]
    titles = table.named.get("periods") or period_titles(others)
    if not titles:
        return None
    first, is_named = 0, "periods" in table.named
    if dated := date_column(table):
        is_day = len(titles) in (*STEPS_OF_A_DAY, *STEPS_OF_A_LONG_DAY) and not titles[0].isdecimal()
        if not (is_named or is_day) or not (days := days_of(table, dated)):
            return None
        rows, values = Slots(1, list(days), "day", (dated,)), table.numbers(titles)
        if len(titles) in STEPS_OF_A_LONG_DAY and np.isnan(values[:, -1]).mean() > 0.5:
            values = without_spare_hour(table, days, values)
    else:
        if len(titles) == 31 and table.key("month"):
            return None
        if not is_named and (table.repeats(year) or any(map(table.key, ("month", "week", "period")))):
            return None
        if not is_named and len(titles) != 12:
            titles = table.without_total(titles)
        titles, first = _as_a_year_runs(titles)
        ahead = years_ahead(table, table.cells(year), first, len(titles))
        rows, values = Slots(1, [label - ahead for label in years_of(table, year)], keys=(year,)), table.numbers(titles)
    for title in table.unnamed():
        if title not in (*titles, *rows.keys, UNTITLED):
            tell = table.note if is_summary(title) or is_named else table.warn
            tell(f'the column "{title}" is no period, so it is not read')
    by_row = _placed(table, rows, values, titles[: values.shape[1]])
    return _of_one_site(table, by_row.values[:, 0], by_row.first_year, first), rows


def _as_a_year_runs(titles: list[str]) -> tuple[list[str], int]:
    """The periods' titles in order, and the first period from 0. Months in any order but a rotation are sorted."""
    months = list(months_among(titles).values())
    if len(months) < len(titles):
        return titles, 0
    if months == [(months[0] + later) % 12 for later in range(12)]:
        return titles, months[0]
    return [title for _, title in sorted(zip(months, titles))], 0


def _years_across(table: Table) -> tuple[Record, Slots] | None:
    """The record of one site, if a row is a period and the columns are years."""
    key = next(filter(None, map(table.key, ("month", "week", "quarter", "period"))), table.header[0])
    titles = [title for title in table.header if title not in (key, UNTITLED) and not is_summary(title)]
    labels, years = [str(cell) for cell in table.cells(key)], labelled_years(titles)
    if not years or len(set(years)) < len(years) or period_titles(labels) != labels:
        return None
    periods, first = _as_a_year_runs(labels)
    values = np.full((max(years) + 1 - min(years), len(periods)), np.nan)
    values[np.array(years) - min(years)] = table.numbers(titles)[list(map(labels.index, periods))].T
    first_year = min(years) - years_ahead(table, titles, first, len(periods))
    return _of_one_site(table, values, first_year, first), Slots(1, [], keys=(key,))


def _of_one_site(table: Table, values: Floats, first_year: int, first_period: int) -> Record:
    """From (years, periods) whose years start in `first_period` of the calendar's. It ends at its last value."""
    periods = values.shape[1]
    series = np.pad(values.ravel(), (first_period, -first_period % periods), constant_values=np.nan)
    length = int(np.flatnonzero(~np.isnan(series)).max(initial=0)) + 1
    site = Path(table.source).stem if "." in table.source else "value"
    return Record(series.reshape(-1, periods, 1), (site,), first_year, length)


def _placed(table: Table, where: Slots, values: Floats, sites: Sequence[str]) -> Record:
    rows: dict[int, int] = {}
    for row, step in enumerate(where.steps):
        if step is not None and rows.setdefault(step, row) != row:
            earlier = table.place(rows[step]).rpartition(", ")[2]
            advice = "Give each period once."
            if table.repeats(*where.keys):
                advice = 'If a column tells such rows apart, give its role in columns, such as "site", "day" or "hour".'
            raise InputError(f"{table.place(row)}: this is the same period as {earlier}. {advice}")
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


def _summary(record: Record, where: Slots) -> str:
    def step(number: int) -> str:
        cycle, period = divmod(record.first_year * record.periods + number, record.periods)
        return f"period {period + 1} of {date.fromordinal(cycle + 1) if where.cycle == 'day' else cycle}"

    is_gap = np.isnan(record.series)
    start = int(is_gap.all(axis=1).argmin())
    return (
        f"{record.periods} period(s) a {where.cycle} by {quoted(where.keys)}, from {step(start)} to "
        f"{step(record.length - 1)}, with {is_gap[start:].sum():,} gap(s). The sites are {quoted(record.sites, 12)}"
    )


def _of_sources(tables: Sequence[Table | None]) -> Record:
    if None in tables:
        raise InputError(f"Item {tables.index(None)} of the history is not a file or a pandas object, as the first is.")
    sources = list(filter(None, tables))
    records = list(map(record_of, sources))
    assuming = [table for table in sources if table.assumes_years]
    if 0 < len(assuming) < len(sources):
        assuming[0].warn(
            "a year that starts from July on is taken to be named for its end, and another for its start. If that "
            "sets it beside the wrong year of the other sources, label the years as 1990/91"
        )
    return _side_by_side(records, [table.source for table in sources])


def _side_by_side(records: Sequence[Record], sources: Sequence[str]) -> Record:
    """Several records with sites of their own, over all the years that any of them has."""
    first_year, periods = min(record.first_year for record in records), records[0].periods
    for source, record in zip(sources, records):
        if record.periods != periods:
            raise InputError(f"{source} has {record.periods} periods, but {sources[0]} has {periods}.")
    end = max(record.first_year + len(record.values) for record in records)
    padded = []
    for record in records:
        years = record.first_year - first_year, end - record.first_year - len(record.values)
        padded.append(np.pad(record.values, (years, (0, 0), (0, 0)), constant_values=np.nan))
    names = Names()
    sites = tuple(names.claim(site) for record in records for site in record.sites)
    length = max((record.first_year - first_year) * periods + record.length for record in records)
    reading = "\n".join(record.reading for record in records)
    return Record(np.concatenate(padded, axis=2), sites, first_year, length, reading)
