"""The place of each row of a table in a year or a day."""

from __future__ import annotations

import calendar
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import date, datetime, timedelta, timezone
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.model.program import Floats
from jaxmsp.processes import dates
from jaxmsp.processes.dates import DAY, month_number
from jaxmsp.processes.tables import Table
from jaxmsp.processes.titles import TIMES, WATER_YEARS, bare, marks_ends, months_among, numbered

LAST_YEAR = 99_999  # generated records count their years from 1, and may be long
MOST_PERIODS = 9_000  # the hours of a year
USUAL_PERIODS = {"quarter": 4, "month": 12, "week": 52}
CHANGING_MONTHS = (3, 4, 9, 10, 11)  # in which clocks go forward or back, in the north or the south
CHANGING_HOUR = 2  # the one that a short day lacks and a long day has twice, where a day's steps are only numbered

_REPEATED_HOUR = "the second round of the hour in which the clocks go back is not read"
_YEAR_WORDS = ("", "y", "fy", *TIMES["year"])
_SPAN_OF_YEARS = re.compile(r"(\d{4}) ?[-/\u2013] ?(\d\d|\d{4})")
_NUMBER_IN_LABEL = re.compile(r"(?i)[a-z]* ?(\d{1,4})(?:[ab*]| ?[-\u2013] ?\d\d?)?")  # Q1, H02, 2B, or 00 - 01


class Slots(NamedTuple):
    """Where the rows of a record stand. A *cycle* is a year, or a day if the steps are shorter than that."""

    periods: int  # of a cycle
    steps: list[int | None]  # each row's cycle times `periods`, plus its period; None for a row that has no period
    cycle: str = "year"
    keys: tuple[str, ...] = ()  # the columns that say so


def date_column(table: Table) -> str | None:
    """The column that is named or titled as a date and holds one, or failing that the first that does."""
    if "date" in table.named or "year" in table.named:
        return table.named.get("date", [None])[0]
    others = table.unnamed()[: 2 if table.key("year") or table.key("stage") else None]
    for title in filter(None, (table.key("date"), *others)):
        cells = table.cells(title)
        if (any(map(dates.is_date, cells[:3])) or dates.are_compact_dates(cells)) and not _are_spans(cells):
            return title
    return None


def slots_of(table: Table) -> Slots | None:
    """None unless a row is one period. A finer key counts only where the coarser ones leave rows alike."""
    if dated := date_column(table):
        return _by_dates(table, dated)
    year, month, day, hour = map(table.key, ("year", "month", "day", "hour"))
    if year and day and not month:  # anywhere else, "mm" is rain
        month = next((title for title in table.unnamed() if bare(title) == "mm" and table.repeats(year, day)), None)
    if year and month and day and table.repeats(year, month):
        return _by_days(table, _joined_dates(table, year, month, day), (year, month, day))
    if year:
        keys = {role: key for role in (*USUAL_PERIODS, "period", "day", "hour") if (key := table.key(role))}
        roles = [role for role in keys if len(keys) == 1 or not table.repeats(year, keys[role])] or list(keys)
        return _by_numbers(table, year, keys[roles[0]], roles[0]) if roles else None
    if day and hour and table.repeats(day):
        days = [datetime.min + DAY * number for number in table.whole_numbers(day, 0, LAST_YEAR)]
        return _by_days(table, days, (day,))
    return None


def years_of(table: Table, title: str) -> list[int]:
    """Of a span such as 1990/91, the year in which it ends."""
    if years := labelled_years(table.cells(title)):
        return years
    is_given = [cell != "" for cell in table.cells(title)]
    if is_given[0] and 2 * sum(is_given) <= len(is_given):  # each year is written once, beside its first period
        years = table.only(np.flatnonzero(is_given).tolist()).whole_numbers(title, 0, LAST_YEAR)
        return [years[count - 1] for count in accumulate(map(int, is_given))]
    return table.whole_numbers(title, 0, LAST_YEAR)


def labelled_years(labels: Sequence[object]) -> list[int] | None:
    """From labels such as 1991, WY1991 or 1990/91."""
    if _are_spans(labels):
        return [int(str(label)[:4]) + 1 for label in labels]
    counts = [numbered(str(label)) if str(label)[:1].isalnum() else None for label in labels]
    years = [
        count.first for count in counts if count and count.word in _YEAR_WORDS and count.first in dates.USUAL_YEARS
    ]
    return years if len(years) == len(labels) else None


