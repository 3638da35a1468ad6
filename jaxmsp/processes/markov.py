"""A Markov chain fitted to sample paths, for prices and whatever else multiplies a decision."""

from __future__ import annotations

import warnings
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from jaxmsp.errors import InputError, check_counts
from jaxmsp.model.distributions import Discrete
from jaxmsp.model.expression import Expression
from jaxmsp.model.graphs import Graph
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.stage import Stage
from jaxmsp.processes.paths import Paths, read_paths

GAP = -1  # the node of a step without a value
ROUNDS = 40  # of Lloyd's algorithm


class _Layer(NamedTuple):
    """The nodes of one stage."""

    centres: Floats  # (nodes, values), in ascending order of the first value
    anchors: Floats  # likewise; a point belongs to the nearest. They are the centres once k-means has converged
    scale: Floats  # (values,): distances are in standard deviations, so that units do not matter

    @staticmethod
    def of(points: Floats, states: int, rng: np.random.Generator) -> _Layer:
        """By k-means. Each node is the mean of its points, so the stage keeps its mean."""
        scale = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
        distinct = np.unique(points, axis=0)
        if len(distinct) <= states:
            return _Layer(distinct, distinct, scale)
        with warnings.catch_warnings(action="ignore"):  # of an empty cluster, which is dropped
            _, members = kmeans2((points - points.mean(axis=0)) / scale, states, ROUNDS, minit="++", rng=rng)
        anchors = _means(points, members)
        members = _Layer(anchors, anchors, scale).nearest(points)
        centres, order = np.unique(_means(points, members), axis=0, return_index=True)
        return _Layer(centres, anchors[np.unique(members)][order], scale)

    def nearest(self, points: Floats) -> Ints:
        nodes, is_known = np.full(len(points), GAP), ~np.isnan(points).any(axis=1)
        if is_known.any():
            origin = self.anchors[0]
            nodes[is_known] = vq((points[is_known] - origin) / self.scale, (self.anchors - origin) / self.scale)[0]
        return nodes


def _means(points: Floats, members: Ints) -> Floats:
    """Of each cluster that has points."""
    return np.array([points[members == cluster].mean(axis=0) for cluster in np.unique(members)])


