"""The paths that a policy is tried on. They do not depend on its decisions, so they are made apart from it."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from jaxmsp.model.noise import Noise, Table
from jaxmsp.model.problem import Problem, Scenario
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.sampling import Choices
from jaxmsp_kernels.core.tolerances import NOISE

LOG = logging.getLogger("jaxmsp.simulation")
BATCH = 10_000  # paths that are followed together; it bounds the memory of an estimate
LEAST_DISCOUNT = 0.01  # in a cycle; a lower one makes paths longer, and a higher one their totals more scattered


class Step(NamedTuple):
    """Where the paths of a batch that still go on are at one stage."""

    paths: Ints  # their places in the batch
    nodes: Ints
    outcomes: Floats  # (paths, the most random values of a node), padded with 0
    discounts: Floats  # the factor of each stage cost in its path's total


class PathBatch(NamedTuple):
    size: int
    steps: Iterator[Step]
    initial: Floats  # the state that enters the first step


def sampled(problem: Problem, paths: int, seed: int, stages: int | None = None) -> Iterator[PathBatch]:
    """Independent paths, whole or of at most `stages` steps.

    A whole path ends in a cycle by Russian roulette: where its discount would fall below `LEAST_DISCOUNT`, it either
    goes on with that discount or stops, with the odds that leave its expected total as it is.
    """
    graph = _Graph(problem)
    for number, start in enumerate(range(0, paths, BATCH)):
        size, rng = min(BATCH, paths - start), np.random.default_rng([seed, 2, number])
        steps = islice(graph.walk(size, rng, LEAST_DISCOUNT if stages is None else 0.0), stages)
        yield PathBatch(size, _logged(steps, start, size, paths), problem.initial)


def listed(problem: Problem, scenarios: Sequence[Scenario]) -> Iterator[PathBatch]:
    """Given paths. A step is discounted by the total weight that leaves the node before it."""
    graph = _Graph(problem)
    for start in range(0, len(scenarios), BATCH):
        batch = scenarios[start : start + BATCH]
        yield PathBatch(len(batch), _logged(graph.retrace(batch), start, len(batch), len(scenarios)), problem.initial)


def _logged(steps: Iterator[Step], start: int, size: int, paths: int) -> Iterator[Step]:
    for stage, step in enumerate(steps):
        LOG.debug(
            "simulating paths %s to %s of %s, stage %d", f"{start + 1:,}", f"{start + size:,}", f"{paths:,}", stage
        )
        yield step


def groups(keys: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct key, with the places where it stands."""
    order = np.argsort(keys, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else ():
        yield int(keys[places[0]]), places


def total_probability(noise: Noise) -> float:
    """1, unless the user kept probabilities that do not quite sum to it."""
    total = math.prod(float(block.probabilities.sum()) for block in noise.blocks if isinstance(block, Table))
    return 1.0 if math.isclose(total, 1, rel_tol=NOISE) else total


def certain_values(noise: Noise) -> Floats:
    """The random values that are the same in every outcome, which a user need not give. The others are NaN."""
    certain = np.full(noise.size, np.nan)
    for block in noise.blocks:
        if isinstance(block, Table):
            rows = block.support[0]
            certain[block.columns] = np.where((rows == rows[0]).all(axis=0), rows[0], np.nan)
    return certain


class _Graph:
    def __init__(self, problem: Problem) -> None:
        self._nodes, self._root, edges = problem.nodes, len(problem.nodes), problem.weights
        self._leaving, self._choices = edges.sum(axis=1), Choices(edges.indptr, edges.indices, edges.data)
        self._totals = np.array([total_probability(node.noise) for node in problem.nodes])
        self._widest = max(len(node.program.randoms) for node in problem.nodes)
        self._looping = np.zeros(self._root + 1, bool)
        for cycle in problem.cycles:
            self._looping[cycle] = True

    def walk(self, size: int, rng: np.random.Generator, least_discount: float) -> Iterator[Step]:
        paths, nodes, discounts = np.arange(size), np.full(size, self._root), np.ones(size)
        while True:
            discounts, least = discounts * self._leaving[nodes], least_discount * self._looping[nodes]
            luck, uniforms = rng.random((2, len(paths)))
            going = (self._leaving[nodes] > 0) & (luck * least <= discounts)
            if not going.any():
                return
            paths, nodes = paths[going], self._choices.at(nodes[going], uniforms[going])
            discounts = np.maximum(discounts, least)[going] * self._totals[nodes]
            yield Step(paths, nodes, self._draw(nodes, rng), discounts)

    def retrace(self, scenarios: Sequence[Scenario]) -> Iterator[Step]:
        nodes, discounts = np.full(len(scenarios), self._root), np.ones(len(scenarios))
        for stage in count():
            paths = np.flatnonzero([len(scenario) > stage for scenario in scenarios])
            if not len(paths):
                return
            discounts[paths] *= self._leaving[nodes[paths]]
            outcomes = np.zeros((len(paths), self._widest))
            for path, padded in zip(paths.tolist(), outcomes):
                nodes[path], outcome = scenarios[path][stage]
                padded[: len(outcome)] = outcome
            yield Step(paths, nodes[paths], outcomes, discounts[paths])

    def _draw(self, nodes: Ints, rng: np.random.Generator) -> Floats:
        outcomes = np.zeros((len(nodes), self._widest))
        for node, places in groups(nodes):
            noise = self._nodes[node].noise
            outcomes[places, : noise.size] = noise.draw(rng, len(places))
        return outcomes
