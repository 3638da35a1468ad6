"""One round of one simulated path, by series and step."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.formats.linopy.series import SUM, Register, Series
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.model.timeline import TIMELESS


class Trace:
    """Every series comes with a value for each step. One without time has the same at all."""

    def __init__(self, simulation: Any, path: int, repetition: int) -> None:
        if not hasattr(simulation, "duals") or not hasattr(simulation, "totals"):
            raise InputError(f"The result of policy.simulate is needed, not {simulation!r:.80}.")
        _check_number("path", path, len(simulation.totals))
        self._simulation, self._path = simulation, path
        self._problem: Problem = simulation._problem
        if self._problem.timeline is None:
            raise InputError("The simulation holds no variable or constraint of this model.")
        self._timeline = self._problem.timeline
        self._nodes: Ints = simulation._record.nodes[path]
        rounds = self._timeline.rounds(self._nodes)
        _check_number("repetition", repetition, len(rounds))
        self._places = rounds[repetition]  # of each stage on the path
        self._reached = self._places[self._places >= 0]
        self._lead = [0] if self._timeline.stages[self._nodes[0]] == TIMELESS else []
        self.other_model = simulation._other_model  # that the policy ran on, if not its own

    @property
    def total(self) -> float:
        """Of the whole path."""
        return float(self._simulation.totals[self._path])

    @property
    def stage_costs(self) -> Floats:
        """Of the round, undiscounted."""
        return self._simulation.costs[self._path, self._reached]

    @property
    def is_whole(self) -> bool:
        """Whether the round has a decision at every stage."""
        return bool((self._places >= 0).all() and np.isfinite(self.stage_costs).all())

    @property
    def is_of_trained_model(self) -> bool:
        return self.other_model is None

    def values(self, register: Register) -> dict[Series, Floats]:
        """What has no time has the value with which it enters the round."""
        before = [place - 1 for place in self._reached[:1].tolist() if place > 0]
        return self._read(self._simulation, register, [*before, *self._lead, *self._reached])

    def duals(self, register: Register) -> dict[Series, Floats]:
        """A limit on a sum over stages has the price at which the first of them sees it.

        Its own row stands in the last, and has no price there if the earlier stages have saved enough on this path.
        """
        recorded, places = self._simulation.duals, [*self._lead, *self._reached]
        found = self._read(recorded, register, places)
        rows = set[str]().union(*(self._problem.nodes[number].program.constraints for number in self._nodes[places]))
        for series, name in zip(register.series, register.names):
            if series in found and name + SUM in rows:
                found[series] = np.full(register.steps, self._first(recorded, name + SUM, places))
        return found

    def matches(self, problem: Problem) -> Bools:
        """Whether each stage had the data of each of the problem's models, as (models, stages).

        Random values that the simulation did not keep match none.
        """
        matches = np.zeros((len(problem.validation), len(self._places)), bool)
        if [node.name for node in problem.nodes] != [node.name for node in self._problem.nodes]:
            return matches
        for stage in np.flatnonzero(self._places >= 0).tolist():
            place = self._places[stage]
            node = problem.nodes[self._nodes[place]]
            if node.program.randoms != self._problem.nodes[self._nodes[place]].program.randoms:
                continue
            columns = self._simulation._catalogue.columns_of(node.program.randoms)
            seen = np.append(self._simulation._record.values.rows(np.array([self._path]), np.array([place])), np.nan)
            for model, scenario in enumerate(problem.validation):
                number, outcome = scenario[stage - len(self._places)]
                matches[model, stage] = number == self._nodes[place] and np.array_equal(seen[columns], outcome)
        return matches

    def model_of(self, problem: Problem) -> int | None:
        """The first of the problem's models that the path follows from the start to the end, if there is one."""
        follows = self.matches(problem).all(axis=1)
        return int(follows.argmax()) if follows.any() and self.is_whole and self._nodes[0] in problem.first else None

    def _read(self, recorded: Mapping[str, Floats], register: Register, places: list[int]) -> dict[Series, Floats]:
        """A series without time is read at the first of `places` that has it."""
        found = {}
        for series, name in zip(register.series, register.names):
            if series.timed and self._timeline.is_in(recorded, name):
                found[series] = self._timeline.along(recorded, name, np.array([self._path]), self._places[None])[0]
            elif name in recorded:
                found[series] = np.full(register.steps, self._first(recorded, name, places))
        return found

    def _first(self, recorded: Mapping[str, Floats], name: str, places: list[int]) -> float:
        values = recorded[name][self._path, places] if name in recorded else np.empty(0)
        return float(next(iter(values[~np.isnan(values)]), np.nan))


def _check_number(name: str, number: int, count: int) -> None:
    if not isinstance(number, Integral) or not 0 <= number < count:
        raise InputError(f"{name} must be a whole number from 0 to {count - 1}, not {number!r:.80}.")
