"""Dates as people write them. pandas reads them, in one format for a whole column."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from itertools import pairwise
from statistics import median_low
from typing import Any

from jaxmsp.errors import InputError

Place = Callable[[int], str]  # names a row, for a message

MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
DAY = timedelta(days=1)
USUAL_YEARS = range(1800, 2201)  # a plain number is taken for a year, or for a date, only within these

_ORDERS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%Y %m", "%m %Y")
_NAMED_ORDERS = tuple(order.replace("%m", "%b") for order in _ORDERS)
_SHORT_ORDERS = tuple(order.replace("%Y", "%y") for order in (*_ORDERS[:3], *_NAMED_ORDERS))
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_CLOCK = re.compile(  # of a span such as "00:00 - 01:00", the start
    r"(?i)(?:^|[ t,]+)(?P<hour>\d{1,2})(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?) ?(?:\(?[a-y]{3,4}\)?)? ?"
    r"(?P<offset>z|[+-](?:0\d|1[0-4])(?::?\d\d)?)?(?: [-\u2013] .*)?$"
)
_BARE_CLOCK = re.compile(r"(\d{8}|\d+[-/.]\d+[-/.]\d+)[ T](\d\d?)(\d\d)?")  # 20240331 1330, or 03/31/2024 13
_BETWEEN_PARTS = re.compile(r"[-/., \u5e74\u6708\u65e5]+")  # the last three are year, month and day in East Asia
_WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_YEAR_PART = re.compile(r"(?i)(?P<year>\d{4})[-/ ]?(?P<kind>[qmw])(?P<number>\d\d?)")
_PART_YEAR = re.compile(r"(?i)(?P<kind>[qmw])(?P<number>\d\d?)[-/ ](?P<year>\d{4})")


def month_number(text: str) -> int | None:
    """From 1, for an English name or its first three or more letters."""
    start = text.casefold().rstrip(".")
    return next((number for number, name in enumerate(MONTHS, 1) if len(start) > 2 and name.startswith(start)), None)


def part_of_year(cell: Any) -> tuple[int, str, int] | None:
    """The year, the letter and the number of a quarter, month or week such as 1991Q1, 1991M01 or 1991-W01."""
    match = (_YEAR_PART.fullmatch(cell) or _PART_YEAR.fullmatch(cell)) if isinstance(cell, str) else None
    return (int(match["year"]), match["kind"].lower(), int(match["number"])) if match else None


def is_date(cell: Any) -> bool:
    """Whether it can only be one: 1931.05 and 19310501 may be numbers."""
    if not isinstance(cell, str):
        return isinstance(cell, date) or hasattr(cell, "start_time")
    if not re.search(r"\d", cell) or re.fullmatch(r"[-+]?\d*[.,]?\d*([eE][-+]?\d+)?", cell):
        return False
    day = _day_and_clock(cell)[0]
    return bool(part_of_year(cell)) or any(_days([day], order)[day] for order in _orders(day))


def are_compact_dates(cells: Sequence[Any]) -> bool:
    """Whether they are a regular series such as 199101 or 19910131."""
    texts = [str(cell) for cell in cells]
    if not all(text.isdecimal() and len(text) == len(texts[0]) and int(text[:4]) in USUAL_YEARS for text in texts):
        return False
    days = _days(texts, _COMPACT[len(texts[0])]) if len(texts[0]) in _COMPACT else {}
    return None not in days.values() and _is_dense(list(filter(None, days.values())))


def read_dates(cells: Sequence[Any], place: Place, are_ends: bool = False) -> list[datetime]:
    """Times of day that mark the ends of their steps are moved to the starts. They do if a day ends at midnight."""
    moments, runs_to_24 = _as_written(cells, place)
    step = usual_step(moments)
    if step is None or (step >= DAY and not runs_to_24):
        return moments
    clocks = [moment.replace(tzinfo=None) for moment in moments]
    midnights = {row for row, clock in enumerate(clocks) if clock.time() == time()}
    if midnights and step < DAY / 2 and all(row and clocks[row - 1] + step == clocks[row] + DAY for row in midnights):
        return [moment + DAY * (row in midnights) - step for row, moment in enumerate(moments)]
    return [moment - min(step, DAY) for moment in moments] if are_ends or runs_to_24 else moments


def _as_written(cells: Sequence[Any], place: Place) -> tuple[list[datetime], bool]:
    """The moments, and whether midnight is always written as 24:00.

    All cells are read in one order of day, month and year. If two fit, the one that leaves few gaps holds.
    """
    with suppress(ValueError):
        return list(map(_in_standard_form, cells)), False
    texts, clocks = zip(*map(_day_and_clock, cells))
    orders = dict.fromkeys(order for text in (texts[0], texts[-1]) for order in _orders(text))
    readings = {order: _days(texts, order) for order in orders}
    whole = {order: days for order, days in readings.items() if None not in days.values()}
    if not whole:
        best = max(readings.values(), key=lambda days: sum(map(bool, days.values())), default={})
        row = next(row for row, text in enumerate(texts) if not best.get(text))
        raise InputError(f'{place(row)}: "{cells[row]!s:.40}" is not a date like the others. Write it as 2024-03-31.')
    days = _the_one_reading(whole, texts, cells, place)
    moments = []
    for row, (text, clock) in enumerate(zip(texts, clocks)):
        if (since_midnight := _time_of_day(clock)) is None:
            raise InputError(f'{place(row)}: "{cells[row]!s:.40}" has no time of day such as 13:30.')
        moments.append((days[text] + since_midnight[0]).replace(tzinfo=since_midnight[1]))
    hours = {clock[:5] for clock in clocks}
    return moments, "24:00" in hours and "00:00" not in hours


def has_clock(cell: Any) -> bool:
    return bool(_CLOCK.search(str(cell)))


def usual_step(moments: Iterable[datetime]) -> timedelta | None:
    distinct = sorted({moment.replace(tzinfo=None) for moment in moments})
    steps = [later - earlier for earlier, later in pairwise(distinct)]
    return median_low(steps) if steps else None


def _in_standard_form(cell: Any) -> datetime:
    """The quick way, for most records. Raises ValueError unless the cell is as in 2024-03-31 13:30+02:00."""
    text = cell.isoformat() if isinstance(cell, date) else str(cell)
    if text[4:5] != "-" or text[11:13] == "24":
        raise ValueError(text)
    return datetime.fromisoformat(text)


def _the_one_reading(
    readings: dict[str, Any], texts: Sequence[str], cells: Sequence[Any], place: Place
) -> dict[str, datetime]:
    """A year of two digits is believed only if it leaves the rows in order, since its century is a guess."""
    fitting = {
        tuple(days.values()): days for order, days in readings.items() if "%y" not in order or _is_sorted(days.values())
    }
    if not fitting:
        raise InputError(f'{place(0)}: the century of dates such as "{cells[0]}" is unclear. Give years four digits.')
    regular = list(fitting) if len(fitting) == 1 else list(filter(_is_dense, fitting))
    if len(regular) != 1:
        row = next(row for row, text in enumerate(texts) if len({days[text] for days in fitting.values()}) > 1)
        raise InputError(f'{place(row)}: "{cells[row]}" could start with its day or its month. Write 2024-03-31.')
    return fitting[regular[0]]


def _is_sorted(moments: Iterable[datetime]) -> bool:
    return len({earlier < later for earlier, later in pairwise(moments)}) < 2


def _is_dense(moments: Sequence[datetime]) -> bool:
    step = usual_step(moments)
    return step is not None and max(moments) - min(moments) < 2 * len(moments) * step


def _day_and_clock(cell: Any) -> tuple[str, str]:
    """The day with single spaces between its parts and three letters for a month's name, and the time of day."""
    text = str(getattr(cell, "start_time", cell)).strip()  # a period of pandas stands for its start
    if bare := _BARE_CLOCK.fullmatch(text):
        text = f"{bare[1]} {bare[2]}:{bare[3] or '00'}"
    clock = _CLOCK.search(text)
    parts = _BETWEEN_PARTS.split(_WEEKDAY.sub("", text[: clock.start()] if clock else text))
    day = " ".join(part[:3] if part.isalpha() and month_number(part) else part for part in parts).rstrip()
    return day, f"{clock['hour']:0>2}{clock['rest']}{clock['offset'] or ''}".upper() if clock else "00:00"


