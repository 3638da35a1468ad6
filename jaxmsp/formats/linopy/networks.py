"""`from_pypsa`: PyPSA builds each network's own LP, which is then cut like any linopy model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from jaxmsp.errors import InputError, check_counts
from jaxmsp.formats.linopy import network_checks
from jaxmsp.formats.linopy.assembly import Horizon
from jaxmsp.formats.linopy.cycles import START
from jaxmsp.formats.linopy.ensemble import Ensemble
from jaxmsp.formats.linopy.models import DUAL, StagedModel, ensemble_of, listed, probabilities_of
from jaxmsp.formats.linopy.scenarios import with_cvar, with_shared_capacities
from jaxmsp.formats.linopy.series import Series
from jaxmsp.formats.linopy.solved_network import SNAPSHOT, assign, copied, create_model, spliced
from jaxmsp.formats.linopy.storage import STORAGE, first_retention, make_cyclic, with_store_names
from jaxmsp.formats.linopy.trace import Trace
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats, Ints


def from_pypsa(networks: Any, snapshots_per_stage: int, **options: Any) -> NetworkModel:
    """Cut PyPSA networks into stages. It needs the `pypsa` extra. The networks stay as they are.

    Capacities are decided first, and so is the level at which a cyclic store begins and ends. Storage levels, and
    whatever else a later stage uses, become states.

    Args:
        networks: One `pypsa.Network`, or several that differ only in time series, such as weather years. Every stage
            draws one of them anew. One network's own scenarios are drawn once, after the capacities, as in PyPSA.
        snapshots_per_stage: How many snapshots make a stage. The last stage may be shorter.
        options: `probabilities` gives those of the networks, in their order or by their keys; by default they are
            equally likely. With `repeat`, the snapshots come round for ever, and each round is discounted by this
            factor. Every store then starts at its initial level and goes on from round to round, and capital costs are
            paid in each. Other options go to PyPSA's `create_model`, such as `transmission_losses`.

    Returns:
        The model, for `solve`. Its `to_network` and `tables` turn a simulated path into PyPSA's terms.

    Raises:
        InputError: The networks differ in more than time series, or a component cannot be staged. The message names
            the component and the cause.
    """
    probabilities, repeat = options.pop("probabilities", None), options.pop("repeat", None)
    given, networks = networks, [copied(network) for network in listed(networks, "pypsa", "Network")]
    check_counts(snapshots_per_stage=(snapshots_per_stage, 1))
    if any(network.has_scenarios for network in networks):
        if len(networks) > 1 or probabilities is not None or repeat is not None:
            raise InputError(
                "A network with PyPSA's own scenarios comes alone, and takes neither probabilities nor repeat. To "
                "draw a scenario anew in each stage, pass [n.get_scenario(name) for name in n.scenarios] with "
                "probabilities=n.scenario_weightings.weight."
            )
        return _of_scenarios(networks[0], snapshots_per_stage, options)

    weights = probabilities_of(given, len(networks), probabilities)
    for number, network in enumerate(networks):
        network_checks.check_no_gaps(network, f"network {number}")
        network_checks.check_same_snapshots(networks[0], network, number)
    horizon = _horizon(networks[0], snapshots_per_stage, weights, options)
    if repeat is None:
        lp = ensemble_of(_alike_models(networks, options), SNAPSHOT)
        return NetworkModel(horizon.drawn(lp), lp, weights, networks, options)

    if not isinstance(repeat, Real) or not 0 < float(repeat) < 1:
        raise InputError(f"repeat is the discount factor of a round, above 0 and below 1, not {repeat!r:.80}.")
    if options.get("multi_investment_periods") or len(horizon.steps) < 2:
        raise InputError("repeat needs at least two snapshots, of one investment period.")
    cyclic = [copied(network) for network in networks]
    initial, *others = (make_cyclic(network, horizon.steps[0]) for network in cyclic)
    if any(other != initial for other in others):
        raise InputError(f"The stores' initial levels differ between the networks. {network_checks.ONLY_SERIES}")
    lp = ensemble_of(_alike_models(cyclic, options), SNAPSHOT)
    return NetworkModel(horizon.repeated(lp, float(repeat), initial), lp, weights, networks, options)


class NetworkModel(StagedModel):
    """A model of PyPSA networks, or of the scenarios of one."""

    def __init__(
        self, problem: Problem, lp: Ensemble, probabilities: Floats, networks: list[Any], options: Mapping[str, Any]
    ) -> None:
        super().__init__(with_store_names(problem, networks[0], lp.variables), lp, probabilities)
        self._networks, self._options = networks, options
        self._weights = _objective_weights(networks[0], options)

    def tables(self, simulation: Any, path: int = 0, repetition: int = 0) -> dict[str, Any]:
        """One simulated path as pandas tables by snapshot and component.

        Args:
            simulation: What this model's policy returned from `simulate`.
            path: The number of the path.
            repetition: Which round of the path, from 0, if the model repeats.

        Returns:
            Each of PyPSA's variables by its name, such as "Generator-p" or "Store-e_nom", and each constraint's duals
            by "dual:" and its name. "Bus-marginal_price" holds the prices. "StorageUnit-mu_energy_balance" and
            "Store-mu_energy_balance" hold the value of a unit of stored energy. The snapshots are the first network's.

        Raises:
            InputError: The simulation has no such path, or is not one of this model.
        """
        import pandas as pd

        tables = super().tables(simulation, path, repetition)
        balances = [
            table for name, table in tables.items() if name.startswith(f"{DUAL}Bus") and name.endswith("nodal_balance")
        ]
        if balances:
            tables["Bus-marginal_price"] = pd.concat(balances, axis=1).div(self._weights, axis=0)
        for kind in STORAGE:
            if (name := f"{DUAL}{kind.component}-energy_balance") in tables:
                tables[f"{kind.component}-mu_energy_balance"] = tables[name]
        return tables

    def to_network(self, simulation: Any, path: int = 0, repetition: int = 0) -> Any:
        """One simulated path as a new, solved `pypsa.Network`, for `statistics()` and PyPSA's plots.

        Args:
            simulation: What the policy returned from `simulate`, without `keep`. For a year that it has not seen, give
                `simulate` that year's `model=from_pypsa(...)`.
            path: The number of the path.
            repetition: Which round of the path, from 0, if the model repeats.

        Returns:
            A network with the time series that the path met in each stage, its capacities, dispatch and prices. A
            path that mixes networks has the first one's snapshots.

        Raises:
            InputError: The simulation is not one of this model, or the path lacks a stage or a variable.
        """
        trace = Trace(simulation, path, repetition)
        if isinstance(trace.other_model, NetworkModel) and trace.other_model is not self:
            return trace.other_model.to_network(simulation, path, repetition)
        if not trace.is_whole:
            raise InputError(f"Path {path} is infeasible or lacks a stage, so it does not fill a network.")
        network, values = spliced(self._networks, self._sources(trace)), trace.values(self._variables)
        if self.problem.cycles:
            self._start_round(network, values)
        create_model(network, self._options)
        if (constant := network.model.variables.data.get("objective_constant")) is not None:  # this network's own
            values[Series(constant.name, (), timed=False)] = np.full(len(self._weights), float(constant.lower))
        assign(network, values, self._uncut_duals(trace) or trace.duals(self._constraints))
        return network

    def _sources(self, trace: Trace) -> Ints:
        """For each snapshot, the network whose data the path met there. Of several, that which it met most often."""
        assert self.problem.timeline is not None
        matches, snapshots = trace.matches(self.problem), self._networks[0].snapshots
        if not matches.any(axis=0).all():
            raise InputError(
                f"At stage {matches.any(axis=0).argmin()} the path has the data of none of the networks. Simulate "
                'without keep, and for another year call policy.simulate("validation", model=from_pypsa(year, ...)).'
            )
        by_stage = (matches * matches.sum(axis=1, keepdims=True)).argmax(axis=0)
        sources, places = np.full(len(snapshots), by_stage[0]), snapshots.get_indexer(self._weights.index)
        sources[places] = by_stage.repeat(self.problem.timeline.per_stage)[: len(places)]
        return sources

    def _start_round(self, network: Any, values: Mapping[Series, Floats]) -> None:
        """Give each store what the round before has left to it."""
        first = network.snapshots[self._networks[0].snapshots.get_loc(self._weights.index[0])]
        for kind in STORAGE:
            static = network.c[kind.component].static
            for name, kept in first_retention(network, kind, first).items():
                if (start := kind.series(name, START)) in values:
                    static.loc[name, [kind.cyclic, kind.initial]] = False, kept * values[start][0]


def _of_scenarios(network: Any, per_stage: int, options: Mapping[str, Any]) -> NetworkModel:
    names, risk = network.scenarios.tolist(), network.risk_preference
    weights = network.scenario_weightings["weight"].to_numpy(float)
    if not (weights > 0).all():
        raise InputError(f'The scenario "{names[(weights > 0).argmin()]}" has no weight. Give it one, or remove it.')
    horizon = _horizon(network, per_stage, probabilities_of(None, len(names), weights), options)
    network._risk_preference = None  # a single scenario cannot have one
    scenarios, titles = [network.get_scenario(name) for name in names], [f'scenario "{name}"' for name in names]
    for scenario, title in zip(scenarios, titles):
        network_checks.check_no_gaps(scenario, title)
    lp = ensemble_of((_model(copied(n), title, options) for n, title in zip(scenarios, titles)), SNAPSHOT)
    lp = with_shared_capacities(lp, horizon.probabilities)
    if risk is not None and risk["omega"] > 0:
        if lp.squares.any():
            raise InputError("A risk preference does not go with quadratic costs, here or in PyPSA.")
        lp = with_cvar(lp, 1 - risk["alpha"], risk["omega"])
    return NetworkModel(horizon.branched(lp, names), lp, horizon.probabilities, scenarios, options)


def _horizon(network: Any, per_stage: int, probabilities: Floats, options: Mapping[str, Any]) -> Horizon:
    steps = _objective_weights(network, options).index
    return Horizon(steps, min(int(per_stage), len(steps)), probabilities, "min", network.name or "network")


def _objective_weights(network: Any, options: Mapping[str, Any]) -> Any:
    """Of the snapshots that are optimised."""
    weights = network.snapshot_weightings.objective
    try:
        if options.get("multi_investment_periods"):
            weights = weights.mul(network.investment_period_weightings.objective, level=0)
        return weights if options.get("snapshots") is None else weights.loc[options["snapshots"]]
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(f"The options name snapshots or investment periods that the network lacks: {error}") from None


def _alike_models(networks: list[Any], options: Mapping[str, Any]) -> Iterator[Any]:
    inputs = []
    for number, network in enumerate(map(copied, networks)):
        model = _model(network, f"network {number}", options)
        inputs.append(network_checks.fixed_inputs(network))  # only now, since building fills in blanks
        network_checks.check_same_inputs(inputs[0], inputs[-1], number)
        yield model


def _model(network: Any, title: str, options: Mapping[str, Any]) -> Any:
    try:
        network.consistency_check(strict=["unknown_buses"])
        return create_model(network, options)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"PyPSA cannot build the model of {title}: {error}") from error