class MarkovChain:
    """A lattice that stands in for a process: a few nodes for each stage, and the chances of moving between them.

    Make one with `MarkovChain.fit`.

    Attributes:
        graph: The graph for `Model`. Its labels are (stage, node), and a stage's nodes ascend in their first value.
    """

    def __init__(self, layers: list[_Layer], paths: Paths, cycle: int | None, discount: float) -> None:
        self._layers, self._is_scalar, self._cycle = layers, paths.is_scalar, cycle
        self.graph = self._counted(self._nodes(paths.values), discount)

    @staticmethod
    def fit(paths: Any, states: int, seed: int = 0, *, cycle: int | None = None, discount: float = 1.0) -> MarkovChain:
        """Cluster each stage's values into nodes, and count the moves between them.

        Args:
            paths: An array (count, stages) or (count, stages, values), a pandas object or a CSV file.
                docs/processes.md shows the layouts.
            states: The most nodes of a stage.
            seed: The seed of the clustering.
            cycle: The number of stages after which the chain repeats for ever. The paths must be longer than that.
            discount: The factor on each stage's cost against the one before. A cycle needs one below 1.

        Returns:
            The chain.

        Raises:
            InputError: The data cannot be read, or an argument is out of range. The message names the place.
        """
        check_counts(states=(states, 1), seed=(seed, 0), cycle=(1 if cycle is None else cycle, 1))
        if not isinstance(discount, Real) or not 0 < discount <= 1:
            raise InputError(f"The discount is a factor above 0 and at most 1, not {discount!r}.")
        if cycle is not None and discount == 1:
            raise InputError("A cyclic chain needs a discount below 1, or its total cost is not defined.")
        given = read_paths(paths, cycle)
        _, length, width = given.values.shape
        if cycle is not None and length <= cycle:
            raise InputError(
                f"The paths have {length} stages, so they never show how a cycle of {cycle} starts again. "
                "Give longer ones. Consecutive years can be joined into one path."
            )
        layers, stages = [], cycle or length
        for stage in range(stages):
            points = given.values[:, stage::stages].reshape(-1, width)
            points = points[~np.isnan(points).any(axis=1)]
            if not len(points):
                raise InputError(f"No path has a value at stage {stage}.")
            layers.append(_Layer.of(points, states, np.random.default_rng([seed, stage])))
        return MarkovChain(layers, given, cycle, float(discount))

    def value(self, label: tuple[int, int]) -> Any:
        """What a node stands for.

        Args:
            label: A node of `graph`, as `build` gets it.

        Returns:
            The mean of the node's share of the paths: a number, or an array if a step has several values.

        Raises:
            InputError: The graph has no such node.
        """
        if not isinstance(label, tuple) or label not in self.graph.edges:
            raise InputError(f"The chain has no node {label!r:.80}. Its labels are (stage, node), such as (0, 0).")
        centre = self._layers[label[0]].centres[label[1]]
        return float(centre[0]) if self._is_scalar else centre.copy()

    def nearest(self, paths: Any) -> list[list[tuple[int, int]]]:
        """Place paths of the real process on the lattice, to simulate a policy on them.

        Args:
            paths: In any form that `fit` takes, without gaps.

        Returns:
            The label of the nearest node at each step of each path, as `policy.simulate` takes them under "node".

        Raises:
            InputError: The paths have gaps, more stages than the chain, or another number of values.
        """
        values, width = read_paths(paths, self._cycle).values, len(self._layers[0].scale)
        if values.shape[2] != width:
            raise InputError(f"The paths have {values.shape[2]} value(s) at each step, but the chain has {width}.")
        if self._cycle is None and values.shape[1] > len(self._layers):
            raise InputError(f"The paths have {values.shape[1]} stages, but the chain has only {len(self._layers)}.")
        nodes = self._nodes(values)
        for path, stage in np.argwhere(nodes == GAP)[:1]:
            raise InputError(f"Path {path} has no value at stage {stage}.")
        return [[(stage % len(self._layers), node) for stage, node in enumerate(path)] for path in nodes.tolist()]

    def declare(self, stage: Stage, name: str, label: Any) -> Expression:
        """What `stage.process` does. The value is random in name only, so that a simulation can put in the real one."""
        return stage.random(name, Discrete([self.value(label)]))

    def __repr__(self) -> str:
        kind = "stage(s)" if self._cycle is None else "stage(s) in a cycle"
        return f"<MarkovChain: {len(self._layers)} {kind}, {len(self.graph.edges)} node(s)>"

    def _nodes(self, values: Floats) -> Ints:
        nodes, stages = np.empty(values.shape[:2], np.int64), len(self._layers)
        for stage, layer in enumerate(self._layers):
            points = values[:, stage::stages]
            nodes[:, stage::stages] = layer.nearest(points.reshape(-1, values.shape[2])).reshape(points.shape[:2])
        return nodes

    def _counted(self, nodes: Ints, discount: float) -> Graph:
        """Moves that no path made stay as edges of weight 0, since a fresh path may make them."""
        stages = len(self._layers)

        def chances(stage: int, arrivals: Ints, total: float) -> dict[tuple[int, int], float]:
            if (arrivals == GAP).all():  # nothing was seen, so the stage's own distribution stands in
                arrivals = nodes[:, stage::stages].ravel()
            counts = np.bincount(arrivals[arrivals != GAP], minlength=len(self._layers[stage].centres))
            return {(stage, node): total * share for node, share in enumerate((counts / counts.sum()).tolist())}

        edges: dict[tuple[int, int], dict[tuple[int, int], float]] = {}
        for stage, layer in enumerate(self._layers):
            sources, targets = nodes[:, :-1][:, stage::stages], nodes[:, 1:][:, stage::stages]
            is_last = self._cycle is None and stage == stages - 1
            for node in range(len(layer.centres)):
                edges[stage, node] = (
                    {} if is_last else chances((stage + 1) % stages, targets[sources == node], discount)
                )
        starts = nodes[:, 0] if len(nodes) > 1 else nodes[0, ::stages]  # one long path starts with every cycle
        return Graph(edges, chances(0, starts, 1.0))
