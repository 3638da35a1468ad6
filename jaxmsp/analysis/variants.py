"""Problems that are made from another: with a fixed first stage, or along one known path."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from jaxmsp.errors import InputError
from jaxmsp.model.noise import Noise
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Affine, Entries, Floats, Program
from jaxmsp.passes.mean_data import Link, chain
from jaxmsp.policy.naming import Catalogue
from jaxmsp.policy.paths import sampled, total_probability
from jaxmsp_kernels.core.tolerances import SOLVER_TOLERANCE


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
