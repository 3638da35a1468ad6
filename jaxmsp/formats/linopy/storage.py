"""PyPSA's two kinds of storage, and how their levels go on when the snapshots come round."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

from jaxmsp.errors import InputError
from jaxmsp.formats.linopy.cycles import START
from jaxmsp.formats.linopy.series import Register, Series
from jaxmsp.model.problem import Problem


class Storage(NamedTuple):
    """A component, and the names of its attributes."""

    component: str
    level: str
    cyclic: str
    initial: str

    def series(self, name: str, suffix: str = "") -> Series:
        """The level of one store, or with a suffix a number without time that belongs to it."""
        return Series(f"{self.component}-{self.level}{suffix}", (name,), timed=not suffix)


STORAGE = (
    Storage("StorageUnit", "state_of_charge", "cyclic_state_of_charge", "state_of_charge_initial"),
    Storage("Store", "e", "e_cyclic", "e_initial"),
)


def with_store_names(problem: Problem, network: Any, variables: Register) -> Problem:
    """A store goes by the name of its level, such as "Store-e[cavern]", and by its own if no other has that."""
    timeline, stores = problem.timeline, {}
    assert timeline is not None
    members = [(kind, name) for kind in STORAGE for name in network.c[kind.component].static.index]
    uses = Counter(name for _, name in members)
    for kind, name in members:
        if (level := variables.name_of(kind.series(name))) is not None:
            states = [f"{level}[{timeline.per_stage - 1}]"] * timeline.stage_count
            if problem.cycles:
                states[-1] = variables.name_of(kind.series(name, START)) or states[-1]
            stores[level] = states
            if uses[name] == 1:
                stores[name] = states
    return replace(problem, timeline=replace(timeline, stores=stores))


def make_cyclic(network: Any, first_snapshot: Any) -> dict[Series, float]:
    """Change the network so that PyPSA links each store's first step to its last.

    Returns the level before the first step. It makes up for the standing loss, which an initial level is spared.
    """
    _check_repeatable(network)
    levels = {}
    for kind in STORAGE:
        static = network.c[kind.component].static
        for name, kept in first_retention(network, kind, first_snapshot).items():
            levels[kind.series(name)] = static.at[name, kind.initial] / kept if kept else 0.0
        static[kind.cyclic], static[kind.initial] = True, 0.0
    return levels


def first_retention(network: Any, kind: Storage, first_snapshot: Any) -> Any:
    """The share of each store's level that outlasts the first snapshot."""
    losses = network.get_switchable_as_dense(kind.component, "standing_loss").loc[first_snapshot]
    return (1 - losses) ** network.snapshot_weightings.stores[first_snapshot]


def _check_repeatable(network: Any) -> None:
    for component in ("Link", "Process"):
        if component in network.all_components:
            static = network.c[component].static
            is_delayed = static.filter(regex=r"^delay\d*$").gt(0).any(axis=1) & static["active"]
            if is_delayed.any():
                raise InputError(f'The {component} "{is_delayed.idxmax()}" has a delay, which repeat does not take.')
    carriers = network.c["Carrier"].static
    for name, limit in network.c["GlobalConstraint"].static.iterrows():
        if limit["type"] == "primary_energy":
            counted = carriers.index[carriers[limit["carrier_attribute"]] != 0]
        elif limit["type"] == "operational_limit":
            counted = [limit["carrier_attribute"]]
        else:
            continue
        for kind in STORAGE:
            static = network.c[kind.component].static
            is_counted = static["carrier"].isin(counted) & static["active"] & ~static[kind.cyclic]
            if is_counted.any():
                raise InputError(
                    f'The GlobalConstraint "{name}" counts what the {kind.component} "{is_counted.idxmax()}" has lost '
                    "since its initial level, which holds only in the first round. Count it at a generator, or leave "
                    "out repeat."
                )
