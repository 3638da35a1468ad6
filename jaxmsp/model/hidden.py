"""Nodes that cannot be told apart: what they must have in common, and what an outcome says about which it was."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse

from jaxmsp.errors import InputError
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.sampling import ENUMERATED_BY_DEFAULT

BELIEF = "belief"  # what results call it
SAME_BITS = 40  # of a float's 52. Outcomes that agree in so many are one, so that rounding gives no node away
PARTS = {"cost": "costs", "incoming_cost": "costs", "constant": "costs", "prices": "costs", "squares": "costs"}
PARTS |= {"variables": "variables", "randoms": "random values", "lower": "bounds", "upper": "bounds"}


def check_hidden(problem: Problem) -> None:
    """Raises InputError unless the nodes of each list differ only in their probabilities and their successors."""
    for node in problem.nodes if problem.hidden else ():
        if BELIEF in (*node.program.variables, *node.program.randoms, *node.program.shapes):
            raise InputError(f'Node {node.name} uses the name "{BELIEF}", which is that of the belief. Choose another.')
    for numbers in problem.hidden:
        nodes = [problem.nodes[number] for number in numbers]
        for node in nodes:
            if node.noise.count > ENUMERATED_BY_DEFAULT:
                raise InputError(
                    f"The hidden node {node.name} has more than {ENUMERATED_BY_DEFAULT:,} outcomes, and a sample of "
                    "them would give it away. Give the nodes of its list Discrete distributions on common values."
                )
            for field in fields(node.program):
                if not _are_same(getattr(nodes[0].program, field.name), getattr(node.program, field.name)):
                    raise InputError(
                        f"The nodes {nodes[0].name} and {node.name} cannot be told apart, but their "
                        f"{PARTS.get(field.name, 'constraints')} differ. Build both alike and in the same order, and "
                        "make what differs a random value that has other probabilities in each."
                    )


def _are_same(first: Any, second: Any) -> bool:
    if is_dataclass(first) and is_dataclass(second):
        return all(_are_same(getattr(first, field.name), getattr(second, field.name)) for field in fields(first))
    if sparse.issparse(first):
        return first.shape == second.shape and (first != second).nnz == 0
    return bool(np.array_equal(first, second) if isinstance(first, np.ndarray) else first == second)


class Evidence:
    """The outcomes that some node of a list can have, and their probabilities at each of the nodes."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        tables = [node.noise.outcomes() for node in nodes]
        outcomes = np.concatenate([values for values, _ in tables])
        self._keys, firsts, places = np.unique(_keys(outcomes), return_index=True, return_inverse=True)
        owners = np.repeat(np.arange(len(nodes)), [len(values) for values, _ in tables])
        self.outcomes, self.probabilities = outcomes[firsts], np.zeros((len(firsts), len(nodes)))
        np.add.at(self.probabilities, (places, owners), np.concatenate([masses for _, masses in tables]))

    def likelihoods(self, outcomes: Floats) -> Floats:
        """As (outcomes, nodes). An outcome that none of the nodes can have says nothing."""
        keys = _keys(outcomes)
        places: Ints = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where((self._keys[places] == keys)[:, None], self.probabilities[places], 1.0)


def _keys(outcomes: Floats) -> np.ndarray:
    """One value that can be sorted for each row."""
    mantissas, exponents = np.frexp(np.c_[np.zeros(len(outcomes)), outcomes])
    rounded = np.ascontiguousarray(np.ldexp(np.round(np.ldexp(mantissas, SAME_BITS)), exponents - SAME_BITS) + 0.0)
    return rounded.view(f"V{rounded.itemsize * rounded.shape[1]}")[:, 0]