def _orders(day: str) -> list[str]:
    """The formats that a day could have."""
    if day.isdecimal():
        return [_COMPACT[len(day)]] if len(day) in _COMPACT else []
    orders = (*_ORDERS, *_NAMED_ORDERS) if re.search(r"\d{4}", day) else _SHORT_ORDERS
    is_named = bool(re.search("[a-zA-Z]", day))
    return [order for order in orders if order.count(" ") == day.count(" ") and ("%b" in order) == is_named]


def _days(texts: Iterable[str], order: str) -> dict[str, datetime | None]:
    """Each distinct text as a date in that format, if it is one."""
    import pandas as pd

    distinct = list(dict.fromkeys(texts))
    stamps = pd.to_datetime(distinct, format=order, errors="coerce")
    days = dict(zip(distinct, (None if day is pd.NaT else day for day in stamps.to_pydatetime())))
    for text in days:
        if order in _COMPACT.values() and _COMPACT.get(len(text)) != order:  # pandas lets a digit be missing
            days[text] = None
        elif days[text] is None and re.match(r"\d{4} ", text):
            with suppress(ValueError):  # pandas 2 knows only the years from 1677 to 2262
                days[text] = datetime.strptime(text, order)
    return days


@lru_cache(4096)
def _time_of_day(clock: str) -> tuple[timedelta, Any] | None:
    """The time since midnight, and the zone if there is one."""
    import pandas as pd

    is_day_end = clock.startswith("24:00")
    try:
        moment = pd.Timestamp(f"2000-01-01 {'00' + clock[2:] if is_day_end else clock}").to_pydatetime(warn=False)
    except ValueError:
        return None
    return moment - datetime.combine(moment, time(), moment.tzinfo) + DAY * is_day_end, moment.tzinfo
