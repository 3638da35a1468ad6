"""The user's own series of random values, as paths through the graph."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning, listing
from jaxmsp.model.problem import Problem, Scenario
from jaxmsp.model.program import Floats, Ints
from jaxmsp.policy.naming import Catalogue
from jaxmsp.policy.paths import certain_values

NODE = "node"


class Observation(NamedTuple):
    """One stage of a series."""

    place: str  # where the user gave it
    node: object  # a label or a name; None where the graph leaves no choice
    values: Floats  # in the columns of `random_names`; NaN where none is given

    @property
    def is_blank(self) -> bool:
        return self.node is None and bool(np.isnan(self.values).all())


def random_names(problem: Problem) -> Catalogue:
    return Catalogue.of((node.program for node in problem.nodes), lambda program: program.randoms)


def from_arrays(problem: Problem, series: Mapping[str, Any]) -> list[Scenario]:
    """Each random value is (paths, stages, *shape), or (stages, *shape) for one path. "node" holds the labels."""
    catalogue, values = random_names(problem), dict(series)
    labels = values.pop(NODE) if NODE in values and NODE not in catalogue else None
    table = catalogue.gather(values, "random value", axes=1)[0]
    nodes: list[list[Any]] = [[None] * table.shape[1]] * len(table) if labels is None else _label_rows(problem, labels)
    shape = len(nodes), max(map(len, nodes), default=0)
    if not values:
        table = np.full((*shape, len(catalogue.columns)), np.nan)
    if 0 in shape:
        raise InputError("The series are empty.")
    if any(len(row) != table.shape[1] for row in nodes) or len(table) != len(nodes):
        raise InputError(f'"{NODE}" must have the (paths, stages) of the values, {table.shape[:2]}, not {shape}.')
    return scenarios(
        problem,
        (
            [Observation(f"Path {path}, stage {stage}", *given) for stage, given in enumerate(zip(*rows))]
            for path, rows in enumerate(zip(nodes, table))
        ),
    )


def scenarios(problem: Problem, series: Iterable[Sequence[Observation]]) -> list[Scenario]:
    tracer = _Tracer(problem)
    traced = [tracer.trace(observations) for observations in series]
    if short := sum(not problem.is_last(scenario[-1][0]) for scenario in traced):
        warnings.warn(
            f"{short:,} of {len(traced):,} series end before the model does. Their totals leave out the later stages.",
            JaxmspWarning,
            stacklevel=2,
        )
    return traced


def _label_rows(problem: Problem, labels: Any) -> list[list[object]]:
    """A label may itself be a tuple, so what tells one path from several is whether the first entry is a label."""
    try:
        rows = list(labels)
        return [rows] if rows and _number(problem, rows[0]) is not None else [list(row) for row in rows]
    except TypeError:
        raise InputError(f'"{NODE}" must list labels of nodes for each path, not {labels!r:.80}.') from None


def _number(problem: Problem, label: Any) -> int | None:
    try:
        return problem.numbers.get(label)
    except TypeError:  # a list or an array
        return None


class _Tracer:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._catalogue = problem, random_names(problem)
        self._names = list(self._catalogue.columns)
        self._needs: dict[int, tuple[Ints, Floats]] = {}  # a node's columns, and their certain values

    def trace(self, observations: Sequence[Observation]) -> Scenario:
        """Blank stages at the end are followed as long as they need no value."""
        given = max((stage + 1 for stage, seen in enumerate(observations) if not seen.is_blank), default=1)
        steps, successors = [], self._problem.first
        for stage, seen in enumerate(observations):
            try:
                node = self._node(seen, successors)
                steps.append((node, self._outcome(seen, node)))
            except InputError as error:
                if stage >= given:
                    break
                raise InputError(f"{seen.place}: {error}") from None
            successors = self._problem.nodes[node].successors
        return tuple(steps)

    def _node(self, seen: Observation, successors: Mapping[int, float]) -> int:
        possible = [number for number, weight in successors.items() if weight > 0]
        if not possible:
            raise InputError("the model has ended before this stage. Tell several series apart as paths.")
        if seen.node is None and len(possible) == 1:
            return possible[0]
        number = _number(self._problem, seen.node)
        if number is not None and number in successors:
            return number
        choices = listing([f'"{self._problem.nodes[number].name}"' for number in possible], 5)
        if seen.node is None:
            raise InputError(f'the node can be {choices}. Say which under "{NODE}".')
        raise InputError(f'the node here can be {choices}, but not "{seen.node}".')

    def _outcome(self, seen: Observation, number: int) -> Floats:
        node = self._problem.nodes[number]
        if number not in self._needs:
            self._needs[number] = self._catalogue.columns_of(node.program.randoms), certain_values(node.noise)
        columns, certain = self._needs[number]
        stray = ~np.isnan(seen.values)
        stray[columns] = False
        if stray.any():  # most likely the series is out of step with the stages
            name = self._names[stray.argmax()]
            raise InputError(f'node {node.name} has no random value "{name}". Leave it blank (NaN) at this stage.')
        outcome = np.where(np.isnan(seen.values[columns]), certain, seen.values[columns])
        if np.isnan(outcome).any():
            name = node.program.randoms[np.isnan(outcome).argmax()]
            raise InputError(f'node {node.name} needs a number for the random value "{name}".')
        return outcome
