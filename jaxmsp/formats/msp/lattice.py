"""The lattice file: nodes with their stage, their random values and their successors."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmsp.errors import JaxmspWarning
from jaxmsp.formats import limits
from jaxmsp.formats.msp.formulas import Monomial
from jaxmsp.formats.msp.problem import stage_of
from jaxmsp.formats.names import Names
from jaxmsp.formats.sof.document import Flaw, Json, field, finite, inside, number, unknown
from jaxmsp.formats.sof.probabilities import Normaliser
from jaxmsp.model.noise import Noise
from jaxmsp.model.problem import Node
from jaxmsp.model.program import Program

Chances = dict[str, float]  # by the name of a lattice node; none is 0


class _Point(NamedTuple):
    stage: int
    values: dict[str, float]
    successors: Chances


class Lattice:
    def __init__(self, document: Json, normaliser: Normaliser) -> None:
        if len(document) > limits.MOST_NODES:
            raise Flaw(f"the lattice has {len(document):,} nodes, and the limit is {limits.MOST_NODES:,}.")
        self._points: dict[str, _Point] = {}
        self._stages: dict[int, list[str]] = defaultdict(list)
        self._missing: list[tuple[str, str]] = []  # nodes, and values that they lack
        for name, node in document.items():
            with inside(place := f'node "{name}"'):
                values, listed = field(node, "state", dict), field(node, "successors", dict)
                chances = [number(listed, successor) for successor in listed]
                chances = normaliser.outcomes(chances, place, "successors") if chances else []
                successors = {successor: chance for successor, chance in zip(listed, chances) if chance > 0}
                self._points[name] = _Point(stage_of(node), {key: number(values, key) for key in values}, successors)
            self._stages[self._points[name].stage].append(name)
        self.names = {key for point in self._points.values() for key in point.values}
        self._check_successors()

    def check_length(self, stages: int) -> None:
        """Every path must reach the problem's last stage. It may go on beyond."""
        if not self._stages[0]:
            raise Flaw("the lattice has no node at stage 0.")
        for name, point in self._points.items():
            if point.stage < stages - 1 and not point.successors:
                raise Flaw(
                    f"there are no successors at stage {point.stage}, but the problem goes on to stage {stages - 1}.",
                    f'node "{name}"',
                )

    def nodes(self, programs: Sequence[tuple[Program, list[Monomial]]]) -> tuple[tuple[Node, ...], dict[int, float]]:
        """The model's nodes and first nodes, given each stage's program and what its random values stand for.

        A stage whose lattice node neither depends on the one before nor bears on the next becomes one node, with those
        as its outcomes. They then share their cuts. The lattice gives no chances for stage 0, so they are equal.
        """
        last, titles = len(programs) - 1, Names(self._points)
        root = dict.fromkeys(self._stages[0], 1 / len(self._stages[0]))
        groups: list[tuple[str, Chances]] = []  # for each of the model's nodes: its name and its lattice nodes
        arriving = [root]
        for stage in range(last + 1):
            leaving = [self._points[name].successors if stage < last else {} for name in self._stages[stage]]
            if _are_equal(arriving) and _are_equal(leaving):
                groups.append((titles.claim(f"stage_{stage}"), arriving[0]))
            else:
                groups += [(name, {name: 1.0}) for name in self._stages[stage]]
            arriving = leaving
        owners = {name: owner for owner, (_, members) in enumerate(groups) for name in members}

        def weights(chances: Chances) -> dict[int, float]:
            reached = {owners[name] for name in chances}
            return {reached.pop(): 1.0} if len(reached) == 1 else {owners[name]: p for name, p in chances.items()}

        nodes = []
        for title, members in groups:
            point = self._points[next(iter(members))]
            program, monomials = programs[point.stage]
            values = np.array([self._outcome(name, monomials) for name in members])
            noise = Noise.of(values, np.array(list(members.values()))) if monomials else Noise()
            nodes.append(Node(title, program, noise, weights(point.successors) if point.stage < last else {}))
        return tuple(nodes), weights(root)

    def warn_of_missing_values(self, path: Path) -> None:
        if self._missing:
            (node, key), others = self._missing[0], len(set(self._missing)) - 1
            warnings.warn(
                f'{path}: node "{node}" has no value "{key}", though its stage uses it. It is taken as 0'
                + (f", as are {others} more that are missing." if others else "."),
                JaxmspWarning,
                stacklevel=4,
            )

    def _outcome(self, name: str, monomials: list[Monomial]) -> list[float]:
        values = self._points[name].values
        self._missing += [(name, key) for monomial in monomials for key in monomial if key not in values]
        with inside(f'node "{name}"'):
            return [finite(math.prod(values.get(key, 0.0) for key in keys), "*".join(keys)) for keys in monomials]

    def _check_successors(self) -> None:
        for name, point in self._points.items():
            with inside(f'node "{name}"'):
                for successor in point.successors:
                    if successor not in self._points:
                        raise unknown(successor, "a node, so it cannot be a successor", self._points)
                    if (stage := self._points[successor].stage) != point.stage + 1:
                        raise Flaw(f'its successor "{successor}" is at stage {stage}, not at {point.stage + 1}.')


def _are_equal(chances: list[Chances]) -> bool:
    return all(other == chances[0] for other in chances[1:])
