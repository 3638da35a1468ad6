"""A Markov chain fitted to sample paths, for prices and whatever else multiplies a decision."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Mapping
from copy import copy
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.cluster.vq import kmeans2, vq

from jaxmsp.errors import InputError, check_counts
from jaxmsp.model.distributions import Discrete
from jaxmsp.model.expression import Expression, as_numbers
from jaxmsp.model.graphs import Graph
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.stage import Stage
from jaxmsp.processes.comparison import Comparison, years_to_draw
from jaxmsp.processes.paths import Paths, read_paths
from jaxmsp.processes.titles import Columns

Label = tuple[int, int]  # a stage, and a node of it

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

    def moved(self, mean: Floats, wanted: Floats) -> _Layer:
        """With `wanted` in place of its `mean`. Positive values are scaled, and so stay positive. Others shift."""
        wanted = np.where(np.isnan(wanted), mean, wanted)
        is_scaled = (self.centres > 0).all(axis=0) & (wanted > 0)
        factor = np.where(is_scaled, wanted / np.where(is_scaled, mean, 1.0), 1.0)
        shift = np.where(is_scaled, 0.0, wanted - mean)
        return _Layer(self.centres * factor + shift, self.anchors * factor + shift, self.scale * factor)


def _means(points: Floats, members: Ints) -> Floats:
    """Of each cluster that has points."""
    return np.array([points[members == cluster].mean(axis=0) for cluster in np.unique(members)])


def _step(graph: Graph, chances: Mapping[Label, float]) -> dict[Label, float]:
    """The weight of each node, one step after those of `chances`."""
    after: dict[Label, float] = defaultdict(float)
    for label, chance in chances.items():
        for successor, weight in graph.edges[label].items():
            after[successor] += chance * weight
    return after


class MarkovChain:
    """A lattice that stands in for a process: a few nodes for each stage, and the chances of moving between them.

    Make one with `MarkovChain.fit`.

    Attributes:
        graph: The graph for `Model`. Its labels are (stage, node), and a stage's nodes ascend in their first value.
        comparison: The spread of the paths' totals and the correlation between values, in the fit and in its data.
        reading: How the paths were read, as text: which columns gave what, and whatever was left out.
    """

    def __init__(self, layers: list[_Layer], paths: Paths, cycle: int | None, discount: float) -> None:
        self._layers, self._is_scalar, self._cycle = layers, paths.is_scalar, cycle
        self.graph = self._fitted_graph = self._counted(self._nodes(paths.values), discount)
        self._today: dict[Label, Floats] = {}  # the one first node and its value, once `starting_at` has set them
        self._first_stage = 0
        self.comparison, self.reading = self._compared_with(paths), paths.reading

    @staticmethod
    def fit(
        paths: Any,
        states: int,
        seed: int = 0,
        *,
        cycle: int | None = None,
        discount: float = 1.0,
        columns: Columns | None = None,
    ) -> MarkovChain:
        """Cluster each stage's values into nodes, and count the moves between them.

        Args:
            paths: An array (count, stages) or (count, stages, values), a pandas object or a CSV file.
                docs/records.md shows the layouts.
            states: The most nodes of a stage.
            seed: The seed of the clustering.
            cycle: The number of stages after which the chain repeats for ever. The paths must be longer than that.
            discount: The factor on each stage's cost against the one before. A cycle needs one below 1.
            columns: The titles of columns by their roles, where those are not plain, such as
                `{"path": "Lauf", "stage": "t"}`.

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
        given = read_paths(paths, cycle, columns)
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
        chain = MarkovChain(layers, given, cycle, float(discount))
        chain.comparison.warn_of_losses("More states may keep more, as may a second value such as the mean so far.")
        return chain

    def starting_at(self, value: ArrayLike, stage: int = 0) -> MarkovChain:
        """The chain from today on. Its one first node stands for today's value, and goes on as the nearest node does.

        Args:
            value: Today's value: a number, or an array if a step has several values.
            stage: Today's stage. The labels stay as they were, so a run can resume from an earlier one's cuts.

        Returns:
            The chain with that start.

        Raises:
            InputError: The chain has no such stage, or the value has another shape.
        """
        check_counts(stage=(stage, 0))
        if stage >= len(self._layers):
            raise InputError(f"The chain has the stages 0 to {len(self._layers) - 1}, and no stage {stage}.")
        layer, point = self._layers[stage], as_numbers(value).ravel()
        if point.shape != layer.scale.shape or not np.isfinite(point).all():
            raise InputError(f"Today's value must be {len(layer.scale)} finite number(s), not {value!r:.80}.")
        edges, nearest = self._fitted_graph.edges, (int(stage), int(layer.nearest(point[None])[0]))
        if self._cycle is None:
            today, later = nearest, {label: after for label, after in edges.items() if label[0] > stage}
        else:  # the nearest node comes round again, with its own value
            today, later = (int(stage), len(layer.centres)), edges
        chain = copy(self)
        chain.graph = Graph({today: edges[nearest]} | later, today)
        chain._today, chain._first_stage = {today: point}, int(stage)
        return chain

    def following(self, curve: ArrayLike) -> MarkovChain:
        """The chain with its nodes moved so that its mean is a forward curve. The chances stay as they are.

        Args:
            curve: The mean at each step from the chain's first, as (steps,) or (steps, values). Where it is NaN or
                has ended, the nodes stay.

        Returns:
            The chain on that curve. A stage's values are scaled if they and the curve are positive, and else shifted.

        Raises:
            InputError: The curve has another shape, or more steps than the chain or its cycle.
        """
        means, stages, width = as_numbers(curve), len(self._layers), len(self._layers[0].scale)
        means = means[:, None] if means.ndim == 1 else means
        most = stages - self._first_stage if self._cycle is None else stages + len(self._today)
        if means.shape[1:] != (width,) or len(means) > most or np.isinf(means).any():
            raise InputError(
                f"The curve must have up to {most} steps of {width} finite value(s), but its shape is {means.shape}."
            )
        chain, chances = copy(self), self.graph.first
        chain._layers = list(self._layers)
        for step, wanted in enumerate(means):
            if step == 0 and self._today:
                chain._today = {label: np.where(np.isnan(wanted), was, wanted) for label, was in self._today.items()}
            else:
                stage = (self._first_stage + step) % stages
                mean = np.average([self._centre(label) for label in chances], axis=0, weights=list(chances.values()))
                chain._layers[stage] = self._layers[stage].moved(mean, wanted)
            chances = _step(self.graph, chances)
        return chain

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
        centre = self._centre(label)
        return float(centre[0]) if self._is_scalar else centre.copy()

    def nearest(self, paths: Any, columns: Columns | None = None) -> list[list[tuple[int, int]]]:
        """Place paths of the real process on the lattice, to simulate a policy on them.

        Args:
            paths: In any form that `fit` takes, without gaps.
            columns: As for `fit`.

        Returns:
            The label of the nearest node at each step of each path, as `policy.simulate` takes them under "node".

        Raises:
            InputError: The paths have gaps, more stages than the chain, or another number of values.
        """
        values, width = read_paths(paths, self._cycle, columns).values, len(self._layers[0].scale)
        if values.shape[2] != width:
            raise InputError(f"The paths have {values.shape[2]} value(s) at each step, but the chain has {width}.")
        first, stages = self._first_stage, len(self._layers)
        if self._cycle is None and values.shape[1] > stages - first:
            raise InputError(f"The paths have {values.shape[1]} stages, but the chain has only {stages - first}.")
        nodes = self._nodes(np.pad(values, ((0, 0), (first, 0), (0, 0)), constant_values=np.nan))[:, first:]
        for path, stage in np.argwhere(nodes == GAP)[:1]:
            raise InputError(f"Path {path} has no value at stage {stage}.")
        for _, node in self._today:
            nodes[:, 0] = node
        return [[(stage % stages, node) for stage, node in enumerate(path, first)] for path in nodes.tolist()]

    def declare(self, stage: Stage, name: str, label: Any) -> Expression:
        """What `stage.process` does. The value is random in name only, so that a simulation can put in the real one."""
        return stage.random(name, Discrete([self.value(label)]))

    def distance(self, label: Label, values: Floats) -> Floats:
        """How far values lie from a node, squared, by the measure of `nearest`. Their last axis is that of a step."""
        layer = self._layers[label[0]]
        anchor = self._today[label] if label in self._today else layer.anchors[label[1]]
        return (((values - anchor) / layer.scale) ** 2).sum(axis=-1)

    def fits_calendar(self, periods: int) -> bool:
        """Whether a stage can be a period of a record that has so many."""
        return (
            periods == len(self._layers)
            if self._cycle is None
            else not min(periods % self._cycle, self._cycle % periods)
        )

    def __repr__(self) -> str:
        kind = "stage(s)" if self._cycle is None else "stage(s) in a cycle"
        return f"<MarkovChain: {len(self._layers)} {kind}, {len(self.graph.edges)} node(s)>"

    def _centre(self, label: Label) -> Floats:
        return self._today[label] if label in self._today else self._layers[label[0]].centres[label[1]]

    def _compared_with(self, paths: Paths) -> Comparison:
        """Each round of a cycle counts as a path. The chain's own start at the nodes where those do."""
        stages, (_, length, width) = len(self._layers), paths.values.shape
        recorded = paths.values[:, : length - length % stages].reshape(-1, stages, width)
        starts, rng = self._layers[0].nearest(recorded[:, 0]), np.random.default_rng(0)
        starts = starts[starts != GAP] if (starts != GAP).any() else np.arange(len(self._layers[0].centres))
        nodes = rng.choice(starts, years_to_draw(stages * width))
        drawn = [self._layers[0].centres[nodes]]
        for stage, (before, layer) in enumerate(pairwise(self._layers)):
            weights = [list(self.graph.edges[stage, node].values()) for node in range(len(before.centres))]
            sums = np.cumsum(weights, axis=1)[nodes]
            nodes = (sums[:, :-1] <= rng.random((len(nodes), 1)) * sums[:, -1:]).sum(axis=1)
            drawn.append(layer.centres[nodes])
        return Comparison(tuple(map(str, range(width))), recorded, np.stack(drawn, axis=1))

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
