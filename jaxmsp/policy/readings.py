"""What a move says about its nodes, in the model's own units and sense."""

from __future__ import annotations

import numpy as np

from jaxmsp.model.program import Floats, Program
from jaxmsp.model.signals import INTERNAL
from jaxmsp.policy.following import Move
from jaxmsp.stages.stages import Stages

VALUE, CONSTRAINT = "variable, state or random value", "named constraint"
_UNNAMED = "constraint#"


def value_names(program: Program) -> tuple[str, ...]:
    """The names of the columns of `values`. Where one repeats, the last holds: a file's state may be called like
    another of its variables."""
    return program.states + program.variables + program.randoms


def shown_names(program: Program) -> tuple[str, ...]:
    """Those of `value_names` that mean something to a user."""
    return tuple(name for name in value_names(program) if not name.startswith(INTERNAL))


def dual_names(program: Program) -> tuple[str, ...]:
    return tuple(name for name in program.constraints if not name.startswith(_UNNAMED))


def values(made: Move) -> Floats:
    """For each lane: its outgoing states, its variables, and its padded outcome. An infeasible one decides NaN."""
    decisions = np.hstack([made.solved.outgoing, made.decisions])
    decisions[~made.solved.feasible] = np.nan
    return np.hstack([decisions, made.outcomes]) + 0.0  # adding 0 turns -0 into 0


def duals(stages: Stages, made: Move) -> Floats:
    """For each lane: the derivative of its objective, with its cost-to-go, in each right-hand side.

    They are NaN where the LP's duals say nothing of the model's: where the policy holds the outgoing state fixed, and
    in the equations that set a price.
    """
    nodes, places = np.unique(made.nodes, return_inverse=True)
    found = stages.problem.sign * made.solver.duals(made.solved) + 0.0
    is_known = np.ones((len(nodes), found.shape[1]), bool)
    for own, node in zip(is_known, nodes.tolist()):
        own &= stages.costs_to_go[node].box is None
        if charges := stages.problem.nodes[node].program.charges:
            own[charges.rows] = False
    return np.where(is_known[places] & made.solved.feasible[:, None], found, np.nan)
