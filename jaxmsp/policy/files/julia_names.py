"""Julia counts stages, Markov states and the elements of an array from 1, and a Python model counts them from 0."""

from __future__ import annotations

import re
from collections.abc import Collection

from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Program, element_names


def nodes_from_one(problem: Problem) -> list[str]:
    """Each node's name, with 1 added to a label that is a whole number or a tuple of them."""

    def shifted(label: object) -> object:
        if isinstance(label, tuple):
            return tuple(map(shifted, label))
        return label + 1 if type(label) is int else label

    return [node.name if node.label is None else str(shifted(node.label)) for node in problem.nodes]


def states_from_one(program: Program, known: Collection[str] = ()) -> list[str]:
    """Each state's name, with `x[1]` for `x[0]`. An array whose own names are all `known` keeps them."""
    renamed = {}
    for array, shape in program.shapes.items():
        elements = element_names(array, shape)
        if not all(element in known for element in elements):
            for element in elements:
                index = re.sub(r"\d+", lambda number: str(int(number[0]) + 1), element.removeprefix(array))
                renamed[element] = array + index
    return [renamed.get(name, name) for name in program.states]
