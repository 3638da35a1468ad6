"""The deterministic equivalent: one LP with a copy of a node's program for each vertex of the scenario tree.

A vertex is one visit to a node with one outcome. Vertex 0 is the root, whose columns are fixed at the initial state.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxmsp.errors import InputError
from jaxmsp.model.problem import Node, Problem, Sense
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.quadratic import separable
from jaxmsp.model.signals import Signals, Unfolded

LARGEST_FORM = 30_000_000  # rows, columns and matrix entries together; HiGHS needs several GB for that many


class Copies(NamedTuple):
    """Consecutive rows or columns: all of `names`, once for each of `vertices`."""

    names: Sequence[str]
    vertices: Ints


@dataclass(frozen=True, eq=False)
class ExtensiveForm:
    """min cost'y + constant  subject to  row_lower <= matrix y <= row_upper,  lower <= y <= upper.

    Like a program it always minimises: where `sense` is "max", the user's objective is the negative. A quadratic
    cost is paid on columns of its own: each of `squares` must be at least the square of its column among `roots`.
    """

    cost: Floats
    constant: float
    matrix: sparse.csc_array
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    sense: Sense
    first_stage: Mapping[str, int] | None  # the column of each variable; None if the first stage is random
    rows: tuple[Copies, ...]
    columns: tuple[Copies, ...]
    integers: Ints  # the columns that take whole values only
    roots: Ints
    squares: Ints

    def row_names(self) -> list[str]:
        """`constraint@vertex` for each row."""
        return _names(self.rows)

    def column_names(self) -> list[str]:
        """`variable@vertex` for each column."""
        return _names(self.columns)


def tree_size(problem: Problem) -> int | float:
    """The vertices of the scenario tree, the root aside: a possibly huge integer, or infinity."""
    if problem.cycles or any(problem.nodes[n].noise.count == math.inf for n in np.flatnonzero(problem.depths >= 0)):
        return math.inf
    return sum(_vertex_counts(problem, _outcome_counts(problem)).values())


def extensive_form(problem: Problem, risk: ArrayLike | None = None) -> ExtensiveForm:
    """The whole problem as one LP.

    `risk` is a (weight, tail) pair for all branchings, or one pair for each node and a last one for the root. The
    branching's value is (1 - weight) times the mean plus weight times the mean of the worst `tail` of the mass, all
    times the total mass. A tail of 0 is the worst case.
    """
    signals = Signals(problem) if problem.is_saddle else None
    problem = signals.seen if signals else problem
    check_extensive_size(problem, _outcome_counts(problem))
    weights, tails = _risk_pairs(problem, risk).T
    tree = _Tree(problem, signals)
    vertices = _Vertices(*map(np.concatenate, zip(*tree.vertices)))
    if weights.any():
        cost, constant = _nested_objective(tree, vertices, weights[vertices.nodes], tails[vertices.nodes]), 0.0
    else:
        owners, columns, values = tree.costs.joined()
        cost = np.bincount(columns, vertices.probabilities[owners] * values, tree.columns.count).astype(float)
        constant = float(vertices.probabilities @ vertices.constants)

    rows, columns, values = tree.entries.joined()
    matrix = sparse.csc_array((values, (rows, columns)), shape=(tree.rows.count, tree.columns.count))
    first_stage = None
    if np.count_nonzero(vertices.parents == 0) == 1:
        names = problem.nodes[problem.first_nodes[0]].program.variables
        first_stage = {name: len(problem.initial) + i for i, name in enumerate(names)}
    return ExtensiveForm(
        cost=cost,
        constant=constant,
        matrix=matrix,
        row_lower=np.concatenate(tree.rows.lower),
        row_upper=np.concatenate(tree.rows.upper),
        lower=np.concatenate(tree.columns.lower),
        upper=np.concatenate(tree.columns.upper),
        sense=problem.sense,
        first_stage=first_stage,
        rows=tuple(tree.rows.copies),
        columns=tuple(tree.columns.copies),
        integers=np.concatenate(tree.integers),
        roots=np.concatenate(tree.roots),
        squares=np.concatenate(tree.squares),
    )


class _Axis:
    """The rows or the columns of a growing LP."""

    def __init__(self) -> None:
        self.count = 0
        self.copies: list[Copies] = []
        self.lower: list[Floats] = []
        self.upper: list[Floats] = []

    def add(self, names: Sequence[str], vertices: Ints, lower: ArrayLike, upper: ArrayLike) -> Ints:
        """Append `names` for each vertex, and return their numbers as (vertices, names)."""
        numbers = self.count + np.arange(len(vertices) * len(names)).reshape(len(vertices), len(names))
        self.count += numbers.size
        self.copies.append(Copies(names, vertices))
        self.lower.append(np.broadcast_to(np.asarray(lower, float), numbers.shape).ravel())
        self.upper.append(np.broadcast_to(np.asarray(upper, float), numbers.shape).ravel())
        return numbers


class _Triplets:
    """The nonzero entries of a growing sparse matrix."""

    def __init__(self) -> None:
        self.parts: list[list[np.ndarray]] = []

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        part = np.broadcast_arrays(rows, columns, values)
        nonzero = part[2] != 0
        self.parts.append([array[nonzero] for array in part])

    def joined(self) -> tuple[Ints, Ints, Floats]:
        rows, columns, values = map(np.concatenate, zip(*self.parts))
        return rows, columns, values


class _Arrivals(NamedTuple):
    """The ways to reach a node."""

    parents: Ints
    weights: Floats  # of the edge from the parent
    probabilities: Floats  # of the parent
    states: Ints  # (arrivals, states), the columns of the incoming state
    known: Floats  # the full states of `Signals`, if the model has any


class _Vertices(NamedTuple):
    nodes: Ints
    parents: Ints
    masses: Floats  # the edge's weight times the outcome's probability
    probabilities: Floats  # the product of the masses from the root
    constants: Floats  # of the stage cost


class _Tree:
    """The constraints and the stage cost of every vertex."""

    def __init__(self, problem: Problem, signals: Signals | None) -> None:
        self._signals = signals
        self.rows, self.columns = _Axis(), _Axis()
        self.entries, self.costs = _Triplets(), _Triplets()  # `costs` has a row for each vertex
        self.integers: list[Ints] = []
        self.count = 1
        self.roots, self.squares = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        self._arrivals: dict[int, list[_Arrivals]] = defaultdict(list)

        order, root, certain = _in_order(problem), np.zeros(1, np.int64), np.ones(1)
        self.vertices = [_Vertices(root + len(problem.nodes), root - 1, certain, certain, np.zeros(1))]
        states = self.columns.add(problem.nodes[order[0]].program.incoming, root, problem.initial, problem.initial)
        self._leave(problem.first, root, certain, states, signals.initial[None] if signals else np.empty((1, 0)))
        for number in order:
            self._visit(number, problem.nodes[number])

    def _visit(self, number: int, node: Node) -> None:
        """Add a vertex for each arrival at `node` and each of its outcomes."""
        program, (outcomes, chances) = separable(node.program), node.noise.outcomes()
        arrivals = _Arrivals(*map(np.concatenate, zip(*self._arrivals.pop(number))))
        arrival, outcome, masses, known, price_costs = self._unfold(number, arrivals, chances)
        vertices = self.count + np.arange(len(arrival))
        self.count += len(vertices)
        features, incoming = program.features(outcomes)[outcome], arrivals.states[arrival]

        columns = self.columns.add(program.variables, vertices, program.lower.at(features), program.upper.at(features))
        self.integers.append(columns[:, list(program.integers)].ravel())
        rows = self.rows.add(
            program.constraints, vertices, program.row_lower.at(features), program.row_upper.at(features)
        )
        for matrix, cost, targets in (
            (program.recourse, program.cost, columns),
            (program.technology, program.incoming_cost, incoming),
        ):
            self.entries.add(rows[:, matrix.rows], targets[:, matrix.columns], matrix.values.at(features))
            self.costs.add(vertices[:, None], targets, cost.at(features))
        if prices := program.prices:
            self.costs.add(
                vertices[:, None], np.hstack([columns, incoming[:, ::-1]])[:, prices.terms.columns], price_costs
            )
        if squares := program.squares:
            names = [f"{program.variables[column]}#squared" for column in squares.places]
            paid, weights = self.columns.add(names, vertices, 0.0, np.inf), squares.weights.at(features)
            self.costs.add(vertices[:, None], paid, weights)
            self.roots.append(columns[:, squares.places][weights > 0])
            self.squares.append(paid[weights > 0])

        probabilities = arrivals.probabilities[arrival] * masses
        nodes, constants = np.full(len(vertices), number), program.constant.at(features)[:, 0]
        self.vertices.append(_Vertices(nodes, arrivals.parents[arrival], masses, probabilities, constants))
        self._leave(node.successors, vertices, probabilities, columns[:, program.outgoing], known)

    def _unfold(self, number: int, arrivals: _Arrivals, chances: Floats) -> Unfolded:
        if self._signals:
            return self._signals.unfold(number, arrivals.known, arrivals.weights)
        arrival, outcome = np.divmod(np.arange(len(arrivals.parents) * len(chances)), len(chances))
        nothing = np.empty((len(arrival), 0))
        return Unfolded(arrival, outcome, arrivals.weights[arrival] * chances[outcome], nothing, nothing)

    def _leave(
        self, successors: Mapping[int, float], vertices: Ints, probabilities: Floats, states: Ints, known: Floats
    ) -> None:
        for successor in _possible(successors):
            weights = np.full(len(vertices), successors[successor])
            self._arrivals[successor].append(_Arrivals(vertices, weights, probabilities, states, known))


def _nested_objective(tree: _Tree, vertices: _Vertices, weights: Floats, tails: Floats) -> Floats:
    """Add Rockafellar and Uryasev's form of each branching to `tree`, and return the cost of the root's value:

    value = stage cost + sum over children of mass ((1 - weight) child's value + weight (threshold + excess / tail)),
    excess >= child's value - threshold,    excess >= 0.
    """
    owners, columns, costs = tree.costs.joined()
    unit = float(np.median(np.abs(costs))) if len(costs) else 1.0  # of value: keeps the new entries near 1
    everyone, constants = np.arange(tree.count), vertices.constants[:, None] / unit
    values = tree.columns.add(["#value"], everyone, -np.inf, np.inf)[:, 0]
    sums = tree.rows.add(["#value"], everyone, constants, constants)[:, 0]
    parents = vertices.parents[1:]
    tree.entries.add(sums, values, 1.0)
    tree.entries.add(sums[owners], columns, -costs / unit)
    tree.entries.add(sums[parents], values[1:], -vertices.masses[1:] * (1 - weights[parents]))

    children = everyone[1:][weights[parents] > 0]
    parents = vertices.parents[children]
    averse, branching = np.unique(parents, return_inverse=True)
    shares, tails = vertices.masses[children] * weights[parents], tails[parents]
    thresholds = tree.columns.add(["#threshold"], averse, -np.inf, np.inf)[branching, 0]
    excesses = tree.columns.add(["#excess"], children, 0.0, np.where(tails > 0, np.inf, 0.0)[:, None])[:, 0]
    floors = tree.rows.add(["#excess"], children, 0.0, np.inf)
    tree.entries.add(floors, np.column_stack([excesses, thresholds, values[children]]), [1.0, 1.0, -1.0])
    tree.entries.add(sums[parents], thresholds, -shares)
    tree.entries.add(sums[parents], excesses, -shares / np.where(tails > 0, tails, np.inf))

    cost = np.zeros(tree.columns.count)
    cost[values[0]] = unit
    return cost


def _risk_pairs(problem: Problem, risk: ArrayLike | None) -> Floats:
    pairs = np.asarray((0, 1) if risk is None else risk, float)
    if not np.all((pairs >= 0) & (pairs <= 1)):
        raise InputError("The weight and the tail of a risk measure must lie between 0 and 1.")
    return np.broadcast_to(pairs, (len(problem.nodes) + 1, 2))


def check_extensive_size(problem: Problem, outcomes: Sequence[int | float]) -> None:
    """Raises InputError if there is no extensive form with these numbers of outcomes at the nodes."""
    if problem.cycles:
        raise InputError(
            f"Node {problem.nodes[problem.cycles[0][0]].name} is on a cycle, so the scenario tree is infinite "
            "whatever --samples is, and there is no extensive form. Choose another method."
        )
    way_out = "Use fewer outcomes with --samples, or choose another method."
    if any(count == math.inf and depth >= 0 for count, depth in zip(outcomes, problem.depths)):
        raise InputError(f"The noise has infinitely many outcomes, so there is no extensive form. {way_out}")
    size = 0
    for number, count in _vertex_counts(problem, outcomes).items():
        program = problem.nodes[number].program
        parts = program.variables, program.constraints, program.recourse.rows, program.technology.rows
        size += count * (1 + len(program.randoms) + sum(map(len, parts)))
    if size > LARGEST_FORM:
        many = f"{size:,}" if size < 10**12 else f"about 10^{math.log10(size):.0f}"
        raise InputError(
            f"The extensive form would have {many} rows, columns and entries; the limit is {LARGEST_FORM:,}. {way_out}"
        )


def _outcome_counts(problem: Problem) -> list[int | float]:
    return [node.noise.count for node in problem.nodes]


def _vertex_counts(problem: Problem, outcomes: Sequence[int | float]) -> dict[int, int]:
    """For each reachable node of a finite tree."""
    counts = defaultdict(int, dict.fromkeys(_possible(problem.first), 1))
    for number in _in_order(problem):
        counts[number] *= int(outcomes[number])
        for successor in _possible(problem.nodes[number].successors):
            counts[successor] += counts[number]
    return counts


def _in_order(problem: Problem) -> list[int]:
    """The reachable nodes, each before its successors."""
    reached = np.flatnonzero(problem.depths >= 0).tolist()
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(reached, ()))
    for number in reached:
        for successor in _possible(problem.nodes[number].successors):
            sorter.add(successor, number)
    return list(sorter.static_order())


def _possible(successors: Mapping[int, float]) -> list[int]:
    return [number for number, weight in successors.items() if weight > 0]


def _names(copies: Iterable[Copies]) -> list[str]:
    return [f"{name}@{vertex}" for names, vertices in copies for vertex in vertices.tolist() for name in names]