def years_ahead(table: Table, labels: Sequence[object], first: int, periods: int) -> int:
    """By how much the label of a year that starts in the period `first`, from 0, exceeds its first calendar year."""
    is_span = _are_spans(labels)
    if not first:
        return int(is_span)
    ahead, table.assumes_years = int(is_span or 2 * first >= periods), not is_span
    table.note(f"a year runs from period {first + 1}, and is named for the one in which it {('starts', 'ends')[ahead]}")
    return ahead


def days_of(table: Table, title: str) -> list[int] | None:
    """The number of each row's day, if the dates are whole days in a row."""
    if dates.part_of_year(table.cells(title)[0]):
        return None
    moments = dates.read_dates(table.cells(title), table.place)
    return [moment.toordinal() - 1 for moment in moments] if dates.usual_step(moments) == DAY else None


def without_spare_hour(table: Table, days: Sequence[int], values: Floats) -> Floats:
    """Of rows with room for 25 hours. When the clocks change, a day's steps run an hour short or long."""
    hour = values.shape[1] // 25
    change, periods = CHANGING_HOUR * hour, 24 * hour
    kept = values[:, :periods].copy()
    for row, (day, steps) in enumerate(zip(days, values)):
        is_given, may_change = ~np.isnan(steps), _may_change(date.fromordinal(day + 1))
        if is_given[periods:].any() and not may_change:
            raise InputError(f"{table.place(row)}: this day has 25 hours, but clocks do not go back on it.")
        if is_given[periods:].any():
            table.note(_REPEATED_HOUR)
            kept[row] = np.delete(steps, range(change + hour, change + 2 * hour))
        elif may_change and is_given[: periods - hour].all() and not is_given[periods - hour :].any():
            kept[row] = np.insert(steps[: periods - hour], change, [np.nan] * hour)
    return kept


def _are_spans(cells: Sequence[object]) -> bool:
    """Whether each is two years in a row, such as 2001/02, which alone might be a month."""
    spans = (_SPAN_OF_YEARS.fullmatch(str(cell)) for cell in cells)
    return all(span and (int(span[2]) - int(span[1])) % 100 == 1 for span in spans)


def _by_dates(table: Table, title: str) -> Slots:
    cells = table.cells(title)
    if first := dates.part_of_year(cells[0]):
        periods, years, numbers = {"q": 4, "m": 12, "w": 52}[first[1]], [], []
        for row, part in enumerate(map(dates.part_of_year, cells)):
            if not part or part[1] != first[1] or not 0 < part[2] <= periods + (periods == 52):
                raise InputError(f'{table.place(row)}: "{cells[row]!s:.40}" is not a date like "{cells[0]}".')
            years.append(part[0])
            numbers.append(part[2] - 1)
        return Slots(periods, _steps(periods, years, numbers), keys=(title,))
    return _by_days(table, dates.read_dates(cells, table.place, marks_ends(title)), (title,))


def _by_days(table: Table, moments: Sequence[datetime], keys: tuple[str, ...]) -> Slots:
    """Where the days repeat, a further column gives the time of day."""
    others = [title for title in table.unnamed() if title not in keys and dates.has_clock(table.cells(title)[0])]
    finer = [key for key in (table.key("hour"), table.key("period"), *others) if key and key not in keys]
    if not finer or not table.repeats(*keys):
        return _by_spacing(table, moments)._replace(keys=keys)
    title, minute = finer[0], table.key("minute")
    if title == table.key("hour") and (interval := table.key("period")) and table.repeats(*keys, title):
        return _by_parts_of_hours(table, moments, title, interval)._replace(keys=(*keys, title, interval))
    if dates.has_clock(table.cells(title)[0]):
        clocks = table.cells(title)
    elif minute:
        clocks = list(map("{}:{:02}".format, table.whole_numbers(title, 0, 24), table.whole_numbers(minute, 0, 59)))
    else:
        return _by_parts_of_days(table, moments, title)._replace(keys=(*keys, title))
    joined = [f"{moment.date()} {clock}" for moment, clock in zip(moments, clocks)]
    moments = dates.read_dates(joined, table.place, marks_ends(title))
    return _by_spacing(table, moments)._replace(keys=(*keys, title, *filter(None, [minute])))


