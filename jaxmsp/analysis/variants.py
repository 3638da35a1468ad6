"""Problems that are made from another: with a fixed first stage, with mean data, or along one known path."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from jaxmsp.errors import InputError
from jaxmsp.model.noise import Noise, Table
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Affine, Entries, Floats, Ints, Program, Squares
from jaxmsp.policy.naming import Catalogue
from jaxmsp.policy.paths import LEAST_DISCOUNT, sampled, total_probability
from jaxmsp_kernels.core.tolerances import SOLVER_TOLERANCE

MEAN_DRAWS = 100_000  # stratified where possible, for the mean of noise that is no table
SHORTEST_FORECAST = 100  # stages in a cycle, unless their discount ends it sooner
FORECASTS_KEPT = 256  # of so many nodes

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
    values = np.where(np.abs(inside - values) <= SOLVER_TOLERANCE * np.maximum(np.abs(values), 1), inside, values)
    np.maximum.at(lower, columns, values)  # a value outside its bounds makes them cross
    np.minimum.at(upper, columns, values)
    fixed = replace(program, lower=Affine.fixed(lower, features.shape[1]), upper=Affine.fixed(upper, features.shape[1]))
    first = {len(problem.nodes): sum(problem.first.values())}
    nodes = (*problem.nodes, replace(node, program=fixed))
    return replace(problem, nodes=nodes, first=first), bool(np.isin(program.outgoing, columns).all())


def with_settled_starts(problem: Problem, starts: Mapping[int, tuple[Floats, Floats]]) -> Problem:
    """The problem whose first stage has been decided for each of its outcomes.

    For each first node, `starts` holds rows of a cost and an outgoing state, and their weights from the root. These
    are the outcomes of a new node, and the new nodes follow the problem's own in that order.
    """
    nodes, first = list(problem.nodes), {}
    for number, (rows, weights) in starts.items():
        first[len(nodes)], node = float(weights.sum()), problem.nodes[number]
        noise = Noise.of(rows, weights / weights.sum())
        nodes.append(Node(node.name, _settled(node.program), noise, node.successors))
    return replace(problem, nodes=tuple(nodes), first=first)


def _settled(program: Program) -> Program:
    """A program without a choice, whose outcome is its cost and then its outgoing state."""
    count, none = len(program.states), np.empty(0, np.int64)
    picks, nothing = sparse.eye_array(1 + count, format="csr"), Affine.fixed([], 1 + count)
    state = Affine(np.zeros(count), picks[1:])
    return Program(
        variables=program.states,
        constraints=(),
        incoming=program.incoming,
        states=program.states,
        outgoing=np.arange(count),
        randoms=tuple(f"#settled{entry}" for entry in range(1 + count)),
        cost=Affine.fixed(np.zeros(count), 1 + count),
        incoming_cost=Affine.fixed(np.zeros(len(program.incoming)), 1 + count),
        constant=Affine(np.zeros(1), picks[:1]),
        lower=state,
        upper=state,
        row_lower=nothing,
        row_upper=nothing,
        recourse=Entries(none, none, nothing),
        technology=Entries(none, none, nothing),
        integers=tuple(np.flatnonzero(np.isin(program.outgoing, program.integers)).tolist()),
    )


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


def all_chains(problem: Problem) -> Iterator[tuple[float, Problem]]:
    """Each path of a finite tree, with its probability."""
    waiting: list[tuple[Mapping[int, float], float, list[Link]]] = [(problem.first, 1.0, [])]
    while waiting:
        successors, chance, links = waiting.pop()
        if not (mass := sum(successors.values())):
            yield chance, chain(problem, links)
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
        yield from (chain(problem, links) for links in chains)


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
        levels = (np.arange(MEAN_DRAWS) + 0.5) / MEAN_DRAWS
        mean = noise.at_levels(np.broadcast_to(levels[:, None], (MEAN_DRAWS, len(noise.blocks))), rng).mean(axis=0)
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
