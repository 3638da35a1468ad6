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
    "date": ("date", "datetime", "timestamp", "snapshot", "timeperiod", "time"),
    "year": ("year", "yr", "yyyy", *WATER_YEARS),
    "quarter": ("quarter", "qtr"),
    "month": ("month", "mo"),
    "week": ("week", "wk", "isoweek"),
    "period": ("period", "settlementperiod", "tradingperiod", "interval", "deliveryinterval"),
    "day": ("day", "dy", "dd", "dayofyear", "doy", "weekday", "dayofweek", "dow"),
    "hour": ("hour", "hours", "hr", "hh", "he", "hourending", "hourbeginning", "deliveryhour", "oprhr", "time"),
    "minute": ("minute",),
}
KEYS = TIMES | {  # and of those that say whose it is
    "site": ("site", "station", "gauge", "location", "zone", "area", "region"),
    "path": ("path", "scenario", "sample", "simulation", "sim", "run", "member", "trial", "replication", "id"),
    "stage": ("stage", "step", "timestep"),
}
LISTS = ("values", "periods")  # the roles that several columns can have
LABELS = (*KEYS["site"], "id", "index", "code", "flag", "quality", "qc", "status")  # whole numbers that measure nothing
DESCRIPTIONS = ("lat", "latitude", "lon", "long", "longitude", "elevation", "altitude", "param", "parameter", "seed")
UNTITLED = "(index)"  # the title of a first column that has none, as pandas writes an index

_SUMMARY = re.compile(
    r"(?i)(grand )?(totals?|sum|annual|ann|yearly|mean|average|avg|median|min(imum)?|max(imum)?|std)\b"
)
_NUMBERED = re.compile(r"(\D*?)[\W_]*(\d{1,9})(?::00|[aA])?")  # 3A is the first round of a repeated hour
_TIME_OF_DAY = re.compile(r"(\d\d?)(?::(\d\d)(?::00)?)?(?: ?[-\u2013] ?[\d:]+)?")  # 13:30, or a span such as 13-14
_IDENTIFIER = re.compile(r"(?i).*(id|[ _.-](no|nr|number|code|cd|flag))\W*")
_ENDING = re.compile(r"(?i).*(\b|_|hour|time|period|interval)(end|ending)(\b|_).*|.*\bhe\b.*")
_MONTHS_ABROAD = (  # how their names start
    "jan feb mar|mae|mrz apr mai|maj jun jul aug sep okt nov dez|des|dec",  # German and Scandinavian
    "jan feb maa|mrt apr mei jun jul aug sep okt nov dec",  # Dutch
    "jan fev mar avr mai juin juil aou sep oct nov dec",  # French
    "ene|jan feb|fev mar abr may|mai jun jul ago sep|set oct|out nov dic|dez",  # Spanish and Portuguese
    "gen feb mar apr mag giu lug ago set ott nov dic",  # Italian
)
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


def is_description(title: str) -> bool:
    """Whether a column that never changes says what the others measure, or where, as a code or a latitude does."""
    return bare(title) in (*LABELS, *DESCRIPTIONS) or bool(_IDENTIFIER.fullmatch(title))


def marks_ends(title: str) -> bool:
    """Whether the column's times are the ends of their steps, as under "Hour Ending"."""
    return bool(_ENDING.fullmatch(title)) and not re.search("(?i)start|begin", title)


def numbered(title: str) -> Count | None:
    """The word and the number of a title such as "Week 7"."""
    match = _NUMBERED.fullmatch(title)
    return Count(bare(match[1]), int(match[2])) if match else None


def months_among(titles: Sequence[str]) -> dict[str, int]:
    """The month, from 0, of each title that names or numbers one. It is empty unless all twelve are there once."""
    words = {title: unicodedata.normalize("NFKD", bare(title)).encode("ascii", "ignore").decode() for title in titles}
    readings = [{title: number - 1 for title, word in words.items() if (number := month_number(word))}]
    for language in _MONTHS_ABROAD:
        starts = list(enumerate(tuple(month.split("|")) for month in language.split()))
        readings.append({title: month for title in titles for month, start in starts if words[title].startswith(start)})
    readings.append({title: int(title) - 1 for title in titles if title.isdecimal() and len(title) < 3})
    return next((months for months in readings if sorted(months.values()) == list(range(12))), {})


def count_of(titles: Sequence[str]) -> Count | None:
    """If the titles are one word, or none, with numbers that rise in steps of 1."""
    if not titles or not (count := numbered(titles[0])):
        return None
    wanted = [(count.word, count.first + place) for place in range(len(titles))]
    return count if list(map(numbered, titles)) == wanted else None


def are_counted(titles: Sequence[str]) -> bool:
    """Whether the titles are the numbers from 0 or 1."""
    return count_of(titles) in (Count("", 0), Count("", 1))


def period_titles(titles: Sequence[str]) -> list[str]:
    """Those of the twelve months, of the times of a day, or of two or more numbered periods, in their own order."""
    if named := list(months_among(titles)) or _times_of_a_day(titles):
        return named
    periods = [title for title in titles if numbered(title) and not is_summary(title)]
    count = count_of(periods)
    return periods if count and count.word in _PERIOD_WORDS and count.first <= 1 < len(periods) else []


def _times_of_a_day(titles: Sequence[str]) -> list[str]:
    """Those that divide a whole day evenly, from midnight or up to it."""
    times = {title: match for title in titles if (match := _TIME_OF_DAY.fullmatch(title)) and not title.isdecimal()}
    minutes = [(60 * int(match[1]) + int(match[2] or 0)) % 1440 for match in times.values()]
    starts = [1440 * step / len(times) for step in range(len(times))]
    return list(times) if minutes in (starts, starts[1:] + starts[:1]) else []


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
