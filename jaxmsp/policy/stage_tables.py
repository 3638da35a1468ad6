"""A simulation's values as (paths, stages, columns), where each stage stores only the columns that it has."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from jaxmsp.model.program import Floats, Ints
from jaxmsp.policy.naming import Catalogue
from jaxmsp.policy.paths import groups


class StageTables:
    """In an SMPS model every stage has names of its own, so one table for all would grow with the stages squared."""

    def __init__(self, paths: int, catalogue: Catalogue, names_by_node: Iterable[tuple[str, ...]]) -> None:
        self._paths, self._width = paths, len(catalogue.columns)
        layouts: dict[tuple[str, ...], int] = {}
        self._layout_of = np.array([layouts.setdefault(names, len(layouts)) for names in names_by_node])
        self._matches = [catalogue.matching(names) for names in layouts]
        self._columns: list[Ints] = []  # of each stage, in rising order
        self._tables: list[Floats] = []  # of each stage, as (paths, its columns)

    def write(self, stage: int, paths: Ints, nodes: Ints, table: Floats, lanes: Ints) -> None:
        """Give each path its lane's row of `table`, whose columns are named by the path's node."""
        while len(self._tables) <= stage:
            self._columns.append(np.empty(0, int))
            self._tables.append(np.empty((self._paths, 0)))
        for layout, own in groups(self._layout_of[nodes]):
            columns, sources = self._matches[layout]
            self._widen(stage, columns)
            places = self._columns[stage].searchsorted(columns)
            self._tables[stage][np.ix_(paths[own], places)] = table[np.ix_(lanes[own], sources)]

    def columns(self, wanted: Ints) -> Floats:
        """As (paths, stages, wanted); NaN where a stage lacks the column."""
        values = np.full((self._paths, len(self._tables), len(wanted)), np.nan)
        for stage, (columns, table) in enumerate(zip(self._columns, self._tables)):
            if len(columns):
                places = np.minimum(columns.searchsorted(wanted), len(columns) - 1)
                present = columns[places] == wanted
                values[:, stage, present] = table[:, places[present]]
        return values

    def rows(self, paths: Ints, stages: Ints) -> Floats:
        """Every column at each pair of a path and a stage."""
        values = np.full((len(paths), self._width), np.nan)
        if not self._width:
            return values
        for stage, own in groups(stages):
            values[np.ix_(own, self._columns[stage])] = self._tables[stage][paths[own]]
        return values

    def _widen(self, stage: int, columns: Ints) -> None:
        known = self._columns[stage]
        both = np.union1d(known, columns)
        if len(both) > len(known):
            table = np.full((self._paths, len(both)), np.nan)
            table[:, both.searchsorted(known)] = self._tables[stage]
            self._columns[stage], self._tables[stage] = both, table
