"""Finite boxes around the states that matter, where a state's own bounds are infinite or only stand for "no limit".

The boxes say where to evaluate an upper function. No bound rests on them: one that is too small only costs time.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from statistics import median_low

import numpy as np

from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats
from jaxmsp.model.ranges import Box, feature_box, least, most
from jaxmsp.model.reach import Reach, propagated
from jaxmsp.stages.stages import Stages
from jaxmsp_kernels.core.tolerances import WORKING_RANGE

MARGIN = 4.0  # sizes of a state by which a box outgrows the one before, so that its corners have somewhere to go


def state_sizes(stages: Stages) -> dict[str, float]:
    """A usual magnitude of each state, by name.

    It is the smaller of the unit in which stages set the state, and the amount that moves a later row by its
    unit. A stage that only bounds the state takes its unit from that bound, which may stand for "no limit".
    """
    set_in: dict[str, list[float]] = defaultdict(list)
    used_in: dict[str, list[float]] = defaultdict(list)
    for solver in stages.solvers:
        scaling = solver.family.scaling
        for node in {node.program: node for node in solver.nodes}.values():
            program, box = node.program, feature_box(node)
            for name, unit in zip(program.states, scaling.columns[solver.family.outgoing].tolist()):
                set_in[name].append(unit)
            matrix, pulls = program.technology, np.zeros(len(program.incoming))
            entries = np.maximum(-least(matrix.values, box), most(matrix.values, box))
            np.maximum.at(pulls, matrix.columns, entries * scaling.rows[matrix.rows])
            for name, pull in zip(program.incoming, pulls.tolist()):
                if 0 < pull < np.inf:
                    used_in[name].append(1 / pull)
    return {name: min(median_low(units), median_low(used_in[name] or units)) for name, units in set_in.items()}


def working_boxes(problem: Problem, sizes: Mapping[str, float]) -> dict[int, Box]:
    """A finite box for the outgoing state of each node that is reached and that something follows.

    `sizes` holds a usual magnitude of each state. A loose side becomes what the rows allow from the boxes before it.
    If that is loose too, it is put a little beyond those boxes.
    """
    reach = Reach(problem)
    boxes, found = list(reach.declared), list[int]()
    extents = dict(zip(problem.nodes[next(iter(problem.first))].program.incoming, np.abs(problem.initial)))
    for numbers, is_cycle in reach.forward_order():
        for number in numbers:
            node, declared = problem.nodes[number], reach.declared[number]
            size = np.array([sizes[name] for name in node.program.states])
            extent = np.array([extents.get(name, 0.0) for name in node.program.states])
            boxes[number] = _clipped(declared, extent, size)
            if not is_cycle and not np.array_equal(declared, boxes[number]):
                tight = _clipped(propagated(node, reach.entering(number, boxes)), extent, size)
                lower, upper = np.where(np.equal(declared, boxes[number]), declared, tight)
                if (lower <= upper).all():
                    boxes[number] = lower, upper
        for number in numbers:
            for name, reached in zip(problem.nodes[number].program.states, np.abs(boxes[number]).max(axis=0)):
                extents[name] = max(extents.get(name, 0.0), reached)
        found += numbers
    return {number: boxes[number] for number in found}


def _clipped(box: Box, extent: Floats, size: Floats) -> Box:
    lower, upper = box
    span = np.maximum(extent, np.abs(np.clip(0, lower, upper))) + MARGIN * size
    return np.where(lower < -WORKING_RANGE * span, -span, lower), np.where(upper > WORKING_RANGE * span, span, upper)
