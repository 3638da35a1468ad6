"""A record, cut into one path for each year. The model's fitted processes say in which period a path starts."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning, listing
from jaxmsp.formats.spreadsheet import folded
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats
from jaxmsp.model.spelling import unknown
from jaxmsp.policy import fitted
from jaxmsp.policy.series import NODE, Series, from_arrays, random_names
from jaxmsp.processes.paths import read_paths
from jaxmsp.processes.records import Record, read_record
from jaxmsp.processes.slots import date_column
from jaxmsp.processes.tables import Table, as_table


def from_values(problem: Problem, given: Mapping[str, Any], stages: int | None) -> Series:
    """Each value is an array. That of a fitted process may also be a record, or a table of paths."""
    first, values = problem.nodes[problem.first_nodes[0]], dict(given)
    if NODE in values:  # the user has cut the paths already
        return from_arrays(problem, values, stages)
    processes = [name for name in values if name in first.processes]
    records = {name: read_record(values[name]) for name in processes if _holds_record(values[name])}
    for name in set(processes) - records.keys():
        if isinstance(values[name], str) or hasattr(values[name], "__fspath__"):
            paths = read_paths(values[name], None)
            values[name] = (
                paths.values[..., 0] if paths.is_scalar and name not in first.program.shapes else paths.values
            )
    if not records:
        return from_arrays(problem, values, stages)
    records |= {
        name: read_record(value) for name, value in values.items() if name not in processes and _holds_record(value)
    }
    return _by_year(problem, records, values, stages)


def from_file(problem: Problem, path: Path, stages: int | None) -> Series | None:
    """The paths of a record whose columns are the sites of the model's processes. None if the file is no record."""
    first = problem.nodes[problem.first_nodes[0]]
    try:
        table = as_table(path)
    except InputError:
        return None
    if table is None or not _is_record(table):
        return None
    only_in_series = {NODE, *(noise for each in fitted.autoregressions(first) for noise in each.noise)}
    if {folded(title) for title in table.header} & set(map(folded, only_in_series)):
        return None
    record = read_record(path)
    columns = set(map(folded, record.sites))
    others = [name for name in first.program.randoms if folded(name) in columns]
    return _by_year(problem, dict.fromkeys([*first.processes, *others], record), {}, stages)


def _holds_record(value: Any) -> bool:
    """A list of files or pandas objects sets their sites side by side."""
    table = as_table(value[0] if isinstance(value, list | tuple) and value else value)
    return table is not None and _is_record(table)


def _is_record(table: Table) -> bool:
    return not (table.key("stage") or table.key("path")) and bool(date_column(table) or table.key("year"))


def _by_year(problem: Problem, records: Mapping[str, Record], others: Mapping[str, Any], stages: int | None) -> Series:
    first, length = problem.nodes[problem.first_nodes[0]], _path_length(problem, stages)
    periods, start = _calendar(first, records)
    windows = {}
    for name, record in records.items():
        is_shared = sum(other is record for other in records.values()) > 1
        series = record.values.reshape(-1, len(record.sites))[:, _columns(problem, name, record, is_shared)]
        windows[name] = _windows(series, record.first_year, periods, start, length)
    spanned = sorted(set.intersection(*map(set, windows.values())))
    years = [year for year in spanned if not any(np.isnan(own[year]).any() for own in windows.values())]
    if not years:
        raise InputError(
            f"A path needs {length} steps in a row from period {start + 1} of {periods}, and no year of the record "
            "has them without a gap. Give a longer record, or follow fewer stages with --stages."
        )
    if gaps := [str(year) for year in spanned if year not in years]:
        message = f"The paths that start in {listing(gaps, 8)} have gaps in the record, so they are left out."
        warnings.warn(message, JaxmspWarning, stacklevel=5)
    shapes = random_names(problem).shapes
    arrays = {
        name: np.reshape([own[year] for year in years], (len(years), length, *shapes.get(name, ())))
        for name, own in windows.items()
    }
    scenarios = from_arrays(problem, {**others, **arrays}, stages, years).scenarios
    return Series(scenarios, years, are_years=True, overlap=math.ceil(length / periods))


def _path_length(problem: Problem, stages: int | None) -> int:
    if not problem.cycles:
        return min(int(problem.depths.max()) + 1, stages or len(problem.nodes))
    if stages is None:
        raise InputError("The model never ends, so say with --stages how long each year's path of the record is.")
    return stages


def _calendar(first: Node, records: Mapping[str, Record]) -> tuple[int, int]:
    """The periods of a year, and the one in which the first stage lies."""
    (name, periods), *rest = ((name, record.periods) for name, record in records.items())
    for other, count in rest:
        if count != periods:
            raise InputError(f'The record of "{name}" has {periods} periods a year, but that of "{other}" has {count}.')
    for each in fitted.autoregressions(first):
        if each.name in records and each.process.periods != periods:
            raise InputError(
                f'The record of "{each.name}" has {periods} periods a year, but its process has {each.process.periods}.'
            )
        if each.process.periods == periods:
            return periods, (each.process.start + each.t) % periods
    for chain, (stage, _) in fitted.chains(first).values():
        if chain.fits_calendar(periods):
            return periods, stage % periods
    raise InputError(
        f'The record of "{name}" has {periods} periods a year, which are not the stages of its chain, so nothing says '
        "where a path starts. Give the paths as an array (paths, stages)."
    )


def _columns(problem: Problem, name: str, record: Record, is_shared: bool) -> list[int]:
    """The record's column for each element of a value: by name, or in order if the sites have no names to go by."""
    process, _ = problem.nodes[problem.first_nodes[0]].processes.get(name, (None, None))
    catalogue, columns = random_names(problem), [folded(site) for site in record.sites]
    if name not in catalogue:
        raise InputError(unknown(name, "random value", catalogue.names))
    elements = catalogue.elements(name)
    sites = list(getattr(process, "sites", elements))
    for titles in (sites, elements, [name] * (len(elements) == 1)):
        if titles and all(folded(title) in columns for title in titles):
            return [columns.index(folded(title)) for title in titles]
    is_nameless = len(sites) == 1 or sites in (elements, [str(number) for number in range(len(sites))])
    if is_nameless and len(columns) == len(sites) and not is_shared:
        return list(range(len(sites)))
    wanted, found = (listing([f'"{title}"' for title in titles], 6) for titles in (sites, record.sites))
    raise InputError(f'"{name}" needs the column(s) {wanted}, but the record has {found}.')


def _windows(series: Floats, first_year: int, periods: int, start: int, length: int) -> dict[int, Floats]:
    """For each year, the steps from its period `start` on, if they lie between the first value and the last."""
    known = np.flatnonzero(~np.isnan(series).all(axis=1))
    if not len(known):
        return {}
    beginnings = range(start, known[-1] + 2 - length, periods)
    return {first_year + step // periods: series[step : step + length] for step in beginnings if step >= known[0]}
