"""The user's own series of random values, as paths through the graph."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning, listing
from jaxmsp.model.problem import Problem, Scenario
from jaxmsp.model.program import Floats, Ints
from jaxmsp.policy import fitted
from jaxmsp.policy.naming import Catalogue
from jaxmsp.policy.paths import certain_values
from jaxmsp_kernels.core.tolerances import FINE_ROUNDING, WEIGHT_ROUNDING

NODE = "node"


class Series(NamedTuple):
    scenarios: list[Scenario]
    labels: Sequence[object]  # of each path
    are_years: bool = False  # whether the paths were cut from a record, each labelled by the year in which it starts
    overlap: int = 1  # how many paths can share one step of that record


class Observation(NamedTuple):
    """One stage of a series."""

    place: str  # where the user gave it
    node: object  # a label or a name; None where the graph leaves no choice
    values: Floats  # in the columns of `random_names`; NaN where none is given

    @property
    def is_blank(self) -> bool:
        return self.node is None and bool(np.isnan(self.values).all())


def random_names(problem: Problem) -> Catalogue:
    """What a series can give: the random values, and the values of autoregressive processes."""
    of_processes = {
        node.program: tuple(element for each in fitted.autoregressions(node) for element in each.values)
        for node in problem.nodes
    }
    return Catalogue.of(of_processes, lambda program: program.randoms + of_processes[program])


def from_arrays(
    problem: Problem, series: Mapping[str, Any], stages: int | None = None, labels: Sequence[object] | None = None
) -> Series:
    """Each random value is (paths, stages, *shape), or (stages, *shape) for one path. "node" holds the labels."""
    catalogue, values = random_names(problem), dict(series)
    given_nodes = values.pop(NODE) if NODE in values and NODE not in catalogue else None
    indices = [value.index for value in values.values() if hasattr(value, "columns")]  # of DataFrames
    for each in fitted.autoregressions(problem.nodes[problem.first_nodes[0]]):
        if each.name in values and len(each.values) == 1:
            values[each.name] = _with_axis_of_sites(values[each.name])
    table, are_several = catalogue.gather(values, "random value", axes=1)
    unnamed: list[list[object]] = [[None] * table.shape[1]] * len(table)
    nodes = unnamed if given_nodes is None else _label_rows(problem, given_nodes)
    shape = len(nodes), max(map(len, nodes), default=0)
    if not values:
        table = np.full((*shape, len(catalogue.columns)), np.nan)
    if 0 in shape:
        raise InputError("The series are empty.")
    if any(len(row) != table.shape[1] for row in nodes) or len(table) != len(nodes):
        raise InputError(f'"{NODE}" must have the (paths, stages) of the values, {table.shape[:2]}, not {shape}.')
    if labels is None:
        labels = next((list(index) for index in indices if are_several and len(index) == len(table)), range(len(table)))
    observations = (
        [Observation(f"Path {path}, stage {stage}", *given) for stage, given in enumerate(zip(*rows))]
        for path, rows in zip(labels, zip(nodes, table))
    )
    return Series(scenarios(problem, observations, stages), labels)


def scenarios(problem: Problem, series: Iterable[Sequence[Observation]], stages: int | None = None) -> list[Scenario]:
    """A series is not short if it has the `stages` that the user asked for."""
    tracer = _Tracer(problem)
    traced = [tracer.trace(observations) for observations in series]
    if short := sum(not problem.is_last(path[-1][0]) and len(path) < (stages or np.inf) for path in traced):
        warnings.warn(
            f"{short:,} of {len(traced):,} series end before the model does. The later stages are not followed, and "
            "a simulation's totals leave them out.",
            JaxmspWarning,
            stacklevel=2,
        )
    for disagreement in tracer.disagreements[:1]:
        warnings.warn(disagreement, JaxmspWarning, stacklevel=2)
    return traced


def _with_axis_of_sites(value: Any) -> Any:
    """The values of a lone site need no axis for it."""
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        return value
    return array[..., None] if array.ndim == 1 or (array.ndim == 2 and array.shape[1] > 1) else array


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


class _Needs(NamedTuple):
    """What one node takes from an observation."""

    columns: Ints  # of its random values
    certain: Floats  # those of them that need not be given
    autoregressions: list[tuple[fitted.Autoregression, Ints, Ints]]  # each with the columns of its values and noise


class _Tracer:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._catalogue = problem, random_names(problem)
        self._names = list(self._catalogue.columns)
        self._needs: dict[int, _Needs] = {}
        chains = {name for node in problem.nodes for name in fitted.chains(node)}
        self._chains = {name: self._catalogue.columns_of(self._catalogue.elements(name)) for name in chains}
        first = problem.nodes[problem.first_nodes[0]]
        self._first_lags = {each.name: each.lags_in(first, problem.initial) for each in fitted.autoregressions(first)}
        self.disagreements: list[str] = []

    def trace(self, observations: Sequence[Observation]) -> Scenario:
        """Blank stages at the end are followed as long as they need no value."""
        given = max((stage + 1 for stage, seen in enumerate(observations) if not seen.is_blank), default=1)
        steps, successors, lags = [], self._problem.first, dict(self._first_lags)
        for stage, seen in enumerate(observations):
            try:
                node = self._node(seen, successors)
                steps.append((node, self._outcome(seen, node, lags)))
            except InputError as error:
                if stage >= given:
                    break
                raise InputError(f"{seen.place}: {error}") from None
            successors = self._successors(node) if seen.node is None else self._problem.nodes[node].successors
        return tuple(steps)

    def _node(self, seen: Observation, successors: Mapping[int, float]) -> int:
        possible = [number for number, weight in successors.items() if weight > 0]
        if not possible:
            raise InputError("the model has ended before this stage. Tell several series apart as paths.")
        if seen.node is None:
            of_chains = {name: seen.values[columns] for name, columns in self._chains.items()}
            known = {name: values for name, values in of_chains.items() if not np.isnan(values).any()}
            if (nearest := fitted.nearest(self._problem, successors, known)) is not None:
                return nearest
            if len(possible) == 1 or self._are_alike(possible):
                return possible[0]
        number = _number(self._problem, seen.node)
        if number is not None and number in successors:
            return number
        choices = listing([f'"{self._problem.nodes[number].name}"' for number in possible], 5)
        if seen.node is None:
            raise InputError(f'the node can be {choices}. Say which under "{NODE}".')
        raise InputError(f'the node here can be {choices}, but not "{seen.node}".')

    def _successors(self, number: int) -> Mapping[int, float]:
        """Of the node, or of any that it cannot be told from."""
        alike = [self._problem.nodes[member].successors for member in self._problem.list_of(number)]
        if len(alike) == 1:
            return alike[0]
        return {after: max(edges.get(after, 0.0) for edges in alike) for after in set().union(*alike)}

    def _are_alike(self, numbers: list[int]) -> bool:
        """Whether they are hidden in one list and have one discount, so that it does not matter which a path is at."""
        discounts = [sum(self._problem.nodes[number].successors.values()) for number in numbers]
        return set(numbers) <= set(self._problem.list_of(numbers[0])) and bool(np.ptp(discounts) <= WEIGHT_ROUNDING)

    def _outcome(self, seen: Observation, number: int, lags: dict[str, Floats]) -> Floats:
        """It moves the `lags` of each autoregressive process on by this stage."""
        node, needs, given = self._problem.nodes[number], self._needs_of(number), seen.values.copy()
        for each, values, noise in needs.autoregressions:
            wanted = np.where(np.isnan(given[noise]), given[values], np.nan)
            implied = each.process.noise_for(each.t, lags.setdefault(each.name, np.empty(0)), wanted)
            given[noise], given[values] = np.where(np.isnan(given[noise]), implied, given[noise]), np.nan
        outcome = np.where(np.isnan(given[needs.columns]), needs.certain, given[needs.columns])
        given[needs.columns] = np.nan
        if not np.isnan(given).all():  # most likely the series is out of step with the stages
            name = self._names[np.isnan(given).argmin()]
            raise InputError(f'node {node.name} has no random value "{name}". Leave it blank (NaN) at this stage.')
        if np.isnan(outcome).any():
            name = node.program.randoms[np.isnan(outcome).argmax()]
            value_of = {
                noise: value for each, *_ in needs.autoregressions for noise, value in zip(each.noise, each.values)
            }
            raise InputError(f'node {node.name} needs a number for the random value "{value_of.get(name, name)}".')
        given[needs.columns] = outcome
        for each, values, noise in needs.autoregressions:
            reached, lags[each.name] = each.process.step(each.t, lags[each.name], given[noise])
            if (np.abs(reached - seen.values[values]) > FINE_ROUNDING * np.abs([*reached, *given[noise]]).max()).any():
                self.disagreements.append(
                    f'{seen.place}: "{each.name}" is not what "{each.name}_noise" makes it. The policy follows the '
                    "noise. To follow the values, leave the noise out."
                )
        return outcome

    def _needs_of(self, number: int) -> _Needs:
        if number not in self._needs:
            node, columns = self._problem.nodes[number], self._catalogue.columns_of
            processes = [(each, columns(each.values), columns(each.noise)) for each in fitted.autoregressions(node)]
            self._needs[number] = _Needs(columns(node.program.randoms), certain_values(node.noise), processes)
        return self._needs[number]
