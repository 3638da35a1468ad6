"""The user's bound on the cost-to-go is an input, and is refused as soon as a run sees that it is wrong."""

from __future__ import annotations

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats, Ints
from jaxmsp_kernels.core.tolerances import BOUND_ERROR

ADVICE = "It must hold at every node and state. Give a looser --future-bound, or none."


def refuse_if_beaten(problem: Problem, bound: float, cost_unit: float, nodes: Ints, values: Floats) -> None:
    """`values` are what some policy achieves after these nodes. They and the `bound` are for a minimum."""
    beaten = np.flatnonzero((values < bound - BOUND_ERROR * (abs(bound) + cost_unit)) & (nodes < len(problem.nodes)))
    if len(beaten):
        name, value = problem.nodes[nodes[beaten[0]]].name, problem.sign * values[beaten[0]] + 0.0
        raise InputError(
            f"The future bound {problem.sign * bound:.10g} is wrong: after node {name} a policy achieves "
            f"{value:.10g}. {ADVICE}"
        )
