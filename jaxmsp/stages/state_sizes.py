"""A usual magnitude of each state, from every stage that sets it or uses it."""

from __future__ import annotations

from collections import defaultdict
from statistics import median_low

import numpy as np

from jaxmsp.model.ranges import feature_box, least, most
from jaxmsp.stages.stages import Stages


def state_sizes(stages: Stages) -> dict[str, float]:
    """By name: the smaller of the unit in which stages set the state, and the amount that moves a later row by its
    unit. A stage that only bounds the state takes its unit from that bound, which may stand for "no limit"."""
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
