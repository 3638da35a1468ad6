"""Constants below the cost-to-go, derived from the model, for the methods that cannot start without one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxmsp_kernels.certificates import EXACT, Accuracy
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxmsp.errors import InputError
from jaxmsp.future.cuts import Cuts
from jaxmsp.model.derived import state_box, with_free_state
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats
from jaxmsp.stage.careful import Verdict
from jaxmsp.stage.family import Family
from jaxmsp.stage.highs_rung import HighsRung


def future_floors(problem: Problem, wanted: Sequence[int]) -> Floats:
    """For each wanted node: the expected sum, over the nodes that follow it, of the least cost that each can have."""
    weights, root = problem.weights, len(problem.nodes)
    successors = np.unique(weights[np.asarray(wanted)].indices)
    later = np.flatnonzero(np.isfinite(csgraph.dijkstra(weights, indices=successors, min_only=True)))
    reached, arrivals, costs = np.append(problem.depths >= 0, True), weights.T.tocsr(), np.zeros(root + 1)
    for number in later:
        before = [source for source in arrivals[[number]].indices if reached[source]]
        boxes = [(problem.initial,) * 2 if source == root else state_box(problem.nodes[source]) for source in before]
        lower, upper = np.min([box[0] for box in boxes], axis=0), np.max([box[1] for box in boxes], axis=0)
        costs[number] = least_cost(problem.nodes[number], lower, upper)
    among = weights[later][:, later]
    costs[later] = linalg.spsolve(sparse.eye_array(len(later), format="csc") - among.tocsc(), costs[later])
    return weights[np.asarray(wanted)] @ costs


def least_cost(node: Node, lower: Floats, upper: Floats) -> float:
    """The least stage cost in any outcome, with the incoming state anywhere between these bounds."""
    program, outcomes = with_free_state(node.program, lower, upper), node.noise.outcomes()[0]
    family, ending = Family({program: outcomes[:16]}, 0, np.empty(0)), Cuts(len(program.states))
    states, values = np.empty((len(outcomes), 0)), family.values(program, outcomes)
    packed = HighsRung(family, [ending]).solve(np.zeros(len(outcomes), int), states, values, Accuracy(EXACT, 1.0))
    answer = family.shape.unpack(packed)
    possible = answer.solved != Verdict.INFEASIBLE  # if none is, the model is infeasible and any constant will do
    costs = (family.scaling.cost * answer.bound + family.side_cost(states, values)[0])[possible]
    if not np.isfinite(costs).all():
        raise InputError(
            f"No bound on the cost-to-go can be derived: the cost of node {node.name} has no limit when its incoming "
            "state is free. Give the states finite bounds, or give a bound with --future-bound (future_bound=)."
        )
    return float(costs.min()) if len(costs) else 0.0
