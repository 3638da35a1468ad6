"""The graph of a model, one layer of vertices for each stage, before the stages' LPs are built."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import product

from jaxmsp.errors import InputError
from jaxmsp.formats.limits import MOST_NODES
from jaxmsp.formats.smps.entries import Entry
from jaxmsp.formats.smps.randomness import Normal, Uniform
from jaxmsp.model.program import Floats

MOST_VALUES = 100_000_000  # in the tables of a model once inherited values are filled in: 800 MB
MOST_LINKS = 5_000_000  # edges of a combined graph, and copies of states: each is a Python object


@dataclass(frozen=True, eq=False)
class Finite:
    """A table of joint values. A column is infinite in all its rows or in none."""

    entries: tuple[Entry, ...]
    values: Floats  # (rows, entries)
    probabilities: Floats  # (rows,)


@dataclass(frozen=True, eq=False)
class Spread:
    """One continuous value, which all of `entries` take."""

    entries: tuple[Entry, ...]
    quantile: Uniform | Normal


@dataclass(eq=False)
class Vertex:
    """The vertices of a layer draw the same entries in the same order."""

    name: str = ""
    draws: tuple[Finite | Spread, ...] = ()
    successors: dict[int, float] = field(default_factory=dict)  # by position in the next layer


Layers = list[list[Vertex]]  # the root alone, then the vertices of each stage


def check_size(count: int, most: int, what: str, file: str) -> None:
    if count > most:
        raise InputError(f"{file}: the model needs more than {most:,} {what}, which is the limit. Make it smaller.")


def combined(graphs: list[Layers], file: str) -> Layers:
    """The graph of independent processes that run side by side."""
    nodes = edges = 0
    for layers in zip(*graphs):
        nodes += math.prod(map(len, layers))
        edges += math.prod(sum(len(vertex.successors) for vertex in layer) for layer in layers)
        check_size(nodes - 1, MOST_NODES, "nodes", file)
        check_size(edges, MOST_LINKS, "edges", file)
    widths = [[len(layer) for layer in layers] for layers in zip(*graphs)]
    return [
        [_joined(parts, following) for parts in product(*layers)]
        for layers, following in zip(zip(*graphs), [*widths[1:], widths[-1]])
    ]


def _joined(parts: tuple[Vertex, ...], widths: list[int]) -> Vertex:
    """`widths` are the sizes of the parts' next layers, whose product is in row-major order."""
    successors = {0: 1.0}
    for part, width in zip(parts, widths):
        successors = {
            position * width + step: weight * share
            for position, weight in successors.items()
            for step, share in part.successors.items()
        }
    name = ",".join(part.name for part in parts if part.name)
    return Vertex(name, tuple(draw for part in parts for draw in part.draws), successors)
