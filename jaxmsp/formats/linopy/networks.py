"""`from_pypsa`: PyPSA builds each network's own LP, which is then cut like any linopy model."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmsp.errors import InputError, check_counts
from jaxmsp.formats.linopy.models import DUAL, StagedModel, listed

CYCLIC = {
    "StorageUnit": ("cyclic_state_of_charge", "state_of_charge_initial", "state_of_charge_set"),
    "Store": ("e_cyclic", "e_initial", "e_min_pu"),
}
NO_INPUTS = ("SubNetwork", "Shape", "LineType", "TransformerType")  # components that no LP reads directly
NOT_IN_THE_LP = ("control",)  # it depends on the order in which generators were added
ONLY_SERIES = "The networks may differ only in time series."


def from_pypsa(networks: Any, snapshots_per_stage: int, **options: Any) -> NetworkModel:
    """Cut PyPSA networks into stages. It needs the `pypsa` extra. The networks stay as they are.

    Capacities are decided first. Storage levels, and whatever else a later stage uses, become states.

    Args:
        networks: One `pypsa.Network`, or several that differ only in time series, such as weather years. Each gives
            every stage one equally likely outcome.
        snapshots_per_stage: How many snapshots make a stage. The last stage may be shorter.
        options: For PyPSA's `create_model`, such as `transmission_losses` or `linearized_unit_commitment`.

    Returns:
        The model, for `solve`. Its `tables` turns a simulated path into tables by snapshot and component.

    Raises:
        InputError: The networks differ in more than time series, or a component cannot be staged, such as a cyclic
            store. The message names the component and the cause.
    """
    networks = listed(networks, "pypsa", "Network")
    check_counts(snapshots_per_stage=(snapshots_per_stage, 1))
    for number, network in enumerate(networks):
        _check_stageable(network, snapshots_per_stage)
        _check_no_gaps(network, number)
        _check_same_snapshots(networks[0], network, number)
    return NetworkModel(networks, snapshots_per_stage, options)


class NetworkModel(StagedModel):
    """A model of PyPSA networks."""

    def __init__(self, networks: list[Any], per_stage: int, options: dict[str, Any]) -> None:
        first = networks[0]
        super().__init__(_linopy_models(networks, options), "snapshot", per_stage, first.name or "network")
        weights = first.snapshot_weightings.objective
        if options.get("multi_investment_periods"):
            weights = weights.mul(first.investment_period_weightings.objective, level=0)
        if options.get("snapshots") is not None:
            weights = weights.loc[options["snapshots"]]
        self._weights, self._time = weights, weights.index

    def tables(self, simulation: Any, path: int = 0) -> dict[str, Any]:
        """One simulated path as pandas tables by snapshot and component.

        Args:
            simulation: What this model's policy returned from `simulate`.
            path: The number of the path.

        Returns:
            Each of PyPSA's variables by its name, such as "Generator-p" or "Store-e_nom", and each constraint's duals
            by "dual:" and its name. "Bus-marginal_price" holds the prices. "StorageUnit-mu_energy_balance" and
            "Store-mu_energy_balance" hold the value of a unit of stored energy. The snapshots are the first network's.

        Raises:
            InputError: The simulation has no such path, or is not one of this model.
        """
        import pandas as pd

        tables = super().tables(simulation, path)
        balances = [
            table for name, table in tables.items() if name.startswith(f"{DUAL}Bus") and "nodal_balance" in name
        ]
        if balances:
            tables["Bus-marginal_price"] = pd.concat(balances, axis=1).div(self._weights, axis=0)
        for component in CYCLIC:
            if (name := f"{DUAL}{component}-energy_balance") in tables:
                tables[f"{component}-mu_energy_balance"] = tables[name]
        return tables


def _linopy_models(networks: list[Any], options: dict[str, Any]) -> Iterator[Any]:
    inputs = []
    for number, network in enumerate(networks):
        # Building changes a network. The copy leaves out any earlier model, whose solver cannot be copied.
        own = copy.deepcopy(network, {id(getattr(network, "_model", None)): None})
        try:
            own.consistency_check(strict=["unknown_buses"])
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*include_objective_constant", FutureWarning)
                model = own.optimize.create_model(**({"consistency_check": False} | options))
        except (ValueError, TypeError, NotImplementedError) as error:
            raise InputError(f"PyPSA cannot build the model of network {number}: {error}") from error
        inputs.append(_fixed_inputs(own))  # only now, since building fills in blanks, as solving does
        _check_same_inputs(inputs[0], inputs[-1], number)
        yield model


def _check_stageable(network: Any, per_stage: int) -> None:
    if network.has_scenarios:
        raise InputError(
            "The network has PyPSA's own scenarios, each of which is known in full once the capacities are chosen. "
            "Pass a list with one network for each: [n.get_scenario(name) for name in n.scenarios]."
        )
    for component in network.components:
        if component.name in CYCLIC and per_stage < len(network.snapshots):
            flag, initial, final = CYCLIC[component.name]
            cause = f"is cyclic, which ties the first stage to the last. Set {flag}=False and give it {initial}"
            _refuse(component, flag, f"{cause}. Its {final} at the last snapshot can keep it from ending empty.")
        _refuse(component, "marginal_cost_quadratic", "has a quadratic cost, and only linear ones can be staged.")


def _refuse(component: Any, attribute: str, cause: str) -> None:
    """Raise if an active member of the component has the attribute set, at any time."""
    if attribute not in component.static:
        return
    is_set = component.static[attribute].astype(bool)
    if attribute in component.dynamic:
        series = component.dynamic[attribute]
        is_set[series.columns] = series.any()
    is_set &= component.static["active"]
    if is_set.any():
        raise InputError(f'The {component.name} "{is_set.idxmax()}" {cause}')


def _check_no_gaps(network: Any, number: int) -> None:
    """PyPSA would read a gap as no load, or as a generator without a limit. NaN may stay where it is the default."""
    for component in network.components:
        defaults = component.defaults
        for attribute in defaults.index[
            defaults.varying & defaults.status.str.startswith("Input") & defaults.default.notna()
        ]:
            series = component.dynamic[attribute]
            for step, column in np.argwhere(series.isna().to_numpy())[:1]:
                raise InputError(
                    f'The {component.name} "{series.columns[column]}" of network {number} has no {attribute} at '
                    f"{series.index[step]}. Fill the gap."
                )


def _check_same_snapshots(first: Any, other: Any, number: int) -> None:
    if len(first.snapshots) != len(other.snapshots):
        raise InputError(
            f"Network {number} has {len(other.snapshots)} snapshots, but network 0 has {len(first.snapshots)}. "
            "Give all the same number, for example by dropping 29 February."
        )
    if not np.array_equal(first.snapshot_weightings, other.snapshot_weightings):
        raise InputError(f"Network {number} has other snapshot weightings than network 0. {ONLY_SERIES}")


def _fixed_inputs(network: Any) -> dict[str, Any]:
    """For each kind of component, the table of those inputs that cannot be time series."""
    tables = {}
    for kind in sorted(set(network.all_components) - set(NO_INPUTS)):
        static, defaults = network.c[kind].static, network.c[kind].defaults
        fixed = defaults.index[defaults.status.str.startswith("Input") & ~defaults.varying]
        tables[kind] = static[fixed.intersection(static.columns)]
    return tables


def _check_same_inputs(first: dict[str, Any], other: dict[str, Any], number: int) -> None:
    for kind, ours in first.items():
        theirs = other[kind]
        if ours.equals(theirs):
            continue
        if len(odd := ours.index.symmetric_difference(theirs.index)):
            raise InputError(f'The {kind} "{odd[0]}" is in only one of network 0 and network {number}. {ONLY_SERIES}')
        for attribute in ours.columns.intersection(theirs.columns).difference(NOT_IN_THE_LP):
            left, right = ours[attribute], theirs[attribute].reindex(ours.index)
            if (is_other := (left != right) & (left.notna() | right.notna())).any():
                name = is_other.idxmax()
                raise InputError(
                    f'The {kind} "{name}" has {attribute} = {left[name]} in network 0, but {right[name]} in network '
                    f"{number}. {ONLY_SERIES}"
                )
