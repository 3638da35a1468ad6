"""Chains of stages without uncertainty, and above all those with the mean data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from jaxmsp.errors import InputError
from jaxmsp.model.noise import Noise, Table
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Affine, Entries, Floats, Ints, Program, Squares
from jaxmsp.policy.paths import LEAST_DISCOUNT

MEAN_DRAWS = 100_000  # stratified where possible, for the mean of noise that is no table
SHORTEST_FORECAST = 100  # stages in a cycle, unless their discount ends it sooner
FORECASTS_KEPT = 256  # of so many nodes

Link = tuple[Program, Floats, float]  # a stage of a chain: its program, its one outcome, and the weight of its edge


class Means:
    """Forecasts: each stage has the mean data of the nodes that a path can be at then."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._programs = problem, dict[bytes, Program]()
        self._outcome = cache(lambda number: _mean_outcome(problem.nodes[number].noise))
        self._most = max(SHORTEST_FORECAST, 2 * int(problem.depths.max() + 1)) if problem.cycles else len(problem.nodes)
        self.after = lru_cache(FORECASTS_KEPT)(self._after)

    def _after(self, number: int) -> list[Link]:
        """The stages after a node or the root. In a cycle they end with the discount, or after two rounds or more."""
        links: list[Link] = []
        reach, before = self._problem.weights[[number]].toarray()[0], 1.0
        while reach.any() and len(links) < self._most and not (self._problem.cycles and before < LEAST_DISCOUNT):
            numbers, mass = np.flatnonzero(reach), float(reach.sum())
            links.append((self._program(numbers, reach[numbers] / mass), np.empty(0), mass / before))
            reach, before = reach @ self._problem.weights, mass
        return links

    def _program(self, numbers: Ints, shares: Floats) -> Program:
        if (key := numbers.tobytes() + shares.tobytes()) in self._programs:
            return self._programs[key]
        program = _mean_program(
            [self._problem.nodes[number] for number in numbers], map(self._outcome, numbers), shares
        )
        if len(numbers) == 1:  # a mixture rarely comes again
            self._programs[key] = program
        return program


def at_mean(problem: Problem) -> Problem:
    return chain(problem, Means(problem).after(len(problem.nodes)))


def chain(problem: Problem, links: Sequence[Link]) -> Problem:
    """These stages in a row, from the problem's initial state."""
    edges = [{stage: weight} for stage, (_, _, weight) in enumerate(links)] + [{}]
    nodes = tuple(
        Node(str(stage), program, Noise.of(outcome[None], np.ones(1)) if len(outcome) else Noise(), edges[stage + 1])
        for stage, (program, outcome, _) in enumerate(links)
    )
    return Problem(nodes, edges[0], problem.initial, problem.sense, problem.name)


def _mean_outcome(noise: Noise) -> Floats:
    mean, rng = np.empty(noise.size), np.random.default_rng(0)
    if not all(isinstance(block, Table) for block in noise.blocks):
        uniforms = (np.arange(MEAN_DRAWS) + 0.5) / MEAN_DRAWS
        mean = noise.at_uniforms(np.broadcast_to(uniforms[:, None], (MEAN_DRAWS, len(noise.blocks))), rng).mean(axis=0)
    for block in noise.blocks:
        if isinstance(block, Table):
            mean[block.columns] = np.average(block.values, axis=0, weights=block.probabilities)
    return mean


def _mean_program(nodes: Sequence[Node], outcomes: Iterable[Floats], shares: Floats) -> Program:
    """The weighted mean of the nodes' programs, each at its own of the outcomes."""
    first = nodes[0].program
    for node in nodes:
        if any(
            getattr(node.program, kind) != getattr(first, kind)
            for kind in ("variables", "constraints", "states", "integers")
        ):
            raise InputError(
                f"Nodes {nodes[0].name} and {node.name} are at the same stage, but differ in their variables or "
                "constraints, so the stage has no mean data."
            )
    features = [node.program.features(outcome[None]) for node, outcome in zip(nodes, outcomes)]

    def mean(parts: list[Any]) -> Affine | Entries:
        if isinstance(parts[0], Affine):
            return Affine.fixed(sum(share * part.at(at)[0] for part, at, share in zip(parts, features, shares)), 0)
        values = np.concatenate([share * part.values.at(at)[0] for part, at, share in zip(parts, features, shares)])
        places = tuple(np.concatenate([getattr(part, axis) for part in parts]) for axis in ("rows", "columns"))
        matrix = sparse.coo_array(
            (values, places), (len(first.constraints), len(first.variables) + len(first.incoming))
        )
        matrix.sum_duplicates()
        return Entries(matrix.row.astype(int), matrix.col.astype(int), Affine.fixed(matrix.data, 0))

    names = [field.name for field in fields(first) if isinstance(getattr(first, field.name), Affine | Entries)]
    data: dict[str, Any] = {name: mean([getattr(node.program, name) for node in nodes]) for name in names}
    squares = _mean_squares([node.program.squares for node in nodes], features, shares)
    return replace(first, randoms=(), products=(), squares=squares, **data)


def _mean_squares(costs: Sequence[Squares | None], features: Sequence[Floats], shares: Floats) -> Squares | None:
    """All the squares of these quadratic costs, each with its share of its weight."""
    weights, squares = list[float](), list[Ints]()
    for cost, at, share in zip(costs, features, shares):
        if cost:
            squares.append(len(weights) + cost.squares)
            weights.extend(share * cost.weights.at(at)[0])
    if not (given := [cost for cost in costs if cost]):
        return None
    return replace(
        given[0],
        weights=Affine.fixed(weights, 0),
        squares=np.concatenate(squares),
        places=np.concatenate([cost.places for cost in given]),
        coefficients=np.concatenate([cost.coefficients for cost in given]),
    )
