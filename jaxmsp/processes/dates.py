"""Dates as people write them, and their places in a year or a day."""

from __future__ import annotations

import calendar
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta, timezone
from itertools import pairwise
from statistics import median_low
from typing import Any, NamedTuple

from jaxmsp.errors import InputError

Place = Callable[[int], str]  # names a row, for a message

MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
DAY = timedelta(days=1)

_CLOCK = re.compile(r"(?i)[ t,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)?$")
_ORDERS = ("ymd", "dmy", "mdy", "ym", "my")


class Slots(NamedTuple):
    """Where the rows of a record stand. A *cycle* is a year, or a day if the steps are shorter than that."""

    periods: int  # of a cycle
    steps: list[int | None]  # each row's cycle times `periods`, plus its period; None for a leap day or a 53rd week


def month_number(text: str) -> int | None:
    """From 1, for an English name or its first three or more letters."""
    start = text.casefold().rstrip(".")
    return next((number for number, name in enumerate(MONTHS, 1) if len(start) > 2 and name.startswith(start)), None)


def is_date(cell: Any) -> bool:
    """Whether it can only be one: 1931.05 is more likely a number."""
    return not re.fullmatch(r"\d+[.,]\d+", str(cell)) and any(_moment(cell, order) for order in _ORDERS)


def read_dates(cells: Sequence[Any], place: Place) -> list[datetime]:
    """All cells are read in one order of day, month and year. If two fit, the one that leaves few gaps holds."""
    readings = [[_moment(cell, order) for cell in cells] for order in _ORDERS]
    whole = {tuple(filter(None, reading)) for reading in readings if None not in reading}
    if not whole:
        row = min(readings, key=lambda reading: reading.count(None)).index(None)
        raise InputError(f'{place(row)}: "{cells[row]!s:.40}" is not a date like the others. Write it as 2024-03-31.')
    if len(whole) > 1:
        regular = {reading for reading in whole if _is_dense(reading)}
        if len(regular) != 1:
            row = next(row for row, moments in enumerate(zip(*whole)) if len(set(moments)) > 1)
            raise InputError(f'{place(row)}: "{cells[row]}" could start with its day or its month. Write 2024-03-31.')
        whole = regular
    return list(whole.pop())


def slots(moments: Sequence[datetime], place: Place) -> Slots:
    """The spacing of the dates gives the periods: parts of a day, or days, weeks, months, quarters or whole years."""
    if len({moment.tzinfo is None for moment in moments}) > 1:
        row = [moment.tzinfo is None for moment in moments].index(True)
        raise InputError(f"{place(row)}: this time has no time zone, though others do.")
    if (step := _usual_step(moments)) is None:
        raise InputError(f"{place(0)}: a record needs more than one date.")
    if step < DAY / 1.5 and not DAY % step:
        return _parts_of_days(moments, step)
    days = round(step / DAY)
    if days == 1:
        return Slots(365, [_day_of_common_year(moment) for moment in moments])
    if days == 7:
        weeks = [(moment.year, (moment.timetuple().tm_yday - 1) // 7) for moment in moments]
        return Slots(52, [52 * year + week if week < 52 else None for year, week in weeks])
    for months in (1, 3, 12):
        if abs(days - 30.4 * months) < 4:
            return Slots(12 // months, [(12 * moment.year + moment.month - 1) // months for moment in moments])
    raise InputError(
        f"{place(0)}: the dates are {step} apart, which is no part of a day, nor a day, week, month, quarter or year. "
        'Give the columns "year" and "period" instead.'
    )


def _parts_of_days(moments: Sequence[datetime], step: timedelta) -> Slots:
    """Times with a zone are taken in standard time, where every day is equally long."""
    if moments[0].tzinfo:
        standard = timezone(min(moment.utcoffset() or timedelta() for moment in moments))
        moments = [moment.astimezone(standard).replace(tzinfo=None) for moment in moments]
    return Slots(DAY // step, [(moment - datetime.min) // step for moment in moments])


def _day_of_common_year(moment: datetime) -> int | None:
    if (moment.month, moment.day) == (2, 29):
        return None
    after_leap_day = calendar.isleap(moment.year) and moment.month > 2
    return 365 * moment.year + moment.timetuple().tm_yday - 1 - int(after_leap_day)


def _usual_step(moments: Sequence[datetime]) -> timedelta | None:
    steps = [later - earlier for earlier, later in pairwise(sorted(set(moments)))]
    return median_low(steps) if steps else None


def _is_dense(moments: Sequence[datetime]) -> bool:
    step = _usual_step(moments)
    return step is not None and max(moments) - min(moments) < 2 * len(moments) * step


def _moment(cell: Any, order: str) -> datetime | None:
    """A cell as a date whose parts come in that order, if it is one. A year has four digits."""
    if hasattr(cell, "start_time"):  # a period of pandas
        cell = cell.start_time
    if not isinstance(cell, str | date):
        return None
    text = cell.strip() if isinstance(cell, str) else cell.isoformat()
    try:
        if re.match(r"\d{4}-\d\d-\d\d", text):
            return datetime.fromisoformat(text)
    except ValueError:
        pass
    clock = _CLOCK.search(text)
    parts = re.split(r"[-/., ]+", text[: clock.start()] if clock else text)
    if len(parts) != len(order):
        return None
    fields = dict(zip(order, parts))
    hour, minute, second = (int(part or 0) for part in clock.groups()[:3]) if clock else (0, 0, 0)
    if clock and clock[4]:
        hour = hour % 12 + (12 if clock[4].lower() == "pm" else 0)
    try:
        month = month_number(fields["m"]) or int(fields["m"])
        moment = datetime(int(fields["y"]), month, int(fields.get("d", 1)), hour, minute, second)
    except (ValueError, OverflowError):
        return None
    return moment if len(fields["y"]) == 4 else None
