"""The graphs that a Python model is built on."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmsp.errors import InputError
from jaxmsp.model.distributions import as_probabilities
from jaxmsp.model.expression import as_numbers
from jaxmsp_kernels.core.tolerances import WEIGHT_ROUNDING


class Graph:
    """Any graph of nodes, with or without cycles.

    Args:
        edges: For each node's label, the weight of each successor. What they lack to a sum of 1 is a discount.
        first: The label of the first node, or the weights of several.
        hidden: Lists of labels. The nodes of each list cannot be told apart, so the policy decides by its belief.

    Raises:
        InputError: An edge leads to an unknown node, or the weights that leave a node are negative or sum to over 1.
            A hidden node is unknown, or is listed twice.
    """

    def __init__(
        self,
        edges: Mapping[Any, Mapping[Any, float]],
        first: Hashable | Mapping[Any, float],
        hidden: Iterable[Iterable[Any]] = (),
    ) -> None:
        if not isinstance(edges, Mapping):
            raise InputError(f"A graph's edges are a dict from each node to its successors, not {edges!r:.80}.")
        names: dict[str, Hashable] = {}
        for label in edges:
            if names.setdefault(str(label), label) is not label:
                raise InputError(f"The nodes {names[str(label)]!r} and {label!r} have the same name. Rename one.")
        self.edges = {label: _weights(f"node {label}", successors, edges) for label, successors in edges.items()}
        self.first = _weights("the root", {first: 1.0} if isinstance(first, Hashable) else first, edges)
        self.hidden = _hidden_lists(hidden, edges)


class LinearGraph(Graph):
    """Stages 0, 1, ... in a row.

    Args:
        stages: How many there are.
        discount: The factor of each stage's cost against that of the stage before.
        loop: The stage that follows the last one again, which makes the horizon infinite.

    Raises:
        InputError: There is no stage, `loop` is none of them, or the discount is not in (0, 1].
    """

    def __init__(self, stages: int, discount: float = 1.0, *, loop: int | None = None) -> None:
        if not isinstance(stages, Integral) or stages < 1:
            raise InputError(f"A LinearGraph needs a whole number of stages, at least 1, not {stages!r}.")
        if isinstance(loop, bool) or (loop is not None and loop not in range(stages)):
            raise InputError(f"loop must be the stage that follows the last, from 0 to {stages - 1}, not {loop!r}.")
        _check_discount(discount)
        edges = {t: {t + 1: discount} for t in range(stages - 1)}
        super().__init__(edges | {stages - 1: {} if loop is None else {loop: discount}}, first=0)


class MarkovGraph(Graph):
    """A node (t, i) for each stage t and Markov state i.

    Args:
        transitions: `transitions[0][i]` is the probability of starting at (0, i). After that, `transitions[t][i][j]`
            is the probability of moving from (t - 1, i) to (t, j).
        discount: The factor of each stage's cost against that of the stage before.

    Raises:
        InputError: The shapes of two matrices do not fit, or the row of a node that is reached does not sum to 1.
    """

    def __init__(self, transitions: Iterable[ArrayLike], discount: float = 1.0) -> None:
        _check_discount(discount)
        first: dict[Hashable, float] = {}
        edges: dict[Hashable, dict[Hashable, float]] = {}
        sources, reached = [first], np.array([True])
        for t, transition in enumerate(transitions):
            matrix = np.atleast_2d(as_numbers(transition))
            if matrix.ndim != 2 or len(matrix) != len(sources):
                meaning = f"one for each node of stage {t - 1}" if t else "the probabilities of the first nodes"
                raise InputError(
                    f"Transition matrix {t} has shape {matrix.shape}, but needs {len(sources)} row(s): {meaning}."
                )
            labels = [(t, j) for j in range(matrix.shape[1])]
            for i, (source, row) in enumerate(zip(sources, matrix)):
                if not reached[i] and not np.nan_to_num(row).any():
                    continue  # counting transitions in data leaves zeros, or 0 / 0, for a state that never occurs
                weights = as_probabilities(row, f"row {i} of transition matrix {t}") * (discount if t else 1.0)
                source.update(zip(labels, weights.tolist()))
            sources, reached = [edges.setdefault(label, {}) for label in labels], (matrix[reached] > 0).any(axis=0)
        super().__init__(edges, first)


def _weights(source: str, successors: Any, nodes: Mapping[Any, Any]) -> dict[Any, float]:
    if not isinstance(successors, Mapping):
        raise InputError(f"The successors of {source} must be a dict from label to weight, not {successors!r:.80}.")
    for label, weight in successors.items():
        if label not in nodes:
            raise InputError(
                f"An edge leads from {source} to the unknown node {label!r}. A last node needs an entry too: {{}}."
            )
        if not isinstance(weight, Real) or not float(weight) >= 0:
            raise InputError(f"The edge from {source} to node {label} needs a weight from 0 to 1, not {weight!r}.")
    if (total := sum(successors.values())) > 1 + WEIGHT_ROUNDING:
        raise InputError(
            f"The weights that leave {source} sum to {float(total):.10g}, which is more than 1. "
            "If they are rounded probabilities, divide them by their sum."
        )
    return {label: float(weight) for label, weight in successors.items()}


def _hidden_lists(hidden: Any, nodes: Mapping[Any, Any]) -> list[list[Any]]:
    """Those of more than one node."""
    lists = list(hidden) if isinstance(hidden, Iterable) else [hidden]
    found: list[list[Any]] = []
    seen = set()
    for labels in lists:
        if isinstance(labels, str | set | frozenset) or not isinstance(labels, Iterable):
            raise InputError(f"hidden must be a list of lists of nodes, such as [['wet', 'dry']], not {hidden!r:.80}.")
        found.append(list(labels))
        for label in found[-1]:
            if not isinstance(label, Hashable) or label not in nodes:
                raise InputError(f"The hidden node {label!r} is not in the graph. hidden is a list of lists of nodes.")
            if label in seen:
                raise InputError(f"The hidden node {label!r} is listed twice.")
            seen.add(label)
    return [labels for labels in found if len(labels) > 1]


def _check_discount(discount: float) -> None:
    if not isinstance(discount, Real) or not 0 < discount <= 1:
        raise InputError(f"The discount is a factor above 0 and at most 1, not {discount!r}.")
