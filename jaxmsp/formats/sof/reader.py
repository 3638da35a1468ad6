"""A StochOptFormat file, as a problem."""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.formats import limits
from jaxmsp.formats.sof.document import Flaw, Json, field, inside, items, number, only_keys, parse, unknown
from jaxmsp.formats.sof.order import node_order, state_order
from jaxmsp.formats.sof.probabilities import Normaliser
from jaxmsp.formats.sof.subproblem import read_program, sense_of
from jaxmsp.formats.sof.versions import upgraded
from jaxmsp.formats.text import decode, read_bytes
from jaxmsp.model.noise import Noise
from jaxmsp.model.problem import Node, Problem, Scenario, Sense
from jaxmsp.model.program import Floats, Program
from jaxmsp_kernels.core.tolerances import WEIGHT_ROUNDING


def read_sof(path: Path, *, relax_integers: bool = False, keep_probabilities: bool = False) -> Problem:
    """The problem in a file of version 0.1 to 0.3 or 1.0, plain or gzipped."""
    data, normaliser = read_bytes(path), Normaliser(keep_probabilities)
    problem = _parsed(data, path, relax_integers, normaliser, by_keys=False)
    normaliser.warn(path)
    return problem


def _parsed(data: bytes, path: Path, relax_integers: bool, normaliser: Normaliser, by_keys: bool) -> Problem:
    """`by_keys` numbers the nodes and states in the order of the file's keys."""
    text = decode(data, path)
    try:
        document = upgraded(parse(text))
        document.setdefault("name", re.sub(r"(?i)(\.sof)?(\.json)?(\.gz)?$", "", path.name))
        reordered = not by_keys and _put_in_order(document)
        problem = _problem(document, hashlib.sha256(data).hexdigest(), relax_integers, normaliser)
    except Flaw as flaw:
        raise InputError(f"{', '.join([str(path), *flaw.places])}: {flaw}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if reordered:
        return replace(problem, as_listed=partial(_parsed, data, path, relax_integers, normaliser, by_keys=True))
    return problem


def _put_in_order(document: Json) -> bool:
    """Sort the nodes and the root's states in place. Did that change their order?"""
    root, nodes = field(document, "root", dict), field(document, "nodes", dict)
    with inside("root"):
        states, first = field(root, "state_variables", dict), field(root, "successors", dict)
    document["nodes"] = {name: nodes[name] for name in node_order(nodes, first)}
    if used := _used_subproblems(document["nodes"], field(document, "subproblems", dict)):
        name, subproblem = next(iter(used.items()))
        with inside(f'subproblem "{name}"'):
            root["state_variables"] = {state: states[state] for state in state_order(states, subproblem)}
    return list(nodes) != list(document["nodes"]) or list(states) != list(root["state_variables"])


def _problem(document: Json, checksum: str, relax_integers: bool, normaliser: Normaliser) -> Problem:
    root, listed = field(document, "root", dict), field(document, "nodes", dict)
    if len(listed) > limits.MOST_NODES:
        raise Flaw(f"the model has {len(listed):,} nodes, and the limit is {limits.MOST_NODES:,}.")
    numbers = {name: position for position, name in enumerate(listed)}
    with inside("root"):
        only_keys(root, ("state_variables", "successors", "name"))  # SDDP.jl writes a name, which nothing refers to
        states = field(root, "state_variables", dict)
        initial = np.array([number(states, name) for name in states])
        first = _successors(field(root, "successors", dict), numbers, normaliser, "the root")

    used = _used_subproblems(listed, field(document, "subproblems", dict))
    programs, senses = {}, {}
    for name, subproblem in used.items():
        with inside(f'subproblem "{name}"'):
            senses[sense_of(subproblem)] = name
            programs[name] = read_program(subproblem, tuple(states), relax_integers)

    nodes = []
    for name, node in listed.items():
        with inside(place := f'node "{name}"'):
            only_keys(node, ("subproblem", "realizations", "successors"))
            program = programs[node["subproblem"]]
            noise = _noise(field(node, "realizations", list, []), program, normaliser, place)
            successors = _successors(field(node, "successors", dict, {}), numbers, normaliser, place)
            nodes.append(Node(name, program, noise, successors))

    validation = []
    for position, steps in enumerate(items(document, "validation_scenarios", list, []), 1):
        with inside(f"validation scenario {position}"):
            validation.append(_scenario(steps, nodes, numbers))
    name = field(document, "name", str)
    return Problem(tuple(nodes), first, initial, _common_sense(senses), name, tuple(validation), checksum)


def _used_subproblems(nodes: Json, subproblems: Json) -> Json:
    used = {}
    for name, node in nodes.items():
        with inside(f'node "{name}"'):
            if (wanted := field(node, "subproblem", str)) not in subproblems:
                raise unknown(wanted, "a subproblem", subproblems)
            used[wanted] = subproblems[wanted]
    return used


def _common_sense(senses: Mapping[str, str]) -> Sense:
    """`senses` maps each sense that occurs to a subproblem that has it."""
    if "min" in senses and "max" in senses:
        raise Flaw(f'subproblem "{senses["min"]}" minimises and "{senses["max"]}" maximises. Give them one sense.')
    return "max" if "max" in senses else "min"


def _successors(listed: Json, numbers: Mapping[str, int], normaliser: Normaliser, owner: str) -> dict[int, float]:
    for name in listed:
        if name not in numbers:
            raise unknown(name, "a node, so it cannot be a successor", numbers)
    names = sorted(listed, key=numbers.__getitem__)
    weights = normaliser.edges([number(listed, name) for name in names], owner)
    return {numbers[name]: weight for name, weight in zip(names, weights)}


def _noise(realizations: list[Json], program: Program, normaliser: Normaliser, owner: str) -> Noise:
    if not realizations:
        if program.randoms:
            raise Flaw(f'there are no realizations to give the random variable "{program.randoms[0]}" a value.')
        return Noise()
    values, probabilities = [], []
    try:
        for realization in realizations:
            probabilities.append(number(realization, "probability"))
            values.append(_outcome(field(realization, "support", dict), program.randoms))
    except Flaw as flaw:
        flaw.places.insert(0, f"realization {len(values) + 1}")
        raise
    probabilities = normaliser.outcomes(probabilities, owner)
    if not program.randoms and math.isclose(sum(probabilities), 1, rel_tol=WEIGHT_ROUNDING):
        return Noise()
    return Noise.of(np.array(values), np.array(probabilities))


def _outcome(support: Json, randoms: Sequence[str]) -> list[float]:
    if len(support) > len(randoms):
        raise unknown(min(set(support) - set(randoms)), "a random variable of this node", randoms)
    return [number(support, name) for name in randoms]


def _scenario(steps: list[Json], nodes: Sequence[Node], numbers: Mapping[str, int]) -> Scenario:
    scenario = []
    for step in steps:
        if (name := field(step, "node", str)) not in numbers:
            raise unknown(name, "a node", numbers)
        with inside(f'node "{name}"'):
            scenario.append((numbers[name], _step_outcome(field(step, "support", dict, {}), nodes[numbers[name]])))
    return tuple(scenario)


def _step_outcome(support: Json, node: Node) -> Floats:
    if not support and node.noise.count == 1:  # a certain outcome need not be spelt out
        return node.noise.outcomes()[0][0]
    return np.array(_outcome(support, node.program.randoms))
