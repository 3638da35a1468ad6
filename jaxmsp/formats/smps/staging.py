"""Cutting the core LP into one program for each stage, linked by states."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import accumulate, chain

import numpy as np
from scipy import sparse

from jaxmsp.formats.smps.entries import Core, Entry, Kind
from jaxmsp.formats.smps.layers import MOST_LINKS, Finite, Layers, Vertex, check_size
from jaxmsp.formats.smps.periods import Periods
from jaxmsp.model.noise import Block, Continuous, Noise, Table
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Affine, Entries, Program

Datum = Entry | float  # where a number is found, or the number itself
Cell = tuple[int, int, Datum]  # a row, a column and the coefficient there


@dataclass
class _Stage:
    """What belongs to a stage, by its numbers in the core."""

    rows: list[int] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    coefficients: list[Entry] = field(default_factory=list)
    incoming: list[int] = field(default_factory=list)
    outgoing: list[int] = field(default_factory=list)
    offset: Datum = 0.0


def staged(layers: Layers, core: Core, periods: Periods) -> Problem:
    """One node for each vertex. The nodes of a stage share a program, unless they differ in what is infinite."""
    random = dict.fromkeys(entry for layer in layers for draw in layer[0].draws for entry in draw.entries)
    starts = [0, *accumulate(len(layer) for layer in layers[1:])]
    nodes = []
    for number, (stage, layer) in enumerate(zip(_stages(core, periods, random), layers[1:])):
        programs: dict[tuple[tuple[Entry, float], ...], Program] = {}
        for vertex in layer:
            infinite = _infinite(vertex)
            if infinite not in programs:
                programs[infinite] = _program(stage, _Data(core, vertex, dict(infinite)), random)
            name = f"{periods.names[number]}/{vertex.name}" if vertex.name else periods.names[number]
            successors = {starts[number + 1] + position: weight for position, weight in vertex.successors.items()}
            nodes.append(Node(name, programs[infinite], _noise(vertex), successors))
    return Problem(tuple(nodes), layers[0][0].successors, np.empty(0), core.sense, core.name)


def _stages(core: Core, periods: Periods, random: Mapping[Entry, None]) -> list[_Stage]:
    """A column is a state from its own stage until the last stage whose rows use it."""
    stages = [_Stage() for _ in range(len(periods))]
    for row, stage in enumerate(periods.rows):
        if core.types[row] != "N":
            stages[stage].rows.append(row)
    last_uses = list(periods.columns)
    for entry in dict.fromkeys(chain((entry for entry, value in core.values.items() if value), random)):
        if entry.kind is Kind.COEFFICIENT:
            stages[periods.rows[entry.row]].coefficients.append(entry)
            last_uses[entry.column] = max(last_uses[entry.column], periods.rows[entry.row])
    check_size(sum(last_uses) - sum(periods.columns), MOST_LINKS, "copies of states", core.columns.file)
    for column, (stage, last_use) in enumerate(zip(periods.columns, last_uses)):
        stages[stage].columns.append(column)
        for earlier in range(stage, last_use):
            stages[earlier].outgoing.append(column)
            stages[earlier + 1].incoming.append(column)
    offset = Entry(Kind.OFFSET)
    stages[periods.stage(offset) if offset in random else 0].offset = offset
    return stages


def _infinite(vertex: Vertex) -> tuple[tuple[Entry, float], ...]:
    """The random entries that are infinite at `vertex`, which an outcome cannot express."""
    tables = [draw for draw in vertex.draws if isinstance(draw, Finite)]
    return tuple(
        (table.entries[place], float(table.values[0, place]))
        for table in tables
        for place in np.flatnonzero(np.isinf(table.values[0]))
    )


def _noise(vertex: Vertex) -> Noise:
    blocks: list[Block] = []
    start = 0
    for draw in vertex.draws:
        if isinstance(draw, Finite):
            columns = np.arange(start, start + len(draw.entries))
            blocks.append(Table(columns, np.where(np.isinf(draw.values), 0.0, draw.values), draw.probabilities))
        else:
            blocks.append(Continuous(np.array([start]), draw.quantile))
        start += len(blocks[-1].columns)
    return Noise(tuple(blocks))


class _Data:
    """The entries of the core as affine functions of the outcome at one vertex."""

    def __init__(self, core: Core, vertex: Vertex, infinite: dict[Entry, float]) -> None:
        self.core, self.infinite = core, infinite
        self.randoms: list[str] = []
        self.places: dict[Entry, int] = {}  # in the outcome
        for draw in vertex.draws:
            for alike in zip(draw.entries) if isinstance(draw, Finite) else [draw.entries]:
                self.places |= {entry: len(self.randoms) for entry in alike if entry not in infinite}
                self.randoms.append(core.title(alike[0]))

    def vector(self, data: Iterable[Datum], factor: float = 1.0) -> Affine:
        base, positions, places = [], [], []
        for position, datum in enumerate(data):
            if not isinstance(datum, Entry):
                base.append(datum)
            elif datum in self.places:
                base.append(0.0)
                positions.append(position)
                places.append(self.places[datum])
            else:
                base.append(self.infinite.get(datum) or self.core.value(datum))
        slope = sparse.csr_array((np.full(len(places), factor), (positions, places)), (len(base), len(self.randoms)))
        return Affine(factor * np.array(base, float) + 0.0, slope)

    def matrix(self, cells: list[Cell]) -> Entries:
        rows, columns = np.array([cell[:2] for cell in cells], np.int64).reshape(-1, 2).T.copy()
        return Entries(rows, columns, self.vector(cell[2] for cell in cells))

    def row_limits(self, rows: list[int], zeros: int, side: Kind) -> Affine:
        """The limits on one side of `rows`, then of so many rows that equal zero."""
        sign, padding = -1.0 if side is Kind.BELOW else 1.0, [0.0] * zeros
        rhs = self.vector([*(Entry(Kind.RHS, row) for row in rows), *padding])
        reach = self.vector([*(Entry(side, row) for row in rows), *padding], sign)
        finite = np.isfinite(rhs.base) & np.isfinite(reach.base)
        base = np.add(rhs.base, reach.base, out=np.full(len(finite), sign * np.inf), where=finite)
        slope = rhs.slope + reach.slope
        slope.data *= np.repeat(finite, np.diff(slope.indptr))
        slope.eliminate_zeros()
        return Affine(base, slope)


def _program(stage: _Stage, data: _Data, random: Mapping[Entry, None]) -> Program:
    """A state that only passes through the stage gets a column, and a row that equates it to its incoming value."""
    core = data.core
    incoming = {column: place for place, column in enumerate(stage.incoming)}
    carried = [column for column in stage.outgoing if column in incoming]
    columns = {column: place for place, column in enumerate([*stage.columns, *carried])}
    rows = {row: place for place, row in enumerate(stage.rows)}
    recourse: list[Cell] = []
    technology: list[Cell] = []
    for entry in stage.coefficients:
        cells, places = (technology, incoming) if entry.column in incoming else (recourse, columns)
        cells.append((rows[entry.row], places[entry.column], entry))
    for row, column in enumerate(carried, start=len(rows)):
        recourse.append((row, columns[column], 1.0))
        technology.append((row, incoming[column], -1.0))

    def bounds(kind: Kind, widest: float) -> Affine:
        entries = (Entry(kind, column=column) for column in columns)
        return data.vector(widest if entry.column in incoming and entry in random else entry for entry in entries)

    sign = 1.0 if core.sense == "min" else -1.0
    return Program(
        variables=tuple(core.columns[column] for column in columns),
        constraints=(*(core.rows[row] for row in rows), *(f"carry({core.columns[column]})" for column in carried)),
        incoming=tuple(core.columns[column] for column in incoming),
        states=tuple(core.columns[column] for column in stage.outgoing),
        outgoing=np.array([columns[column] for column in stage.outgoing], np.int64),
        randoms=tuple(data.randoms),
        cost=data.vector((0.0 if column in incoming else Entry(Kind.COST, column=column) for column in columns), sign),
        incoming_cost=Affine.fixed(np.zeros(len(incoming)), len(data.randoms)),
        constant=data.vector([stage.offset], -sign),
        lower=bounds(Kind.LOWER, -np.inf),
        upper=bounds(Kind.UPPER, np.inf),
        row_lower=data.row_limits(stage.rows, len(carried), Kind.BELOW),
        row_upper=data.row_limits(stage.rows, len(carried), Kind.ABOVE),
        recourse=data.matrix(recourse),
        technology=data.matrix(technology),
        integers=tuple(place for column, place in columns.items() if column in core.integers),
    )
