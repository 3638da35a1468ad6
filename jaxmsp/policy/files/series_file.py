"""Series in a CSV file: a row for each stage of each path, and a column for each random value."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning, listing
from jaxmsp.formats.spreadsheet import Row, Sheet, as_typed, folded
from jaxmsp.model.problem import Problem
from jaxmsp.policy import readings
from jaxmsp.policy.series import NODE, Observation, Series, random_names, scenarios
from jaxmsp.policy.simulation import leading_titles

PATH, STAGE = "path", "stage"
KEYS = PATH, STAGE, NODE
Rows = list[tuple[int | None, Observation]]  # of one path, each with its stage if the file gives that


def from_csv(problem: Problem, path: Path, stages: int | None = None) -> Series:
    randoms = list(random_names(problem).columns)
    results = {name for node in problem.nodes for name in readings.value_names(node.program)}
    titles = leading_titles(problem)
    wanted = [*randoms, *(titles[key] for key in KEYS), *KEYS]
    sheet = Sheet(path, list(dict.fromkeys(wanted)), lookalikes=results)
    _check_columns(sheet, randoms, results | set(titles.values()))
    keys = {key: key for key in KEYS if key not in randoms}
    keys |= {key: titles[key] for key in KEYS if titles[key] in sheet.titles}  # as in a simulation's own file
    numbers = sheet.numbers(randoms)
    nodes = _by_folded_name(node.name for node in problem.nodes)

    def cell(row: Row, key: str) -> str | None:
        return row.cells.get(keys[key]) if key in keys else None

    paths: dict[str | None, Rows] = defaultdict(list)
    for row, values in zip(sheet.rows, numbers):
        place, node, stage = f"{path}, line {row.line}", cell(row, NODE) or None, cell(row, STAGE)
        if cell(row, PATH) == "":
            raise InputError(f'{place}: "{PATH}" is blank. Name the path in every row.')
        if node and node not in problem.numbers:
            node = nodes.get(folded(node), node)
        seen = Observation(place, node, np.array(values))
        paths[cell(row, PATH)].append((None if stage is None else _stage(stage, place), seen))

    series = [_in_order(rows) for rows in _joined(paths)]
    traced = scenarios(problem, (observations for _, observations in series), stages)
    for (first, observations), scenario in zip(series, traced):
        if first == 1 and not problem.is_last(scenario[-1][0]):
            raise InputError(
                f"{observations[0].place}: stage 1 could be the first stage or the second, since the path is shorter "
                "than the model. Count the stages from 0, with a row for each."
            )
    return Series(traced, [0 if label is None else label for label in paths])


def _stage(text: str, place: str) -> int:
    whole, _, decimals = text.replace(",", ".").partition(".")
    if not whole.isdecimal() or len(whole) > 9 or decimals.strip("0"):
        raise InputError(f'{place}: "{STAGE}" must be a whole number from 0, not "{text:.40}".')
    return int(whole)


def _in_order(rows: Rows) -> tuple[int, list[Observation]]:
    """The number of a path's first stage, and its stages."""
    if rows[0][0] is None:
        return 0, [seen for _, seen in rows]
    rows = sorted(rows, key=lambda row: row[0] or 0)
    first = int(rows[0][0] == 1)
    for wanted, (stage, seen) in enumerate(rows, first):
        if stage is not None and stage < wanted:
            raise InputError(f'{seen.place}: stage {stage} occurs twice. Tell paths apart in a column "{PATH}".')
        if stage != wanted:
            raise InputError(f"{seen.place}: this is stage {stage}, but the path has no row for stage {wanted}.")
    return first, [seen for _, seen in rows]


def _by_folded_name(names: Iterable[str]) -> dict[str, str]:
    """Those names that no other one resembles."""
    alike = defaultdict(list)
    for name in names:
        alike[folded(name)].append(name)
    return {key: name for key, (name, *others) in alike.items() if not others}


def _joined(paths: dict[str | None, Rows]) -> list[Rows]:
    """Labels that differ only in letter case, spaces or Unicode form are one path, unless each has its own stages."""
    alike = defaultdict(list)
    for label in paths:
        alike[folded(label or "")].append(label)
    for first, *others in alike.values():
        rows = [row for label in (first, *others) for row in paths[label]]
        if others and rows[0][0] is None and len(rows) != len(paths[first]) * (1 + len(others)):
            raise InputError(
                f'{paths[others[0]][0][1].place}: "{others[0]}" may or may not be the path "{first}". '
                f'Spell one path in one way, or add a column "{STAGE}".'
            )
        if len({stage for stage, _ in rows}) == len(rows) and rows[0][0] is not None:
            for label in others:
                paths[first] += paths.pop(label)
    return list(paths.values())


def _check_columns(sheet: Sheet, randoms: list[str], results: set[str]) -> None:
    """The columns that a simulation's own CSV file has are expected, so that it can be replayed."""
    results = set(map(as_typed, results))
    for name in randoms:
        title = sheet.titles.get(name)
        if title != as_typed(name) and title in results:
            raise InputError(
                f'{sheet.path}: the column "{title}" is named after another value of the model. If it holds the '
                f'random value "{name}", spell it exactly so.'
            )
    if titles := [
        f'"{title}"' for title in sheet.others if as_typed(title) not in results and not title.startswith("dual:")
    ]:
        message = f"{sheet.path}: the model has no random value {listing(titles, 5)}. Such a column is not read."
        warnings.warn(message, JaxmspWarning, stacklevel=2)
