"""`from_linopy`, and the way back from a simulation to linopy's arrays."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning, check_counts
from jaxmsp.formats.linopy.assembly import Horizon
from jaxmsp.formats.linopy.ensemble import Ensemble
from jaxmsp.formats.linopy.extraction import Extract, extract, time_index
from jaxmsp.formats.linopy.series import Register, Series
from jaxmsp.formats.linopy.trace import Trace
from jaxmsp.formats.linopy.uncut import Optimum, uncut_optimum
from jaxmsp.model.builder import Model
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats
from jaxmsp_kernels.core.tolerances import FINE_ROUNDING

DUAL = "dual:"
NEARLY_OPTIMAL = 0.02  # of a path's turnover; the optimum's duals say nothing of a path that is further from it


def from_linopy(models: Any, dimension: str, per_stage: int, *, probabilities: Any = None) -> StagedModel:
    """Cut linopy models into stages along one dimension. It needs the `pypsa` extra, or linopy alone.

    A variable that a later stage uses becomes a state. Variables without the dimension are decided first.

    Args:
        models: One `linopy.Model`, or several that differ only in their data along the dimension. Every stage draws
            one of them anew.
        dimension: The name of the time dimension.
        per_stage: How many of its steps make a stage. The last stage may be shorter.
        probabilities: Of the models, in their order or by their keys. By default they are equally likely.

    Returns:
        The model, for `solve`. Its `tables` turns a simulated path into tables with linopy's names.

    Raises:
        InputError: The models do not match, or something in them cannot be staged. The message names it.
    """
    given, models = models, listed(models, "linopy", "Model")
    check_counts(per_stage=(per_stage, 1))
    weights = probabilities_of(given, len(models), probabilities)
    for number, other in enumerate(models[1:], 1):
        _check_alike(models[0], other, number, dimension)
    steps, sense = time_index(models[0], dimension), models[0].objective.sense
    lp = ensemble_of(models, dimension)
    horizon = Horizon(steps, min(int(per_stage), len(steps)), weights, sense, "linopy")
    return StagedModel(horizon.drawn(lp), lp, weights)


class StagedModel(Model):
    """A model that was cut along time, and remembers the arrays that its names came from."""

    def __init__(self, problem: Problem, lp: Ensemble, probabilities: Floats) -> None:
        """`lp` is the ensemble before it was cut."""
        self.problem, self._variables, self._constraints = problem, lp.variables, lp.constraints
        draws_anew = any(node.noise.count > 1 for node in problem.nodes)
        self._uncut = None if draws_anew or problem.cycles or problem.has_integers else lp
        self._probabilities = probabilities

    def tables(self, simulation: Any, path: int = 0, repetition: int = 0) -> dict[str, Any]:
        """One simulated path as pandas objects.

        Args:
            simulation: What this model's policy returned from `simulate`.
            path: The number of the path.
            repetition: Which round of the path, from 0, if the model repeats.

        Returns:
            Each variable by its name, and each constraint's duals by "dual:" and its name. Time is the index, with the
            labels of the first model, and the other dimensions are the columns. An array with one dimension is a
            Series, and a scalar is a number. What the simulation did not keep is left out. With one model, the duals
            are those of the uncut LP, which the first call solves.

        Raises:
            InputError: The simulation has no such path, or is not one of this model.
        """
        trace = Trace(simulation, path, repetition)
        values, duals = trace.values(self._variables), trace.duals(self._constraints)
        if not values and not duals:
            raise InputError("The simulation holds no variable or constraint of this model.")
        if duals and (uncut := self._uncut_duals(trace)):
            duals = {series: uncut[series] for series in duals if series in uncut}
        return self._tables(values) | {DUAL + name: table for name, table in self._tables(duals).items()}

    def _tables(self, found: Mapping[Series, Floats]) -> dict[str, Any]:
        groups: dict[str, dict[Series, Floats]] = defaultdict(dict)
        for series, values in found.items():
            groups[series.group][series] = values
        return {group: self._table(members) for group, members in groups.items()}

    def _table(self, members: dict[Series, Floats]) -> Any:
        import pandas as pd

        assert self.problem.timeline is not None
        first, values, steps = next(iter(members)), np.array(list(members.values())), self.problem.timeline.steps
        if not first.labels:
            return pd.Series(values[0], steps) if first.timed else float(values[0, 0])
        labels = pd.Index([series.labels if len(series.labels) > 1 else series.labels[0] for series in members])
        return pd.DataFrame(values.T, steps, labels) if first.timed else pd.Series(values[:, 0], labels)

    def _uncut_duals(self, trace: Trace) -> dict[Series, Floats] | None:
        """None unless the path is one of an optimal policy that knew all its data in advance."""
        lp, model = self._uncut, trace.model_of(self.problem)
        if lp is None or model is None or not trace.is_of_trained_model:
            return None
        optimum = self._optimum
        if optimum is None or abs(trace.total - optimum.totals[model]) > NEARLY_OPTIMAL * optimum.turnovers[model]:
            cause = "could not be solved" if optimum is None else f"has the total {optimum.totals[model]:,.6g}"
            warnings.warn(
                f"The path's total is {trace.total:,.6g}, but the uncut LP {cause}. So the duals are those of each "
                "stage with its cuts, and need not fit together.",
                JaxmspWarning,
                stacklevel=3,
            )
            return None
        register = self._constraints
        table = np.full((len(register.series), register.steps), np.nan)
        table.flat[lp.rows] = optimum.duals[model]
        return {register.series[number]: table[number] for number in np.unique(lp.rows // register.steps).tolist()}

    @cached_property
    def _optimum(self) -> Optimum | None:
        assert self._uncut is not None
        return uncut_optimum(self._uncut, self._probabilities, self.problem.sign)


def ensemble_of(models: Iterable[Any], dimension: str) -> Ensemble:
    """`models` is read once, so a generator need not hold more than one of them."""
    extracts: list[Extract] = []
    for model in models:
        if not extracts:
            steps = len(time_index(model, dimension))
            variables, constraints = Register(steps), Register(steps)
        extracts.append(_sharing(extract(model, dimension, variables, constraints), extracts))
    return Ensemble.of(extracts, variables, constraints)


def probabilities_of(models: Any, count: int, given: Any) -> Floats:
    """Probabilities by key are matched to the keys of the models, if those have any."""
    if given is None:
        return np.full(count, 1 / count)
    if hasattr(given, "keys") and isinstance(models, Mapping):
        if set(given.keys()) != set(models):
            raise InputError(f"probabilities has the keys {list(given.keys())!r:.80}, not {list(models)!r:.80}.")
        given = [given[key] for key in models]
    try:
        weights = np.array(given, float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != (count,) or not (weights > 0).all():
        raise InputError(f"probabilities must list {count} number(s) above 0, one for each model, not {given!r:.80}.")
    if abs(weights.sum() - 1) > FINE_ROUNDING:
        raise InputError(f"probabilities must sum to 1, not {weights.sum():g}.")
    return weights / weights.sum()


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
