"""`from_linopy`, and the way back from a simulation to linopy's arrays."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from importlib import import_module
from numbers import Integral
from typing import Any

import numpy as np

from jaxmsp.errors import InputError, check_counts
from jaxmsp.formats.linopy.assembly import CAPACITIES, assemble
from jaxmsp.formats.linopy.ensemble import Ensemble
from jaxmsp.formats.linopy.extraction import Extract, extract, time_index
from jaxmsp.formats.linopy.series import Register, Series
from jaxmsp.model.builder import Model
from jaxmsp.model.program import Floats

DUAL = "dual:"


def from_linopy(models: Any, dimension: str, per_stage: int) -> StagedModel:
    """Cut linopy models into stages along one dimension. It needs the `pypsa` extra, or linopy alone.

    A variable that a later stage uses becomes a state. Variables without the dimension are decided first.

    Args:
        models: One `linopy.Model`, or several that differ only in their data along the dimension. Each gives every
            stage one equally likely outcome.
        dimension: The name of the time dimension.
        per_stage: How many of its steps make a stage. The last stage may be shorter.

    Returns:
        The model, for `solve`. Its `tables` turns a simulated path into tables with linopy's names.

    Raises:
        InputError: The models do not match, or something in them cannot be staged. The message names it.
    """
    models = listed(models, "linopy", "Model")
    check_counts(per_stage=(per_stage, 1))
    for number, other in enumerate(models[1:], 1):
        _check_alike(models[0], other, number, dimension)
    return StagedModel(models, dimension, per_stage, "linopy")


class StagedModel(Model):
    """A model that was cut along time, and remembers the arrays that its names came from."""

    def __init__(self, models: Iterable[Any], dimension: str, per_stage: int, name: str) -> None:
        """`models` is read once, so a generator need not hold more than one of them."""
        extracts: list[Extract] = []
        for model in models:
            if not extracts:
                self._time, sense = time_index(model, dimension), model.objective.sense
                self._variables, self._constraints = Register(len(self._time)), Register(len(self._time))
            extracts.append(_sharing(extract(model, dimension, self._variables, self._constraints), extracts))
        lp = Ensemble.of(extracts, self._variables, self._constraints)
        extracts.clear()
        self.problem = assemble(lp, min(int(per_stage), len(self._time)), sense, name)

    def tables(self, simulation: Any, path: int = 0) -> dict[str, Any]:
        """One simulated path as pandas objects.

        Args:
            simulation: What this model's policy returned from `simulate`.
            path: The number of the path.

        Returns:
            Each variable by its name, and each constraint's duals by "dual:" and its name. Time is the index, with the
            labels of the first model, and the other dimensions are the columns. An array with one dimension is a
            Series, and a scalar is a number. What the simulation did not keep is left out.

        Raises:
            InputError: The simulation has no such path, or is not one of this model.
        """
        if not hasattr(simulation, "duals") or not hasattr(simulation, "totals"):
            raise InputError(f"tables needs the result of policy.simulate, not {simulation!r:.80}.")
        if not isinstance(path, Integral) or not 0 <= path < len(simulation.totals):
            raise InputError(f"path must be a whole number from 0 to {len(simulation.totals) - 1}, not {path!r:.80}.")
        values, duals = (
            self._tables(self._variables, simulation, path),
            self._tables(self._constraints, simulation.duals, path),
        )
        if not values and not duals:
            raise InputError("The simulation holds no variable or constraint of this model.")
        return values | {DUAL + name: table for name, table in duals.items()}

    def _tables(self, register: Register, recorded: Mapping[str, Floats], path: int) -> dict[str, Any]:
        groups: dict[str, dict[Series, Any]] = defaultdict(dict)
        for series, name in zip(register.numbers, register.names):
            if name in recorded:
                groups[series.group][series] = self._along_time(recorded[name][path], series.timed)
        return {group: self._table(members) for group, members in groups.items()}

    def _along_time(self, by_stage: Floats, timed: bool) -> Floats | float:
        if not timed:
            return float(next(iter(by_stage[~np.isnan(by_stage)]), np.nan))
        lead = int(self.problem.nodes[0].label == CAPACITIES)
        steps = by_stage[lead:].ravel()[: len(self._time)]
        return np.pad(steps, (0, len(self._time) - len(steps)), constant_values=np.nan)

    def _table(self, members: dict[Series, Any]) -> Any:
        import pandas as pd

        first, values = next(iter(members)), list(members.values())
        if not first.labels:
            return pd.Series(values[0], self._time) if first.timed else values[0]
        labels = pd.Index([series.labels if len(series.labels) > 1 else series.labels[0] for series in members])
        return pd.DataFrame(np.transpose(values), self._time, labels) if first.timed else pd.Series(values, labels)


def listed(given: Any, library: str, kind: str) -> list[Any]:
    """`given` as a list of instances of the library's class."""
    try:
        wanted = getattr(import_module(library), kind)
    except ImportError:
        raise InputError(
            f'This needs {library}. Install it, or jaxmsp with the pypsa extra: pip install ".[pypsa]".'
        ) from None
    if isinstance(given, Mapping):
        given = given.values()
    several = isinstance(given, Iterable) and not isinstance(given, wanted | str)
    items = list(given) if several else [given]
    for item in items or [items]:
        if not isinstance(item, wanted):
            raise InputError(f"A {library}.{kind} is needed, or a list of them, not {item!r:.80}.")
    return items


def _sharing(found: Extract, earlier: list[Extract]) -> Extract:
    """With the first model's arrays in place of equal ones, which are most."""
    if not earlier:
        return found
    arrays: list[Any] = [first if np.array_equal(first, own) else own for first, own in zip(earlier[0], found)]
    return Extract(*arrays)


def _check_alike(first: Any, other: Any, number: int, dimension: str) -> None:
    steps, other_steps = (len(time_index(model, dimension)) for model in (first, other))
    if steps != other_steps:
        raise InputError(f'Model {number} has {other_steps} steps of "{dimension}", but model 0 has {steps}.')
    if first.objective.sense != other.objective.sense:
        raise InputError(f"One of model 0 and model {number} minimises, and the other maximises.")
    for kind in ("variables", "constraints"):
        ours, theirs = (_outline(getattr(model, kind), dimension) for model in (first, other))
        for name in ours | theirs:
            if ours.get(name) != theirs.get(name):
                raise InputError(
                    f'"{name}" is missing from model 0 or model {number}, or has other coordinates there. '
                    "The models may differ only in their data."
                )


def _outline(arrays: Any, dimension: str) -> dict[str, list[tuple[str, set[Any]]]]:
    """For each array: its dimensions in order, with their labels except for time's."""
    outline = {}
    for name, array in arrays.items():
        labels = array.labels
        outline[name] = [(other, set(labels.get_index(other))) for other in labels.dims if other != dimension]
        outline[name] += [(dimension, set())] if dimension in labels.dims else []
    return outline
