"""Finite boxes around the states that matter, where a state's own bounds are infinite or only stand for "no limit".

The boxes say where to evaluate an upper function. No bound rests on them: one that is too small only costs time.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxmsp.model.derived import with_free_state
from jaxmsp.model.order import backward_levels
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.ranges import Box, feature_box, state_box
from jaxmsp.model.relaxation import relaxed

LOOSE = 1e4  # a bound this many times beyond the values that a state has had says nothing of where it will be
MARGIN = 4.0  # sizes of a state by which a box outgrows the one before, so that its corners have somewhere to go
ROUNDS = 8  # of propagation; each carries a bound across one more row


def working_boxes(problem: Problem, sizes: Mapping[str, float]) -> dict[int, Box]:
    """A finite box for the outgoing state of each node that is reached and that something follows.

    `sizes` holds a usual magnitude of each state. A loose side becomes what the rows allow from the boxes before it.
    If that is loose too, it is put a little beyond those boxes.
    """
    root, arrivals = len(problem.nodes), problem.weights.T.tocsr()
    boxes: dict[int, Box] = {root: (problem.initial, problem.initial)}
    extents = dict(zip(problem.nodes[next(iter(problem.first))].program.incoming, np.abs(problem.initial)))
    for level, is_cycle in reversed(list(backward_levels(problem))):
        numbers = [number for number in level.tolist() if not problem.is_last(number)]
        for number in numbers:
            node = problem.nodes[number]
            size = np.array([sizes[name] for name in node.program.states])
            extent = np.array([extents.get(name, 0.0) for name in node.program.states])
            box = state_box(node)
            boxes[number] = _clipped(box, extent, size)
            if not is_cycle and not np.array_equal(box, boxes[number]):
                sources = arrivals.indices[arrivals.indptr[number] : arrivals.indptr[number + 1]].tolist()
                entering = np.array([boxes[source] for source in sources if source in boxes])
                tight = propagated(node, (entering[:, 0].min(axis=0), entering[:, 1].max(axis=0)))
                lower, upper = np.where(np.equal(box, boxes[number]), box, _clipped(tight, extent, size))
                if (lower <= upper).all():
                    boxes[number] = lower, upper
        for number in numbers:
            for name, reached in zip(problem.nodes[number].program.states, np.abs(boxes[number]).max(axis=0)):
                extents[name] = max(extents.get(name, 0.0), reached)
    del boxes[root]
    return boxes


def propagated(node: Node, incoming: Box) -> Box:
    """Limits on the node's outgoing state in any outcome, as its rows imply them for an incoming state in a box."""
    program = relaxed(with_free_state(node.program, *incoming), feature_box(node))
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


def _clipped(box: Box, extent: Floats, size: Floats) -> Box:
    lower, upper = box
    span = np.maximum(extent, np.abs(np.clip(0, lower, upper))) + MARGIN * size
    return np.where(lower < -LOOSE * span, -span, lower), np.where(upper > LOOSE * span, span, upper)
