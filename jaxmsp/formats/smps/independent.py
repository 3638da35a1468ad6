"""From INDEP and BLOCKS data to a chain of stages.

Two things do not fit a chain by themselves. A right-hand side that is revealed before its stage becomes a state.
Any other entry that is revealed early, or is infinite in only some outcomes, gets a node for each realisation.
"""

from __future__ import annotations

import warnings

import numpy as np

from jaxmsp.errors import JaxmspWarning
from jaxmsp.formats.smps.entries import Core, Entry, Kind
from jaxmsp.formats.smps.layers import MOST_LINKS, MOST_VALUES, Finite, Layers, Spread, Vertex, check_size
from jaxmsp.formats.smps.lines import quoted
from jaxmsp.formats.smps.periods import Periods
from jaxmsp.formats.smps.randomness import Independent


def independent_layers(blocks: list[Independent], core: Core, periods: Periods) -> list[Layers]:
    """The chain, and a graph for each block that does not fit it. New states are added to `core` and `periods`."""
    draws: list[list[Finite | Spread]] = [[] for _ in range(len(periods))]
    branching: list[Layers] = []
    values = vertices = 0
    for block in blocks:
        values += len(block.entries) * len(block.realisations)
        check_size(values, MOST_VALUES, "random values", block.line.file)
        _check_period(block, core, periods)
        draw = Spread(tuple(block.entries), block.quantile) if block.quantile else _table(block, core)
        early = [entry for entry in draw.entries if periods.stage(entry) > block.stage]
        awkward = [entry for entry in early if entry.kind is not Kind.RHS]
        if isinstance(draw, Finite) and (awkward or np.isinf(draw.values).any()):
            vertices += len(draw.probabilities) * len(periods)
            check_size(vertices, MOST_LINKS, "edges", block.line.file)
            branching.append(_branches(draw, block.stage, periods))
        elif awkward:
            raise block.line.error(
                f"{block.label} is revealed before the period that uses it, which a continuous distribution allows "
                "only for a right-hand side. Give it the period that uses it, or a discrete distribution."
            )
        else:
            draws[block.stage].append(_with_states(draw, block, core, periods) if early else draw)
    chain = [Vertex(), *(Vertex(draws=tuple(stage)) for stage in draws)]
    for vertex in chain[:-1]:
        vertex.successors[0] = 1.0
    return [[[vertex] for vertex in chain], *branching]


def _check_period(block: Independent, core: Core, periods: Periods) -> None:
    earliest = min(block.entries, key=periods.stage)
    if periods.stage(earliest) < block.stage:
        raise block.line.error(
            f"{core.label(earliest)} is revealed in period {quoted(periods.names[block.stage])}, but period "
            f"{quoted(periods.names[periods.stage(earliest)])} already uses it. Correct the period here, "
            f"or the row's or column's in {periods.names.file}."
        )
    if block.stage == 0 < periods.stage(earliest):
        message = f"{block.line.place}: {block.label} is revealed in the first period, so the first decision sees it."
        warnings.warn(message, JaxmspWarning, stacklevel=2)


def _table(block: Independent, core: Core) -> Finite:
    """The realisations that can occur. What one leaves out is as in the first, or else as in the core."""
    places = {entry: place for place, entry in enumerate(block.entries)}
    cases = [case for case in block.realisations if case.probability > 0]
    values = np.tile([block.realisations[0].values.get(entry, core.value(entry)) for entry in places], (len(cases), 1))
    for row, case in zip(values, cases):
        row[[places[entry] for entry in case.values]] = list(case.values.values())
    return Finite(tuple(places), values, np.array([case.probability for case in cases]))


def _with_states(draw: Finite | Spread, block: Independent, core: Core, periods: Periods) -> Finite | Spread:
    """`draw`, with each right-hand side of a later stage replaced by one that fixes a state."""
    if isinstance(draw, Spread):
        return Spread((_remembered(draw.entries[0], draw.quantile.support, block, core, periods),), draw.quantile)
    entries = [
        _remembered(entry, (values.min(), values.max()), block, core, periods)
        if periods.stage(entry) > block.stage
        else entry
        for entry, values in zip(draw.entries, draw.values.T)
    ]
    return Finite(tuple(entries), draw.values, draw.probabilities)


def _remembered(rhs: Entry, support: tuple[float, float], block: Independent, core: Core, periods: Periods) -> Entry:
    """Rewrite `row = w` as `z = w` in the block's stage and `row - z = 0`, and return the new place of `w`."""
    name = core.title(rhs)
    row, column = core.rows.add(f"reveal({core.rows[rhs.row]})", block.line), core.columns.add(name, block.line)
    core.types.append("E")
    periods.rows.append(block.stage)
    periods.columns.append(block.stage)
    core.values |= {
        rhs: 0.0,
        Entry(Kind.COEFFICIENT, rhs.row, column): -1.0,
        Entry(Kind.COEFFICIENT, row, column): 1.0,
        Entry(Kind.LOWER, column=column): support[0],
        Entry(Kind.UPPER, column=column): support[1],
    }
    return Entry(Kind.RHS, row)


def _branches(table: Finite, revealed: int, periods: Periods) -> Layers:
    """A graph that splits when `table` is revealed, and joins again after the last stage that uses it."""
    stages = np.array([periods.stage(entry) for entry in table.entries])
    layers: Layers = [[Vertex()]]
    for stage in range(len(periods)):
        layer = [Vertex()]
        if revealed <= stage <= stages.max():
            entries = tuple(table.entries[place] for place in np.flatnonzero(stages == stage))
            layer = [
                Vertex(str(number), (Finite(entries, row[None, :], np.ones(1)),) if entries else ())
                for number, row in enumerate(table.values[:, stages == stage], start=1)
            ]
        for position, vertex in enumerate(layers[-1]):
            onward = {position if len(layer) > 1 else 0: 1.0}
            vertex.successors = dict(enumerate(table.probabilities.tolist())) if stage == revealed else onward
        layers.append(layer)
    return layers
