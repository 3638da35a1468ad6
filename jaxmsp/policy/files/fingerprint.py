"""Digests that tell whether a saved policy belongs to a model.

They are taken of the model's meaning, never of its file, so encodings and line ends do not matter. Saved files hold
them, so what goes into them may change only together with the format's version.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmsp.cost_to_go.risk import CVaR, Expectation, Mixture, RiskMeasure, WorstCase, is_ours
from jaxmsp.model.noise import Block, Continuous, Noise, Table
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Affine, Entries, Floats, Ints, Program
from jaxmsp.model.signals import Signals
from jaxmsp_kernels.core.tolerances import OUTERMOST_PROBE

NOISY_BITS = 16  # of a float's 52: machines disagree on the last bits of exp or a quantile; this leaves 11 digits
PROBES = 64  # values asked of a function, which cannot be compared in any other way
_LEVELS = np.r_[OUTERMOST_PROBE, (np.arange(PROBES - 2) + 0.5) / (PROBES - 2), 1 - OUTERMOST_PROBE]


def of_structure(problem: Problem) -> str:
    """What a policy needs to make decisions: the sense, the graph, the states and the variables."""

    @cache
    def outline(program: Program) -> str:
        return digest(program.incoming, program.states, sorted(program.variables), len(program.constraints))

    nodes = [(node.name, outline(node.program), *more) for node, more in zip(problem.nodes, of_signals(problem))]
    return digest(problem.sense, nodes, [[number for number, _ in edges] for edges in edges_of(problem)])


def of_signals(problem: Problem) -> list[tuple]:
    """What the saddle cuts of each node are in: the price states, the widest hidden list, and the node's own list."""
    if not problem.is_saddle:
        return [()] * len(problem.nodes)
    signals = Signals(problem)
    lists = [[problem.nodes[number].name for number in numbers] for numbers in signals.lists[:-1]]
    return [(signals.price_states.tolist(), signals.widest, names) for names in lists]


def with_structure(problem: Problem, structure: str) -> Problem | None:
    """The problem if it has this structure, perhaps with its nodes and states in the order of its file's keys."""
    if of_structure(problem) == structure:
        return problem
    return None if problem.as_listed is None else with_structure(problem.as_listed(), structure)


def of_data(problem: Problem, risk: Sequence[RiskMeasure], future_bound: float | None) -> str:
    """All else that the cuts and bounds of a run rest on. `problem` is the one trained on, with its sample."""
    program, noise, edges = cache(of_program), cache(of_noise), edges_of(problem)
    reached = np.flatnonzero(problem.depths >= 0).tolist()
    nodes = [(program(problem.nodes[number].program), noise(problem.nodes[number].noise)) for number in reached]
    measures = [of_measure(risk[number], problem, edges[number]) for number in (*reached, -1) if edges[number]]
    weights = [weight for leaving in edges for _, weight in leaving]
    bound = [] if future_bound is None else [future_bound]
    return digest(nodes, measures, of_numbers(weights), of_numbers(problem.initial), of_numbers(bound))


def digest(*values: Any) -> str:
    """The SHA-256 of values that JSON can hold."""
    return hashlib.sha256(json.dumps(values, default=int).encode()).hexdigest()


def of_numbers(*arrays: ArrayLike) -> str:
    hashed = hashlib.sha256()
    for array in arrays:
        bits = (np.asarray(array, np.float64).ravel() + 0.0).view(np.uint64)  # adding 0 turns -0 into 0
        rounded = (bits + np.uint64(1 << NOISY_BITS - 1)) >> np.uint64(NOISY_BITS)
        hashed.update(len(bits).to_bytes(8, "little") + rounded.astype("<u8").tobytes())
    return hashed.hexdigest()


def edges_of(problem: Problem) -> list[list[tuple[int, float]]]:
    """The successors and weights of each node, then of the root."""
    sources = [*(node.successors for node in problem.nodes), problem.first]
    return [sorted(edge for edge in source.items() if edge[1] > 0) for source in sources]


def of_program(program: Program) -> str:
    costs = program.cost, program.incoming_cost, program.constant
    bounds = program.lower, program.upper, program.row_lower, program.row_upper
    vectors = [of_numbers(vector.base, *_slopes(vector, np.arange(len(vector.base)))) for vector in (*costs, *bounds)]
    matrices = _matrix(program.recourse), _matrix(program.technology)
    if program.squares:
        vectors.append(_matrix(program.squares.terms))
    if program.prices:
        vectors += [of_numbers(program.prices.places), _matrix(program.prices.terms)]
    continuous = digest(vectors, matrices, program.outgoing.tolist(), program.products)
    return digest(continuous, program.integers) if program.integers else continuous


def _matrix(matrix: Entries) -> str:
    order = np.lexsort((matrix.columns, matrix.rows))
    slopes = _slopes(matrix.values, np.argsort(order))
    return of_numbers(matrix.rows[order], matrix.columns[order], matrix.values.base[order], *slopes)


def _slopes(vector: Affine, places: Ints) -> tuple[ArrayLike, ...]:
    """The place, feature and value of each slope that is not 0, in that order, however they are stored."""
    entries, features, values = np.repeat(places, np.diff(vector.slope.indptr)), vector.slope.indices, vector.slope.data
    order = np.lexsort((features, entries))
    order = order[values[order] != 0]
    return entries[order], features[order], values[order]


def of_noise(noise: Noise) -> str:
    return digest([of_numbers(block.columns, *_distribution(block)) for block in noise.blocks])


def _distribution(block: Block) -> tuple[Floats, ...]:
    if isinstance(block, Table):
        return block.support
    return (block.quantile(_LEVELS) if isinstance(block, Continuous) else block.draw(np.random.default_rng(0), PROBES),)


def of_measure(measure: RiskMeasure, problem: Problem, edges: list[tuple[int, float]]) -> Any:
    """A measure of ours by its parameters; any other by the weights that it gives to fixed costs."""
    if type(measure) in (Expectation, WorstCase):
        return "mean" if type(measure) is Expectation else "worst"
    if type(measure) is CVaR:
        return "cvar", of_numbers(measure.tail, measure.weight)
    if type(measure) is Mixture:
        return "mixture", [(of_numbers(share), of_measure(part, problem, edges)) for share, part in measure.parts]
    if is_ours(measure):
        return type(measure).__name__, of_numbers(*vars(measure).values())
    masses = np.concatenate([weight * problem.nodes[number].noise.outcomes()[1] for number, weight in edges])
    costs = np.random.default_rng(0).random((8, len(masses))) * 10.0 ** np.arange(8)[:, None]
    return "own", of_numbers(*(measure(row, masses / masses.sum()) for row in costs))
