"""Sweeps at the states that a crowd of paths has reached. The crowd goes one lap further for each sweep."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmsp.model.program import Floats, Ints
from jaxmsp.passes.sweeps import Sweeps, width_of
from jaxmsp.passes.trial_points import TrialPoints

WIDEST = 256  # states of a layer in one sweep
SCOUTS = 0.25  # the share of a sweep's states that lie anywhere in the box, since a lift needs a rise everywhere
LAST_ANCHOR = 16  # the lap, where slopes are wanted: a new anchor costs the cuts their detail, and gains only height


class Walkers(NamedTuple):
    """Paths that stand at nodes, with their outgoing states."""

    nodes: Ints
    states: Floats
    weights: Floats  # by how much each counts in the cost


class Crowd:
    excess = np.inf  # of the policy's cost over its cuts: a sample proves no limit

    def __init__(self, sweeps: Sweeps, rng: np.random.Generator, wanted: Mapping[int, Floats] | None = None) -> None:
        """`wanted` holds states of some nodes at which every sweep cuts, and from which paths start too."""
        self._sweeps, self._passes, self._rng, self.wanted = sweeps, sweeps.passes, rng, wanted or {}
        self._layer_of = np.full(self._passes.cases.root, -1)
        for index, layer in enumerate(sweeps.layers):
            self._layer_of[layer] = index
        self._waiting: list[list[Walkers]] = [[] for _ in sweeps.layers]
        self._visited: dict[int, Walkers] = {}  # by layer
        self._has_cycle = any(len(section.seam) for section in sweeps.sections)
        self._laps = self._anchored_at = 0

    def lap(self) -> None:
        """Move the crowd on, and cut where it has been."""
        sweeps, self._laps = self._sweeps, self._laps + 1
        width = width_of(self._laps, WIDEST)
        self.walk(width)
        # An old anchor spreads the error of its shape over many laps, and a young one has a better shape.
        is_creeping = self._has_cycle and sweeps.is_creeping
        is_due = self._laps >= 2 * self._anchored_at and not (self.wanted and self._laps > LAST_ANCHOR)
        afresh = is_creeping and sweeps.is_boxed and is_due
        if afresh:
            self._anchored_at = self._laps
        sweeps.sweep(lambda layer: self._points(layer, width, is_creeping), afresh)

    def walk(self, width: int) -> None:
        """Start `width` new paths, and take them and the earlier ones through every layer once.

        A layer lets `width` of its paths go on, drawn by their weights. So the crowd is a sample of where the policy
        spends its discounted time.
        """
        root = self._passes.root.only(np.zeros(width, int))
        self._step(Walkers(root.nodes, root.states, np.full(width, 1 / width)))
        for index in reversed(range(len(self._waiting))):
            arrived, self._waiting[index] = self._waiting[index], []
            for node in self._sweeps.layers[index].tolist():
                if (states := self.wanted.get(node)) is not None:
                    weight = 1 / (len(states) * len(self._sweeps.layers[index]))
                    arrived.append(Walkers(np.full(len(states), node), states, np.full(len(states), weight)))
            if arrived:
                self._visited[index] = self._drawn(Walkers(*map(np.concatenate, zip(*arrived))), width)
                self._step(self._visited[index])

    def usual_state(self, layer: Ints) -> Floats:
        """The mean of the layer's outgoing states in the last walk."""
        return self._states_of(layer).mean(axis=0)

    def _states_of(self, layer: Ints) -> Floats:
        """A layer that no path has reached borrows the initial state if that fits, and otherwise takes its least."""
        if (walkers := self._visited.get(int(self._layer_of[layer[0]]))) is not None:
            return walkers.states
        problem, box = self._passes.stages.problem, self._sweeps.box(layer[0])
        fits = problem.nodes[layer[0]].program.states == problem.nodes[problem.first_nodes[0]].program.incoming
        return np.clip(problem.initial if fits else 0.0, *box)[None]

    def _points(self, layer: Ints, width: int, is_creeping: bool) -> Floats:
        """While new cuts bury the old ones, the states of those are cut again, so that their detail is not lost."""
        lower, upper = self._sweeps.box(layer[0])
        points = [self._states_of(layer), *(self.wanted[node] for node in layer.tolist() if node in self.wanted)]
        if is_creeping:
            costs_to_go = self._passes.stages.costs_to_go
            earlier = np.unique(np.vstack([costs_to_go[node].points.array for node in layer.tolist()]), axis=0)
            points.append(self._rng.permutation(earlier)[:width])
        if is_creeping and self._sweeps.is_boxed:
            scouts = int(SCOUTS * width)
            shares = np.clip(self._rng.uniform(-0.5, 1.5, (scouts, len(lower))), 0, 1)  # half of them are at a limit
            points.append(lower + shares * (upper - lower))
        return np.unique(np.vstack(points), axis=0)

    def _drawn(self, walkers: Walkers, count: int) -> Walkers:
        sums = np.cumsum(walkers.weights)
        chosen = np.searchsorted(sums, (np.arange(count) + self._rng.random()) / count * sums[-1])
        return Walkers(walkers.nodes[chosen], walkers.states[chosen], np.full(count, sums[-1] / count))

    def _step(self, walkers: Walkers) -> None:
        choices = self._passes.cases.choices
        taken = choices.at(walkers.nodes, self._rng.random(len(walkers.nodes)))
        weights = walkers.weights * choices.mass[walkers.nodes]
        for lanes, onward in self._passes.decide(taken, walkers.states).onward:
            layers = self._layer_of[onward.nodes]
            for index in np.unique(layers).tolist():
                own: TrialPoints = onward.only(layers == index)
                self._waiting[index].append(Walkers(own.nodes, own.states, weights[lanes][layers == index]))
