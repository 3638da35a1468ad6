"""The one form that every model takes: a graph of nodes, each with a program and its noise."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxmsp.errors import InputError
from jaxmsp.model.noise import Noise
from jaxmsp.model.program import Floats, Ints, Program
from jaxmsp.model.spelling import suggestion
from jaxmsp.model.timeline import TIMELESS, Timeline
from jaxmsp_kernels.core.tolerances import WEIGHT_ROUNDING

Sense = Literal["min", "max"]
Scenario = tuple[tuple[int, Floats], ...]  # the node and the outcome at each step


@dataclass(frozen=True, eq=False)
class Node:
    name: str
    program: Program
    noise: Noise
    successors: Mapping[int, float]  # node number to weight; what the weights lack to 1 is a discount
    label: object = None  # what a Python graph calls the node, if that is not its name
    processes: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)  # by name: a fitted one, and its step


@dataclass(frozen=True, eq=False)
class Problem:
    """Every successor's incoming states are its predecessor's outgoing states, in the same order."""

    nodes: tuple[Node, ...]
    first: Mapping[int, float]  # the successors of the root
    initial: Floats  # the state that enters the first nodes
    sense: Sense = "min"
    name: str = "model"
    validation: tuple[Scenario, ...] = ()
    checksum: str = field(default="", repr=False)  # SHA-256 of the file that held the model, if there was one
    # Gives the same model with its nodes and states in the order of its file's keys, where that is another order.
    as_listed: Callable[[], Problem] | None = field(default=None, repr=False)
    caveats: tuple[str, ...] = ()  # what a reader of its results must know
    sample_numbers: tuple[int, ...] = ()  # what each node's sample is drawn by, if not by the node's own number
    timeline: Timeline | None = field(default=None, repr=False)  # of a model that was cut along time
    hidden: tuple[tuple[int, ...], ...] = ()  # lists of the nodes that cannot be told apart

    def __post_init__(self) -> None:
        if not any(weight > 0 for weight in self.first.values()):
            raise InputError("The model has no first node: no edge of positive weight leaves the root.")
        for node in self.nodes:
            for number in node.successors:
                _check_states(node, self.nodes[number])
        self._check_cycles()
        if self.is_quadratic and self.has_integers:
            raise InputError(
                "A model may have integer variables or quadratic costs, but not both. Relax the integers, or make "
                "the cost piecewise linear."
            )

    @property
    def sign(self) -> float:
        """The factor from a minimised cost to the user's objective."""
        return 1.0 if self.sense == "min" else -1.0

    @cached_property
    def has_integers(self) -> bool:
        """Whether some stage is a MILP. A cost-to-go then need not be convex, and an LP's point is no decision."""
        return any(node.program.integers for node in self.nodes)

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether the cost of some node has a quadratic term."""
        return any(node.program.squares is not None for node in self.nodes)

    @cached_property
    def saddle_features(self) -> str:
        """What makes the cost-to-go concave in some direction, in words; empty if it is convex."""
        program = self.nodes[0].program
        has_prices = program.prices is not None or (program.charges is not None and not self.hidden)
        return " and ".join(["prices that multiply variables"] * has_prices + ["hidden nodes"] * bool(self.hidden))

    @property
    def is_saddle(self) -> bool:
        return bool(self.saddle_features)

    def require_convex(self, what: str, way_out: str = "") -> None:
        """Raises InputError if the model has prices or hidden nodes."""
        if self.is_saddle:
            raise InputError(f"{what} does not take a model with {self.saddle_features}. {way_out}".rstrip())

    @cached_property
    def numbers(self) -> dict[object, int]:
        """Each node's number, by its name and by its label."""
        names: dict[object, int] = {node.name: number for number, node in enumerate(self.nodes)}
        return names | {node.label: number for number, node in enumerate(self.nodes) if node.label is not None}

    def number(self, label: object) -> int:
        if label not in self.numbers:
            some = ", ".join(repr(node.name if node.label is None else node.label) for node in self.nodes[:4])
            hint = suggestion(label, (node.name for node in self.nodes), 0.8) if isinstance(label, str) else ""
            raise InputError(f"The model has no node {label!r}. Its first nodes are {some}.{hint}")
        return self.numbers[label]

    def state_at(self, number: int, name: str) -> str:
        """What a node calls a state. The name of a store stands for its level at the end of the node's stage."""
        if self.timeline is None or name not in self.timeline.stores or self.timeline.stages[number] == TIMELESS:
            return name
        return self.timeline.stores[name][self.timeline.stages[number]]

    def list_of(self, number: int) -> tuple[int, ...]:
        """The node and those that it cannot be told from."""
        return next((numbers for numbers in self.hidden if number in numbers), (number,))

    def is_last(self, number: int) -> bool:
        """Whether nothing can follow the node."""
        return not any(weight > 0 for weight in self.nodes[number].successors.values())

    def branch_count(self, number: int) -> int:
        """The number of outcomes that can follow the node; 0 if it is never reached."""
        following = [self.nodes[after] for after, weight in self.nodes[number].successors.items() if weight > 0]
        return sum(int(node.noise.count) for node in following) if self.depths[number] >= 0 else 0

    @cached_property
    def first_nodes(self) -> list[int]:
        return [number for number, weight in self.first.items() if weight > 0]

    @property
    def has_certain_start(self) -> bool:
        """Whether there is one first decision, made before anything is known."""
        return len(self.first_nodes) == 1 and self.nodes[self.first_nodes[0]].noise.count == 1

    @cached_property
    def ends_by_second_stage(self) -> bool:
        return not self.cycles and all(map(self.is_last, np.flatnonzero(self.depths > 0).tolist()))

    @property
    def is_two_stage(self) -> bool:
        """Whether the start is certain, and last nodes alone follow it."""
        return self.has_certain_start and self.ends_by_second_stage and not self.is_last(self.first_nodes[0])

    @cached_property
    def weights(self) -> sparse.csr_array:
        """The edges of positive weight. The root is one more node, after the others."""
        sources = [*(node.successors for node in self.nodes), self.first]
        edges = [(i, j, weight) for i, source in enumerate(sources) for j, weight in source.items() if weight > 0]
        rows, columns, weights = zip(*edges)
        return sparse.csr_array((weights, (rows, columns)), shape=(len(sources), len(sources)))

    @cached_property
    def depths(self) -> Ints:
        """The fewest steps from a first node to each node; -1 where a node is never reached."""
        steps = csgraph.dijkstra(self.weights, indices=len(self.nodes), unweighted=True)[:-1]
        return np.where(np.isfinite(steps), steps - 1, -1).astype(np.int64)

    @cached_property
    def cycles(self) -> list[Ints]:
        """The sets of reachable nodes that can follow one another for ever."""
        _, components = csgraph.connected_components(self.weights, connection="strong")
        looping = (np.bincount(components)[components] > 1) | (self.weights.diagonal() > 0)
        reached = looping[:-1] & (self.depths >= 0)
        return [np.flatnonzero(components == component) for component in np.unique(components[:-1][reached])]

    def _check_cycles(self) -> None:
        for cycle in self.cycles:
            if self.weights[cycle][:, cycle].sum(axis=1).min() > 1 - WEIGHT_ROUNDING:
                names = ", ".join(self.nodes[number].name for number in cycle[:5])
                raise InputError(
                    f"The cycle through node {names} has no discount, so its total cost is not defined. "
                    "Make the weights that leave one of its nodes sum to less than 1."
                )


def _check_states(node: Node, successor: Node) -> None:
    leaving, entering = node.program.states, successor.program.incoming
    if leaving != entering:
        odd = sorted(set(leaving) ^ set(entering))
        detail = f'the state "{odd[0]}" is in only one of them' if odd else "their states are in different orders"
        raise InputError(f"Node {successor.name} follows node {node.name}, but {detail}.")
