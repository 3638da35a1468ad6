"""Bringing the older versions of StochOptFormat to the layout of 1.0, one step at a time."""

from __future__ import annotations

from typing import Any

from jaxmsp.formats.sof.document import Flaw, Json, field, inside, items, number, only_keys, unknown

_MODEL_KEYS = ("version", "root", "nodes", "subproblems", "validation_scenarios")
_NOTE_KEYS = ("name", "author", "date", "description", "$schema")


def upgraded(document: Json) -> Json:
    """`document`, changed in place to the layout of version 1.0."""
    if "nodes" not in document and "variables" in document:
        raise Flaw("this is one deterministic MathOptFormat model, not a StochOptFormat policy graph.")
    stated = field(document, "version", dict)
    with inside("version"):
        version = number(stated, "major"), number(stated, "minor")
    if version not in ((0, 1), (0, 2), (0, 3), (1, 0)):
        raise Flaw(f"StochOptFormat {version[0]:g}.{version[1]:g} is not supported: only 0.1 to 0.3 and 1.0 are.")
    if version == (0, 1):
        _move_subproblems_out_of_nodes(document)
    if version <= (0, 2):
        _flatten_initial_values(document)
        _turn_edges_into_successors(document)
        _adopt_test_scenarios(document)
    if version == (1, 0):  # the older schemas allow any other key
        only_keys(document, _MODEL_KEYS + _NOTE_KEYS)
    return document


def _move_subproblems_out_of_nodes(document: Json) -> None:
    nodes = field(document, "nodes", dict)
    document["subproblems"] = {}
    for name in nodes:
        subproblem = document["subproblems"][name] = field(nodes, name, dict)
        nodes[name] = {"subproblem": name, "realizations": subproblem.pop("realizations", [])}
    field(document, "edges", list)


def _flatten_initial_values(document: Json) -> None:
    states = field(field(document, "root", dict), "state_variables", dict)
    for name, state in states.items():
        with inside(f'initial state "{name}"'):
            states[name] = number(state, "initial_value")


def _turn_edges_into_successors(document: Json) -> None:
    root, nodes = document["root"], field(document, "nodes", dict)
    root_name = field(root, "name", str, "")
    if "name" in root and root_name in nodes:
        raise Flaw(f'"{root_name}" names both the root and a node.')
    root.pop("name", None)
    sources = {root_name: root} | {name: field(nodes, name, dict) for name in nodes}
    for position, edge in enumerate(items(document, "edges", dict, []), 1):
        with inside(f"edge {position}"):
            start, end = field(edge, "from", str), field(edge, "to", str)
            if start not in sources:
                raise unknown(start, "a node", sources)
            successors = sources[start]["successors"] = field(sources[start], "successors", dict, {})
            if end in successors:
                raise Flaw(f'the edge from "{start}" to "{end}" is given twice.')
            successors[end] = number(edge, "probability")


def _adopt_test_scenarios(document: Json) -> None:
    tests = field(document, "test_scenarios", list, [])
    with inside("test_scenarios"):
        document.setdefault("validation_scenarios", [_steps(test) for test in tests])


def _steps(test: Any) -> list[Any]:
    """Early releases of SDDP.jl write a scenario as a bare array, and its steps as pairs of a node and a support."""
    steps = test if isinstance(test, list) else field(test, "scenario", list)
    return [dict(zip(("node", "support"), step)) if isinstance(step, list) else step for step in steps]
