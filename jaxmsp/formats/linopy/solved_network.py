"""Putting a path into a PyPSA network, by the steps that PyPSA takes after its own solver."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.formats.linopy.extraction import MASKED, keys_of, time_index
from jaxmsp.formats.linopy.series import Register, Series
from jaxmsp.model.program import Floats, Ints

SNAPSHOT = "snapshot"


def copied(network: Any) -> Any:
    """Without any earlier model, whose solver cannot be copied."""
    return copy.deepcopy(network, {id(getattr(network, "_model", None)): None})


def create_model(network: Any, options: Mapping[str, Any]) -> Any:
    """PyPSA's own LP. Building it changes the network."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*include_objective_constant", FutureWarning)
        return network.optimize.create_model(**{"consistency_check": False, **options})


def spliced(networks: Sequence[Any], sources: Ints) -> Any:
    """A new network that has at each snapshot the inputs of the network that `sources` names for it."""
    used = np.unique(sources).tolist()
    if len(used) == 1:
        return copied(networks[used[0]])
    network = copied(networks[0])
    for component in network.components:
        defaults = component.defaults
        for attribute in defaults.index[defaults.varying & defaults.status.str.startswith("Input")]:
            own = network.get_switchable_as_dense(component.name, attribute)
            values = own.to_numpy(copy=True)
            for number in used:
                theirs = networks[number].get_switchable_as_dense(component.name, attribute)
                values[sources == number] = theirs[own.columns].to_numpy()[sources == number]
            is_changed = (own.ne(values) & ~(own.isna() & np.isnan(values))).any().to_numpy()
            for column in np.flatnonzero(is_changed):
                component.dynamic[attribute][own.columns[column]] = values[:, column]
    return network


def assign(network: Any, values: Mapping[Series, Floats], duals: Mapping[Series, Floats]) -> None:
    """Give the network's model this solution, and let PyPSA derive all its outputs. The model is dropped after that."""
    model = network.model
    steps, model.status = time_index(model, SNAPSHOT), "ok"
    for name, variable in model.variables.items():
        solution = _array(name, variable.labels, steps, values)
        if (solution.isnull() & (variable.labels != MASKED)).any():
            raise InputError(f'The simulation did not keep "{name}". Simulate without keep.')
        variable.solution = solution
    for name, rule in list(model.constraints.items()):
        dual = _array(name, rule.labels, steps, duals)
        if dual.notnull().any():
            rule.dual = dual
        else:
            model.remove_constraints(name)
    model.objective.set_value(float(model.objective.expression.solution))
    network.c["GlobalConstraint"].static["mu"] = np.nan  # so that a price that is not known does not read as 0
    network.optimize.assign_solution()
    network.optimize.assign_duals(assign_all_duals=True)
    network.optimize.post_processing()
    del network.model


def _array(name: str, labels: Any, steps: Any, found: Mapping[Series, Floats]) -> Any:
    """In the shape of linopy's `labels`, with NaN for what is masked or not found."""
    register, missing = Register(len(steps)), np.full(len(steps), np.nan)
    keys = keys_of(name, labels, SNAPSHOT, steps, register)
    table = np.array([found.get(series, missing) for series in register.series]).ravel()
    return labels.copy(data=np.where(labels.values == MASKED, np.nan, table[keys]))
