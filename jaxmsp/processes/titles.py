"""What the title of a column says about it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxmsp.errors import InputError
from jaxmsp.processes.dates import month_number

Columns = Mapping[str, str | int | Sequence[str | int]]  # the user's word on which columns have which role

WATER_YEARS = ("wateryear", "wy", "hydrologicalyear", "hydroyear")
TIMES = {  # by role, the usual titles of columns that say when a row is
    "date": ("date", "datetime", "timestamp", "snapshot", "time"),
    "year": ("year", "yr", "yyyy", *WATER_YEARS),
    "quarter": ("quarter", "qtr"),
    "month": ("month", "mo"),
    "week": ("week", "wk", "isoweek"),
    "period": ("period", "settlementperiod", "tradingperiod", "interval"),
    "day": ("day", "dayofyear", "doy", "weekday", "dayofweek", "dow"),
    "hour": ("hour", "hours", "hr", "he", "hourending", "hourbeginning", "time"),
    "minute": ("minute",),
}
KEYS = TIMES | {  # and of those that say whose it is
    "site": ("site", "station", "gauge", "location", "zone", "area", "region"),
    "path": ("path", "scenario", "sample", "simulation", "sim", "run", "member", "trial", "replication", "id"),
    "stage": ("stage", "step", "timestep"),
}
LISTS = ("values", "periods")  # the roles that several columns can have
LABELS = (*KEYS["site"], "id", "index", "code", "flag", "quality", "qc", "status")  # whole numbers that measure nothing
UNTITLED = "(index)"  # the title of a first column that has none, as pandas writes an index

_SUMMARY = re.compile(
    r"(?i)(grand )?(totals?|sum|annual|ann|yearly|mean|average|avg|median|min(imum)?|max(imum)?|std)\b"
)
_NUMBERED = re.compile(r"(\D*?)[\W_]*(\d{1,9})(?::00)?")
_PERIOD_WORDS = ("", "q", "m", "w", "p", "d", "h", *(word for words in TIMES.values() for word in words))


class Count(NamedTuple):
    """Titles such as "Week 1", "Week 2" and so on."""

    word: str
    first: int


def bare(title: str) -> str:
    """What is left of "Station ID", "Time (UTC)" or "time_step" without letter case, brackets, spaces and "ID"."""
    text = re.sub(r"[(\[].*", "", unicodedata.normalize("NFKC", title).casefold())
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\w)[ _.-]+(id|no|nr|number|name|code)\W*$", "", text))


def is_summary(label: str) -> bool:
    """Whether it labels a row or column that is computed from the others."""
    return bool(_SUMMARY.match(label))


def count_of(titles: Sequence[str]) -> Count | None:
    """If the titles are one word, or none, with numbers that rise in steps of 1."""
    matches = [match for title in titles if (match := _NUMBERED.fullmatch(title))]
    if not matches or len(matches) < len(titles):
        return None
    count = Count(bare(matches[0][1]), int(matches[0][2]))
    wanted = [(count.word, count.first + place) for place in range(len(titles))]
    return count if [(bare(match[1]), int(match[2])) for match in matches] == wanted else None


def are_counted(titles: Sequence[str]) -> bool:
    """Whether the titles are the numbers from 0 or 1."""
    return count_of(titles) in (Count("", 0), Count("", 1))


def period_titles(titles: Sequence[str]) -> list[str]:
    """Those that name or number the twelve months, or else two or more numbered periods. They stay in their order."""
    months = [title for title in titles if month_number(title)]
    if len(months) == len(set(map(month_number, months))) == 12:
        return months
    numbers = [title for title in titles if title.isdecimal() and len(title) < 3]
    if len(numbers) == 12 and set(map(int, numbers)) == set(range(1, 13)):
        return numbers
    numbered = [title for title in titles if _NUMBERED.fullmatch(title) and not is_summary(title)]
    count = count_of(numbered)
    return numbered if count and count.word in _PERIOD_WORDS and count.first <= 1 < len(numbered) else []


def checked_columns(columns: Columns | None) -> dict[str, list[str]]:
    """The titles for each role."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f'columns must be a dict such as {{"date": "Dato", "values": ["a"]}}, not {columns!r:.80}.')
    named = {}
    for role, given in (columns or {}).items():
        if role not in (*KEYS, *LISTS):
            raise InputError(f'columns has no role "{role}". The roles are {", ".join([*KEYS, *LISTS])}.')
        named[role] = list(map(str, given if isinstance(given, Iterable) and not isinstance(given, str) else [given]))
        if not named[role] or (len(named[role]) > 1 and role in KEYS):
            raise InputError(f'columns must give "{role}" one title{" or more" * (role in LISTS)}, not {given!r:.80}.')
    return named
