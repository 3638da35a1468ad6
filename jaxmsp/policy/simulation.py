"""What a policy did on many paths: as arrays, as a table and as CSV."""

from __future__ import annotations

import csv
import io
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxmsp.files import atomic_write
from jaxmsp.formats.names import Names
from jaxmsp.model.builder import Model
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.policy import readings
from jaxmsp.policy.estimate import Estimate
from jaxmsp.policy.following import discounted
from jaxmsp.policy.naming import Catalogue, Named
from jaxmsp.policy.series import Series
from jaxmsp.policy.stage_tables import StageTables

ENDED = -1  # the node of a path that has ended
FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet computes a cell that starts so
_CELLS_AT_ONCE = 500_000  # of a CSV file


@dataclass
class Record:
    """Arrays that start with the axes (paths, stages). Costs and duals are in the model's own sense."""

    nodes: Ints
    costs: Floats
    discounts: Floats
    values: StageTables
    duals: StageTables


class Simulation(Named):
    """Each variable, outgoing state and random value by name, as (paths, stages, *shape).

    An entry is NaN where the path has ended or its node has no such name.
    """

    def __init__(self, problem: Problem, record: Record, values: Catalogue, duals: Catalogue) -> None:
        super().__init__(values, record.values, readings.VALUE)
        self._problem, self._record = problem, record
        self.duals = Named(duals, record.duals, readings.CONSTRAINT)
        self.costs = record.costs  # of each stage, before discounting; infinite where it is infeasible
        self.discounts = record.discounts
        self.labels: Sequence[object] = range(len(record.costs))  # of the paths
        self._path_column = np.arange(len(record.costs))
        self._other_model: Model | None = None  # that the policy ran on, if not its own

    def _label(self, series: Series) -> None:
        """Only the years of a record take the place of the paths' numbers in the table."""
        self.labels = series.labels
        if series.are_years:
            self._path_column = np.array(series.labels)

    @cached_property
    def nodes(self) -> Any:
        """The label of each node, or its name in a file, as (paths, stages); None where the path has ended."""
        labels = [node.name if node.label is None else node.label for node in self._problem.nodes]
        return np.fromiter([*labels, None], object)[self._record.nodes]

    @cached_property
    def totals(self) -> Floats:
        """The discounted sum of each path's costs."""
        return np.nansum(discounted(self.costs, self.discounts), axis=1)

    @property
    def feasible(self) -> Bools:
        """Whether each path had a decision at every stage."""
        return np.isfinite(self.totals)

    @property
    def estimate(self) -> Estimate | None:
        """Of the mean total, taking the paths to be independent. One path gives none."""
        return Estimate.of_batches([self.totals]) if len(self.totals) > 1 else None

    def table(self) -> dict[str, Any]:
        """Columns with a row for each stage of each path, as `pandas.DataFrame` takes them."""
        return self._rows(*np.nonzero(self._record.nodes != ENDED))

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """The table, in UTF-8 with a byte-order mark so that spreadsheets show every name rightly."""
        paths, stages = np.nonzero(self._record.nodes != ENDED)
        header = list(self._rows(paths[:0], stages[:0]))
        size = _CELLS_AT_ONCE // len(header) + 1
        pieces = (self._rows(paths[at : at + size], stages[at : at + size]) for at in range(0, len(paths), size))
        write_rows(path, header, (row for piece in pieces for row in zip(*map(np.ndarray.tolist, piece.values()))))

    def __repr__(self) -> str:
        paths, stages = self.costs.shape
        return f"<Simulation of {self._problem.name!r}: {paths:,} path(s), {stages:,} stage(s), {len(self):,} name(s)>"

    def _rows(self, paths: Ints, stages: Ints) -> dict[str, Any]:
        record, values = self._record, self._catalogue.columns
        node_names = np.array([node.name for node in self._problem.nodes], object)
        nodes = node_names[record.nodes[paths, stages]]
        leading = self._path_column[paths], stages, nodes, record.discounts[paths, stages], record.costs[paths, stages]
        titles = Names([*values, *self._titles.values()])
        duals = zip(self.duals._catalogue.columns, record.duals.rows(paths, stages).T)
        return (
            dict(zip(self._titles.values(), leading))
            | dict(zip(values, record.values.rows(paths, stages).T))
            | {titles.claim(f"dual:{name}"): column for name, column in duals}
        )

    @cached_property
    def _titles(self) -> dict[str, str]:
        return leading_titles(self._problem)


def leading_titles(problem: Problem) -> dict[str, str]:
    """The title of each of a table's first columns. The model's own names never give way, recorded or not."""
    titles = Names(name for node in problem.nodes for name in readings.value_names(node.program))
    return {column: titles.claim(column) for column in ("path", "stage", "node", "discount", "stage_cost")}


def write_rows(path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Iterable[str | float]]) -> None:
    """A CSV file in which a spreadsheet takes no text for a formula."""
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8-sig", "backslashreplace", newline="", write_through=True)
        writer = csv.writer(text)
        writer.writerow(map(csv_cell, header))
        writer.writerows(map(csv_cell, row) for row in rows)
        text.detach()


def csv_cell(value: str | float) -> str | float:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(FORMULA_STARTS) or value.startswith(("\t", "\r")) else value
    return "" if math.isnan(value) else "'-inf" if value == -math.inf else value
