"""Problems that are made from another: with a fixed first stage, with mean data, or along one known path."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy import sparse

from jaxmsp.errors import InputError
from jaxmsp.model.noise import Noise, Table
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Affine, Entries, Floats, Ints, Program, Squares
from jaxmsp.policy.naming import Catalogue
from jaxmsp.policy.paths import sampled, total_probability

ROUNDING = 1e-9  # relative; a decision may pass its bound by this, as a solver's own answer does
MEAN_DRAWS = 100_000  # stratified where possible, for the mean of noise that is no table

Link = tuple[Program, Floats, float]  # a stage of a chain: its program, its one outcome, and the weight of its edge


def first_node(problem: Problem) -> int:
    if not problem.has_certain_start:
        raise InputError("The first stage of this model is random, so it has no single first-stage decision.")
    return problem.first_nodes[0]


def with_first_stage(problem: Problem, decision: Mapping[str, Any]) -> tuple[Problem, bool]:
    """The problem with these values fixed, and whether they settle the whole outgoing state.

    The fixed stage is a new node, so that a cycle that returns to the first node finds it free.
    """
    node = problem.nodes[first_node(problem)]
    program = node.program
    column_of = dict(zip(program.states, program.outgoing.tolist())) | {n: c for c, n in enumerate(program.variables)}
    (row, *others), _ = Catalogue(column_of, program.shapes).gather(decision, "first-stage variable or state", axes=0)
    if others or any(np.isnan(np.asarray(value, float)).any() for value in decision.values()):
        raise InputError("A first-stage decision needs one number for each element that it names.")
    columns, values = np.array(list(column_of.values()), int)[~np.isnan(row)], row[~np.isnan(row)]

    features = program.features(node.noise.outcomes()[0])
    lower, upper = program.lower.at(features)[0], program.upper.at(features)[0]
    inside = np.clip(values, lower[columns], upper[columns])
    values = np.where(np.abs(inside - values) <= ROUNDING * np.maximum(np.abs(values), 1), inside, values)
    np.maximum.at(lower, columns, values)  # a value outside its bounds makes them cross
    np.minimum.at(upper, columns, values)
    fixed = replace(program, lower=Affine.fixed(lower, features.shape[1]), upper=Affine.fixed(upper, features.shape[1]))
    first = {len(problem.nodes): sum(problem.first.values())}
    nodes = (*problem.nodes, replace(node, program=fixed))
    return replace(problem, nodes=nodes, first=first), bool(np.isin(program.outgoing, columns).all())


def at_mean(problem: Problem) -> Problem:
    """A chain whose every stage has the mean data of the nodes that a path can be at then. There is no cycle."""
    links: list[Link] = []
    reach, before = problem.weights[[len(problem.nodes)]].toarray()[0], 1.0
    while reach.any():
        numbers, mass = np.flatnonzero(reach), float(reach.sum())
        program = _mean_program([problem.nodes[number] for number in numbers], reach[numbers] / mass)
        links.append((program, np.empty(0), mass / before))
        reach, before = reach @ problem.weights, mass
    return _chain(problem, links)


def all_chains(problem: Problem) -> Iterator[tuple[float, Problem]]:
    """Each path of a finite tree, with its probability."""
    waiting: list[tuple[Mapping[int, float], float, list[Link]]] = [(problem.first, 1.0, [])]
    while waiting:
        successors, chance, links = waiting.pop()
        if not (mass := sum(successors.values())):
            yield chance, _chain(problem, links)
        for node, weight in ((problem.nodes[number], weight) for number, weight in successors.items() if weight > 0):
            discount = mass * total_probability(node.noise)
            for outcome, probability in zip(*node.noise.outcomes()):
                link = node.program, outcome, discount
                waiting.append((node.successors, chance * weight * probability / discount, [*links, link]))


def sampled_chains(problem: Problem, paths: int, seed: int) -> Iterator[Problem]:
    """The paths on which a policy is simulated with this seed."""
    for batch in sampled(problem, paths, seed):
        chains: list[list[Link]] = [[] for _ in range(batch.size)]
        before = np.ones(batch.size)
        for step in batch.steps:
            for path, number, outcome, discount in zip(*step):
                program = problem.nodes[number].program
                chains[path].append((program, outcome[: len(program.randoms)], discount / before[path]))
            before[step.paths] = step.discounts
        yield from (_chain(problem, links) for links in chains)


def _chain(problem: Problem, links: Sequence[Link]) -> Problem:
    edges = [{stage: weight} for stage, (_, _, weight) in enumerate(links)] + [{}]
    nodes = tuple(
        Node(str(stage), program, Noise.of(outcome[None], np.ones(1)) if len(outcome) else Noise(), edges[stage + 1])
        for stage, (program, outcome, _) in enumerate(links)
    )
    return Problem(nodes, edges[0], problem.initial, problem.sense, problem.name)


def _mean_outcome(noise: Noise) -> Floats:
    mean, rng = np.empty(noise.size), np.random.default_rng(0)
    if not all(isinstance(block, Table) for block in noise.blocks):
        levels = (np.arange(MEAN_DRAWS) + 0.5) / MEAN_DRAWS
        mean = noise.at_levels(np.broadcast_to(levels[:, None], (MEAN_DRAWS, len(noise.blocks))), rng).mean(axis=0)
    for block in noise.blocks:
        if isinstance(block, Table):
            mean[block.columns] = np.average(block.values, axis=0, weights=block.probabilities)
    return mean


def _mean_program(nodes: Sequence[Node], shares: Floats) -> Program:
    """The weighted mean of the nodes' programs, each at its mean outcome."""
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
    features = [node.program.features(_mean_outcome(node.noise)[None]) for node in nodes]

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
