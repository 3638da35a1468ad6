"""Models written in Python: a graph, and a function that builds each of its nodes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.model.draft import Draft
from jaxmsp.model.expression import Scope
from jaxmsp.model.graphs import Graph, LinearGraph
from jaxmsp.model.hidden import check_hidden
from jaxmsp.model.noise import Noise
from jaxmsp.model.prices import Unpriced, with_prices
from jaxmsp.model.problem import Node, Problem, Sense
from jaxmsp.model.program import Floats
from jaxmsp.model.quadratic import check_weights
from jaxmsp.model.ranges import feature_box, least
from jaxmsp.model.sampling import ENUMERATED_BY_DEFAULT
from jaxmsp.model.seasons import check_seasons
from jaxmsp.model.spelling import suggestion
from jaxmsp.model.stage import Stage

__all__ = ["Model", "Stage"]

Build = Callable[[Stage, Any], object]


class Model:
    """A multistage stochastic linear program.

    Args:
        graph: The nodes, and which follows which: a `LinearGraph`, a `MarkovGraph` or a `Graph`.
        build: Called as `build(stage, label)` once for each node, to declare that node's program on the `Stage`.
        sense: "min" or "max".
        name: What reports and files call the model.

    Raises:
        InputError: A stage is declared wrongly, the stages differ in their states, or a cycle has no discount or
            is no whole number of a fitted process's years.
    """

    problem: Problem
    files: tuple[Path, ...] = ()  # that it was read from, which nothing is written over

    def __init__(self, graph: Graph, build: Build, sense: Sense = "min", name: str = "model") -> None:
        if not isinstance(graph, Graph):
            raise InputError(f"A model needs a LinearGraph, a MarkovGraph or a Graph first, not {graph!r:.80}.")
        if not callable(build):
            raise InputError(f"A model needs a function build(stage, label) second, not {build!r:.80}.")
        if sense not in ("min", "max"):
            raise InputError(f'The sense must be "min" or "max", not {sense!r}.')
        if not graph.edges:
            raise InputError("The graph has no nodes.")

        word, sign = "stage" if isinstance(graph, LinearGraph) else "node", 1.0 if sense == "min" else -1.0
        drafts = [_draft(build, label, f"{word} {label}", sign) for label in graph.edges]
        for draft in drafts[1:]:
            _check_same_states(drafts[0], draft)
        states = tuple(drafts[0].incoming)
        numbers = {label: number for number, label in enumerate(graph.edges)}
        unpriced = [
            Unpriced(draft.scope.title, *draft.program(states), is_last=not any(successors.values()))
            for draft, successors in zip(drafts, graph.edges.values())
        ]
        nodes = tuple(
            Node(
                name=str(label),
                program=program,
                noise=Noise(tuple(draft.blocks)),
                successors={numbers[successor]: weight for successor, weight in successors.items()},
                label=label,
                processes=draft.processes,
            )
            for draft, program, (label, successors) in zip(drafts, with_prices(unpriced, sign), graph.edges.items())
        )
        for node, draft in zip(nodes, drafts):
            _check_random_weights(node, sign, draft.scope.title)
        first = {numbers[label]: weight for label, weight in graph.first.items()}
        initial = np.concatenate([np.zeros(0), *(_initial(state, drafts) for state in drafts[0].states)])
        caveats = tuple(dict.fromkeys(caveat for draft in drafts for caveat in draft.caveats))
        hidden = tuple(tuple(numbers[label] for label in labels) for labels in graph.hidden)
        self.problem = Problem(nodes, first, initial, sense, name, caveats=caveats, hidden=hidden)
        check_hidden(self.problem)
        check_seasons(self.problem)

    @classmethod
    def of(cls, problem: Problem, files: Sequence[Path] = ()) -> Model:
        """The model of a problem that is already built."""
        model = cls.__new__(cls)
        model.problem, model.files = problem, tuple(file.absolute() for file in files)
        return model

    def __repr__(self) -> str:
        return f"<Model {self.problem.name!r}: {self.problem.sense}, {len(self.problem.nodes)} node(s)>"


def _draft(build: Build, label: Hashable, title: str, sign: float) -> Draft:
    draft = Draft(Scope(title), sign)
    try:
        build(Stage(draft), label)
    except InputError as error:
        error.args = (f"In {title}: {error}",)  # in place, so that the traceback still leads to the user's line
        raise
    draft.finished = True
    return draft


def _check_random_weights(node: Node, sign: float, title: str) -> None:
    squares = node.program.squares
    if squares is None or squares.weights.slope.nnz == 0:
        return
    lowest = least(squares.weights, feature_box(node))
    if not (lowest >= 0).all() and node.noise.count <= ENUMERATED_BY_DEFAULT:  # the ranges know no dependence
        lowest = squares.weights.at(node.program.features(node.noise.outcomes()[0])).min(axis=0)
    try:
        check_weights(node.program, lowest, sign)
    except InputError as error:
        raise InputError(f"In {title}: {error}") from None


def _check_same_states(first: Draft, other: Draft) -> None:
    for having, lacking in ((first, other), (other, first)):
        for name, shape in having.states.items():
            if name not in lacking.states:
                raise InputError(
                    f'The state "{name}" of {having.scope.title} is missing in {lacking.scope.title}. '
                    f"Every stage declares the same states.{suggestion(name, lacking.states.keys() - having.states)}"
                )
            if lacking.states[name] != shape:
                raise InputError(
                    f'The state "{name}" has shape {shape} in {having.scope.title}, '
                    f"but {lacking.states[name]} in {lacking.scope.title}."
                )


def _initial(name: str, drafts: Sequence[Draft]) -> Floats:
    givers = [draft for draft in drafts if name in draft.initial]
    if not givers:
        raise InputError(f'The state "{name}" has no initial value. Give it initial= in {drafts[0].scope.title}.')
    value = givers[0].initial[name]
    for draft in givers[1:]:
        if not np.array_equal(draft.initial[name], value):
            raise InputError(
                f'The state "{name}" has the initial value {value.squeeze()} in {givers[0].scope.title}, '
                f"but {draft.initial[name].squeeze()} in {draft.scope.title}. It is the value before the first stage, "
                "so give it once, or the same everywhere."
            )
    return value
