"""From SCENARIOS data to a tree."""

from __future__ import annotations

import warnings
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from jaxmsp.errors import JaxmspWarning
from jaxmsp.formats.smps.entries import Core, Entry
from jaxmsp.formats.smps.layers import MOST_LINKS, MOST_VALUES, Finite, Layers, Vertex, check_size
from jaxmsp.formats.smps.lines import quoted
from jaxmsp.formats.smps.periods import Periods
from jaxmsp.formats.smps.randomness import Scenario
from jaxmsp.model.program import Floats


@dataclass(eq=False)
class _Branch:
    """One stage of all the scenarios that have not yet parted."""

    name: str
    parent: _Branch | None
    values: Floats  # of the stage's entries
    probability: float = 0.0


def scenario_layers(scenarios: list[Scenario], core: Core, periods: Periods) -> Layers:
    """The tree. An entry with the same value all through its stage is written to `core` and is not random."""
    tree = _Tree(scenarios, core, periods)
    for scenario in scenarios:
        tree.add(scenario)
    layers: Layers = [[Vertex()]]
    vertices: dict[_Branch | None, Vertex] = {None: layers[0][0]}
    for stage, places in enumerate(tree.places):
        branches = list(dict.fromkeys(path[stage] for path in tree.paths if path[stage].probability > 0))
        entries, values = _varying(list(places), np.array([branch.values for branch in branches]), core)
        groups = _siblings(branches, values) if stage == len(periods) - 1 else [[row] for row in range(len(branches))]
        layers.append([])
        for position, group in enumerate(groups):
            branch, masses = branches[group[0]], np.array([branches[row].probability for row in group])
            draws = (Finite(entries, values[group], masses / masses.sum()),) if entries else ()
            vertices[branch] = Vertex(branch.name if len(groups) > 1 else "", draws)
            layers[-1].append(vertices[branch])
            given = branch.parent.probability if branch.parent else 1.0
            vertices[branch.parent].successors[position] = float(masses.sum() / given)
    if len(layers[1]) > 1:
        message = f"{scenarios[0].line.file}: the scenarios differ in the first period, so the first decision does too."
        warnings.warn(message, JaxmspWarning, stacklevel=2)
    return layers


class _Tree:
    def __init__(self, scenarios: list[Scenario], core: Core, periods: Periods) -> None:
        self.core, self.periods = core, periods
        self.places: list[dict[Entry, int]] = [{} for _ in range(len(periods))]  # of each stage's entries
        for entry in dict.fromkeys(entry for scenario in scenarios for entry in scenario.values):
            places = self.places[periods.stage(entry)]
            places[entry] = len(places)
        check_size(len(scenarios) * len(periods), MOST_LINKS, "stages of scenarios", scenarios[0].line.file)
        self.origin = _core_path(self.places, core)  # ROOT, for a scenario that shares nothing with it
        self.trunk = _core_path(self.places, core)  # ROOT, as the first scenario leaves it
        self.paths: list[list[_Branch]] = []
        self.starts: dict[bytes, _Branch] = {}  # scenarios with equal first-stage data share that stage
        self.size = 0

    def add(self, scenario: Scenario) -> None:
        root = self.origin if scenario.stage == 0 else self.trunk
        inherited = root if scenario.parent is None else self.paths[scenario.parent]
        changes = self._changes(scenario, inherited)
        parting = scenario.stage if scenario.stage is not None else min(changes, default=len(self.periods) - 1)
        if scenario.stage is None and scenario.parent is None:
            parting = min(parting, 1)
        for stage in sorted(stage for stage in changes if stage < parting):
            if self.paths:
                raise self._too_early(scenario, next(iter(changes[stage])))
            self.trunk[stage].values = self._values(stage, self.trunk[stage], changes)
        path = inherited[:parting]
        for stage in range(parting, len(self.periods)):
            self.size += len(self.places[stage])
            check_size(self.size, MOST_VALUES, "random values", scenario.line.file)
            values = self._values(stage, inherited[stage], changes)
            branch = _Branch(scenario.line.fields[1], path[-1] if path else None, values)
            path.append(branch if path else self.starts.setdefault((values + 0.0).tobytes(), branch))
        if not self.paths:
            self._adopt_start(path[0])
        for branch in path:
            branch.probability += scenario.probability
        self.paths.append(path)

    def _adopt_start(self, start: _Branch) -> None:
        """Scenarios that leave ROOT after the first stage share the first scenario's."""
        self.trunk[0] = self.starts[(start.values + 0.0).tobytes()] = start
        for branch in self.trunk[1:2]:
            branch.parent = start

    def _changes(self, scenario: Scenario, inherited: list[_Branch]) -> dict[int, dict[Entry, float]]:
        """By stage, the values in which `scenario` differs from its parent."""
        changes: dict[int, dict[Entry, float]] = {}
        for entry, value in scenario.values.items():
            stage = self.periods.stage(entry)
            if inherited[stage].values[self.places[stage][entry]] != value:
                changes.setdefault(stage, {})[entry] = value
        return changes

    def _values(self, stage: int, inherited: _Branch, changes: dict[int, dict[Entry, float]]) -> Floats:
        values = inherited.values.copy()
        for entry, value in changes.get(stage, {}).items():
            values[self.places[stage][entry]] = value
        return values

    def _too_early(self, scenario: Scenario, entry: Entry) -> Exception:
        period = quoted(self.periods.names[self.periods.stage(entry)])
        return scenario.line.error(
            f"scenario {quoted(scenario.line.fields[1])} changes {self.core.label(entry)} in period {period}, "
            "which it still shares with its parent. Let it branch in that period, or remove the change."
        )


def _core_path(stages: list[dict[Entry, int]], core: Core) -> list[_Branch]:
    path: list[_Branch] = []
    for entries in stages:
        path.append(_Branch("ROOT", path[-1] if path else None, np.array([core.value(entry) for entry in entries])))
    return path


def _varying(entries: list[Entry], values: Floats, core: Core) -> tuple[tuple[Entry, ...], Floats]:
    """The entries and columns of `values` (branches, entries) that differ between branches. `core` gets the rest."""
    varies = (values != values[:1]).any(axis=0)
    core.values |= {entry: value for entry, value, random in zip(entries, values[0].tolist(), varies) if not random}
    return tuple(entry for entry, random in zip(entries, varies) if random), values[:, varies]


def _siblings(leaves: list[_Branch], values: Floats) -> list[list[int]]:
    """The leaves that can be outcomes of one node: they have one parent, and the same values are infinite."""
    groups: dict[tuple[_Branch | None, bytes], list[int]] = defaultdict(list)
    for row, (leaf, infinite) in enumerate(zip(leaves, np.isinf(values))):
        groups[leaf.parent, infinite.tobytes()].append(row)
    return list(groups.values())