def _by_parts_of_hours(table: Table, days: Sequence[datetime], hour: str, interval: str) -> Slots:
    """Both the hours of a day and the intervals of an hour are numbered from 0 or 1."""
    hours, parts = _period_numbers(table, hour, 0, 24), _period_numbers(table, interval, 0, MOST_PERIODS)
    first_hour, first_part = min(*hours, 1), min(*parts, 1)
    count = max(parts) + 1 - first_part
    if count > len(set(parts)) or max(hours) - first_hour == 24:
        raise InputError(f'{table.source}: "{hour}" and "{interval}" do not number the steps of a day from 0 or 1.')
    if count >= 24:  # the intervals run through the day
        return _by_parts_of_days(table, days, interval)
    rows = zip(days, hours, parts)
    steps = [(24 * (day.toordinal() - 1) + own - first_hour) * count + part - first_part for day, own, part in rows]
    return _without_repeated_hour(table, 24 * count, steps)


def _by_spacing(table: Table, moments: Sequence[datetime]) -> Slots:
    """The spacing of the dates gives the periods: parts of a day, or days, weeks, months, quarters or whole years."""
    if len({moment.tzinfo is None for moment in moments}) > 1:
        row = [moment.tzinfo is None for moment in moments].index(True)
        raise InputError(f"{table.place(row)}: this time has no time zone, though others do.")
    if (step := dates.usual_step(moments)) is None:
        raise InputError(f"{table.place(0)}: a record needs more than one date.")
    if step < DAY / 1.5 and not DAY % step:
        steps = [(moment - datetime.min) // step for moment in _in_standard_time(moments)]
        return _without_repeated_hour(table, DAY // step, steps)
    days = round(step / DAY)
    if days == 1:
        return Slots(365, [_day_of_common_year(moment) for moment in moments])
    if days == 7:
        weeks = [(moment.timetuple().tm_yday - 1) // 7 for moment in moments]
        return Slots(52, _steps(52, [moment.year for moment in moments], weeks))
    for months in (1, 3, 12):
        if abs(days - 30.4 * months) < 4:
            return Slots(12 // months, [(12 * moment.year + moment.month - 1) // months for moment in moments])
    raise InputError(
        f"{table.place(0)}: the dates are {step} apart, which is no part of a day, nor a day, week, month, quarter or "
        'year. Give the columns "year" and "period" instead.'
    )


def _by_parts_of_days(table: Table, days: Sequence[datetime], title: str) -> Slots:
    """The steps of a day are numbered from 0 or 1. When the clocks change they may run an hour short or long."""
    if dates.usual_step(days) not in (DAY, None):
        raise InputError(f'{table.source}: "{title}" divides a day, but the dates are not one day apart.')
    numbers = _period_numbers(table, title, 0, MOST_PERIODS)
    if max(numbers) > 100 and not any(number % 100 for number in numbers):  # 0100 to 2400
        numbers = [number // 100 for number in numbers]
    zeros, last = [row for row, number in enumerate(numbers) if not number], max(numbers)
    if zeros and last > 1 and all(row and (days[row - 1], numbers[row - 1]) == (days[row], last) for row in zeros):
        numbers = [number or last + 1 for number in numbers]  # the last step ends at 0 o'clock
    first, by_day = min(*numbers, 1), defaultdict(list)
    for row, moment in enumerate(days):
        by_day[moment.date()].append(row)
    lengths = {day: max(numbers[row] for row in rows) + 1 - first for day, rows in by_day.items()}
    periods = 24 if title == table.key("hour") else Counter(lengths.values()).most_common(1)[0][0]
    hour, steps = periods // 24, [0] * len(days)
    for day, rows in by_day.items():
        extra = lengths[day] - periods
        is_changing = abs(extra) == hour and len(rows) == lengths[day] and _may_change(day)
        if extra > 0 and not is_changing:
            row = max(rows, key=numbers.__getitem__)
            raise InputError(f'{table.place(row)}: "{title}" is {numbers[row]}, but a day has {periods} from {first}.')
        for row in rows:
            period = numbers[row] - first
            period -= extra if is_changing and period >= CHANGING_HOUR * hour + max(extra, 0) else 0
            steps[row] = (day.toordinal() - 1) * periods + period
    return _without_repeated_hour(table, periods, steps)


def _without_repeated_hour(table: Table, periods: int, steps: Sequence[int]) -> Slots:
    """When the clocks go back, an hour of the night comes twice. Its second round is left out."""
    seen: set[int] = set()
    again = defaultdict(list)
    for row, step in enumerate(steps):
        if step in seen:
            again[step // periods].append(row)
        seen.add(step)
    kept: list[int | None] = list(steps)
    for day, rows in again.items():
        hours = {steps[row] % periods * 24 // periods for row in rows}
        if len(rows) == periods // 24 and hours <= {0, 1, 2, 3} and _may_change(date.fromordinal(day + 1)):
            table.note(_REPEATED_HOUR)
            for row in rows:
                kept[row] = None
    return Slots(periods, kept, "day")


def _may_change(day: date) -> bool:
    return day.month in CHANGING_MONTHS and day.weekday() == calendar.SUNDAY


def _by_numbers(table: Table, year: str, title: str, role: str) -> Slots:
    """Periods count from 1, unless one is 0. A 53rd week is left out, as is a 366th day."""
    usual = 12 if month_number(str(table.cells(title)[0])) else (USUAL_PERIODS | {"day": 365}).get(role)
    most = usual + (usual in (52, 365)) if usual else MOST_PERIODS
    numbers = _period_numbers(table, title, 0, most)
    first = min(*numbers, 1)
    periods = usual or max(numbers) + 1 - first
    if usual == most and max(numbers) - first >= periods:
        raise InputError(f'{table.place(numbers.index(0))}: "{title}" is 0 here, but goes up to {periods} elsewhere.')
    numbers = [number - first for number in numbers]
    return Slots(periods, _steps(periods, _calendar_years(table, year, numbers, periods), numbers), keys=(year, title))


def _calendar_years(table: Table, title: str, numbers: Sequence[int], periods: int) -> list[int]:
    """The rows' order shows in which period the label of the year changes. That of a water year does so in autumn."""
    years = years_of(table, title)
    rows = list(zip(years, numbers))
    neighbours = [*pairwise(rows), *pairwise(reversed(rows))]
    starts = {
        after for (year, before), (later, after) in neighbours if (later - year, (after - before) % periods) == (1, 1)
    }
    wraps = any(year == same and (before, after) == (periods - 1, 0) for (year, before), (same, after) in neighbours)
    first = starts.pop() if wraps and len(starts) == 1 and periods > 2 else 0
    if not first and bare(title) in WATER_YEARS and "year" not in table.named:
        table.warn(f'the rows do not show in which period a "{title}" starts, so it is read as starting in the first')
    ahead = years_ahead(table, table.cells(title), first, periods)
    return [year - ahead + (number < first) for year, number in rows]


def _steps(periods: int, years: Sequence[int], numbers: Sequence[int]) -> list[int | None]:
    return [year * periods + number if number < periods else None for year, number in zip(years, numbers)]


def _period_numbers(table: Table, title: str, least: int, most: int) -> list[int]:
    """From names of months, labels such as Q1, or plain numbers."""
    labels = [str(cell) for cell in table.cells(title)]
    distinct = list(set(labels))
    months = {label: month + 1 for label, month in months_among(distinct).items()}
    numbers = {label: months.get(label) or month_number(label) or _number_in(label) for label in distinct}
    if all(least <= number <= most for number in numbers.values()):
        return [numbers[label] for label in labels]
    return table.whole_numbers(title, least, most)


def _number_in(label: str) -> int:
    return int(match[1]) if (match := _NUMBER_IN_LABEL.fullmatch(label)) else -1


def _joined_dates(table: Table, year: str, month: str, day: str) -> list[datetime]:
    months = _period_numbers(table, month, 1, 12)
    years = _calendar_years(table, year, [number - 1 for number in months], 12)
    days = map("{:04}-{:02}-{:02}".format, years, months, table.whole_numbers(day, 1, 31))
    return dates.read_dates(list(days), table.place)


def _in_standard_time(moments: Sequence[datetime]) -> Sequence[datetime]:
    """There every day is equally long."""
    if not moments[0].tzinfo:
        return moments
    standard = timezone(min(moment.utcoffset() or timedelta() for moment in moments))
    return [moment.astimezone(standard).replace(tzinfo=None) for moment in moments]


def _day_of_common_year(moment: datetime) -> int | None:
    if (moment.month, moment.day) == (2, 29):
        return None
    after_leap_day = calendar.isleap(moment.year) and moment.month > 2
    return 365 * moment.year + moment.timetuple().tm_yday - 1 - int(after_leap_day)
