"""Where the states can be: a box for each node's outgoing state, carried forward from the root.

Lower bounds, the domains of integer states and the boxes of upper functions each add their own rule for one node.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxmsp.model.derived import with_free_state
from jaxmsp.model.order import backward_order
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats, Ints, Program
from jaxmsp.model.ranges import Box, feature_box, state_box
from jaxmsp.model.relaxation import relaxed

ROUNDS = 8  # of propagation; each carries a bound across one more row


class Reach:
    """A list of boxes has one for each node's outgoing state, and then one for the root's."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._arrivals = problem, problem.weights.T.tocsr()
        self._reached = np.append(problem.depths >= 0, True)
        self.declared = [*map(state_box, problem.nodes), (problem.initial, problem.initial)]

    def sources(self, number: int) -> list[int]:
        """What can come before the node. If the node is reached, that is only what is reached too."""
        sources = self._arrivals.indices[slice(*self._arrivals.indptr[number : number + 2])]
        return (sources[self._reached[sources]] if self._reached[number] else sources).tolist()

    def entering(self, number: int, boxes: Sequence[Box]) -> Box:
        """The smallest box that holds those of the node's sources."""
        anywhere = np.full(len(self.problem.nodes[number].program.incoming), np.inf)
        ends = np.array([boxes[source] for source in self.sources(number)] or [(-anywhere, anywhere)])
        return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)

    def forward_order(self) -> Iterator[tuple[list[int], bool]]:
        """The reached nodes that something follows, in sets that come after their sources, and if a set is a cycle."""
        for numbers, is_cycle in reversed(list(backward_order(self.problem))):
            yield [number for number in numbers.tolist() if not self.problem.is_last(number)], is_cycle

    def narrowed(self, rule: Callable[[int, Box], Box]) -> list[Box]:
        """The boxes that a `rule` gives for each of those nodes, from its number and the box that enters it.

        What enters the first node of a cycle from its last is as declared. So the boxes are proven if the rule is.
        """
        boxes = list(self.declared)
        for numbers, _ in self.forward_order():
            for number in numbers:
                boxes[number] = rule(number, self.entering(number, boxes))
        return boxes


def in_any_outcome(node: Node, entering: Box) -> Program:
    """A program without randomness that allows whatever the node can do from a state in the box."""
    return relaxed(with_free_state(node.program, *entering), feature_box(node))


def propagated(node: Node, incoming: Box) -> Box:
    """Limits on the node's outgoing state in any outcome, as its rows imply them for an incoming state in a box."""
    program = in_any_outcome(node, incoming)
    matrix, lower, upper = program.recourse, program.lower.base.copy(), program.upper.base.copy()
    # Each side of a row is one inequality `entries'y <= side`.
    sides = np.append(program.row_upper.base, -program.row_lower.base)
    rows, columns = np.append(matrix.rows, len(program.constraints) + matrix.rows), np.tile(matrix.columns, 2)
    entries = np.append(matrix.values.base, -matrix.values.base)
    binding = (entries != 0) & np.isfinite(sides[rows])
    rows, columns, entries = rows[binding], columns[binding], entries[binding]
    rising = entries > 0
    for _ in range(ROUNDS if len(rows) else 0):
        with np.errstate(invalid="ignore", over="ignore"):
            least = entries * np.where(rising, lower[columns], upper[columns])
            limits = (sides[rows] - _sum_of_others(rows, least)) / entries
        np.fmin.at(upper, columns[rising], limits[rising])
        np.fmax.at(lower, columns[~rising], limits[~rising])
    return lower[program.outgoing], upper[program.outgoing]


def _sum_of_others(rows: Ints, terms: Floats) -> Floats:
    """For each term, the sum of the others in its row. A row's largest term is kept apart, or it would drown them."""
    order = np.lexsort((-np.abs(terms), rows))
    largest = np.zeros(len(terms), bool)
    largest[order[np.append(True, np.diff(rows[order]) > 0)]] = True
    rest = np.bincount(rows, np.where(largest, 0, terms))[rows]
    top = np.bincount(rows, np.where(largest, terms, 0))[rows]
    return np.where(largest, rest, rest - terms + top)
