"""A problem, as a StochOptFormat 1.0 file."""

from __future__ import annotations

import gzip
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.files import atomic_write
from jaxmsp.formats import limits
from jaxmsp.formats.names import Names
from jaxmsp.formats.sof.document import Json
from jaxmsp.formats.sof.export import export_program
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats, Program


def write_sof(problem: Problem, path: Path) -> None:
    """Write the problem, gzipped if the name ends in `.gz`."""
    data = json.dumps(_document(problem), allow_nan=False, separators=(",", ":")).encode() + b"\n"
    with atomic_write(path) as file:
        file.write(gzip.compress(data, compresslevel=6, mtime=0) if path.suffix.lower() == ".gz" else data)


def _document(problem: Problem) -> Json:
    check_sof_size(problem, [node.noise.count for node in problem.nodes])
    nodes = _written_nodes(problem)
    unique = Names()
    names = {number: unique.claim(node.name) for number, node in nodes.items()}
    initial = _initial_state(problem, list(nodes.values()))

    owners: dict[Program, str] = {}  # a subproblem takes the name of the first node that uses it
    for number, node in nodes.items():
        owners.setdefault(node.program, names[number])
    subproblems = {program: export_program(program, tuple(initial), problem.sense) for program in owners}

    def edges(weights: Mapping[int, float]) -> Json:
        return {names[number]: min(float(weight), 1.0) for number, weight in weights.items() if number in names}

    def supports(node: Node, outcomes: Floats) -> list[Json]:
        randoms = subproblems[node.program]["random_variables"]
        return [dict(zip(randoms, values)) for values in node.program.features(outcomes).tolist()]

    def entry(node: Node) -> Json:
        outcomes, probabilities = node.noise.outcomes()
        pairs = zip(np.minimum(probabilities, 1).tolist(), supports(node, outcomes)) if node.noise.blocks else ()
        realizations = [{"probability": probability, "support": support} for probability, support in pairs]
        return {"subproblem": owners[node.program], "realizations": realizations, "successors": edges(node.successors)}

    return {
        "version": {"major": 1, "minor": 0},
        "name": problem.name,
        "root": {"state_variables": initial, "successors": edges(problem.first)},
        "nodes": {names[number]: entry(node) for number, node in nodes.items()},
        "subproblems": {owners[program]: subproblem for program, subproblem in subproblems.items()},
        "validation_scenarios": [
            [{"node": names[n], "support": supports(nodes[n], outcome[None, :])[0]} for n, outcome in scenario]
            for scenario in problem.validation
        ],
    }


def _initial_state(problem: Problem, nodes: list[Node]) -> dict[str, float]:
    """The format has one set of states for all nodes, so it gets every state of any node. A later one starts at 0."""
    initial = {state: 0.0 for node in nodes for state in (*node.program.incoming, *node.program.states)}
    for number, weight in problem.first.items():
        if weight > 0:
            initial.update(zip(problem.nodes[number].program.incoming, problem.initial.tolist()))
    return initial


def _written_nodes(problem: Problem) -> dict[int, Node]:
    validated = {number for scenario in problem.validation for number, _ in scenario}
    return {n: node for n, node in enumerate(problem.nodes) if problem.depths[n] >= 0 or n in validated}


def check_sof_size(problem: Problem, counts: Sequence[int | float]) -> None:
    """Raises InputError if the file would be too large with these numbers of outcomes at the nodes."""
    nodes = _written_nodes(problem)
    too_many = limits.MOST_WRITTEN_VALUES + 1  # counts are capped at this, since they can be too large for a float
    if sum(min(counts[number], too_many) * (node.noise.size + 1) for number, node in nodes.items()) >= too_many:
        largest = max(nodes, key=counts.__getitem__)
        node, count = nodes[largest], counts[largest]
        many = (
            "infinitely many"
            if count == math.inf
            else f"{count:,}"
            if count < 10**12
            else f"about 10^{math.log10(count):.0f}"
        )
        raise InputError(
            f"Node {node.name} has {many} outcomes, and StochOptFormat lists every one. A file is limited to "
            f"{limits.MOST_WRITTEN_VALUES:,} values: give --samples a count that fits, to write a sample."
        )
