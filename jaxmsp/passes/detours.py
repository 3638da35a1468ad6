"""A forward pass goes on past an infeasible stage, so that one pass finds what every later stage needs too."""

from __future__ import annotations

import numpy as np

from jaxmsp.model.program import Floats, Ints
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import Lanes, TrialPoints
from jaxmsp.stages.diagnosis import InfeasibleLane, robust_solve


def with_detours(passes: Passes, cases: Ints, states: Floats, lanes: Lanes) -> list[tuple[Ints, TrialPoints]]:
    """Where these lanes lead. If all have failed, the first goes on from the point that misses its rows the least.

    A cut holds wherever it is made, so that point need not be one that a policy can reach. A cycle comes back to its
    stages anyway, an integer state must be whole, and that point has no signal, so such models have no detours.
    """
    problem = passes.stages.problem
    if lanes.onward or problem.cycles or problem.has_integers or problem.is_saddle:
        return lanes.onward
    for lane in np.flatnonzero(passes.cases.degrees[passes.cases.nodes[cases]] > 0)[:1].tolist():
        node = int(passes.cases.nodes[cases[lane]])
        failure = InfeasibleLane(node, states[lane], passes.cases.outcome(cases[lane]))
        if nearest := robust_solve(passes.stages, failure).least_violation():
            family = passes.stages.solver(node).family
            state = (nearest.point * family.scaling.columns)[family.outgoing]
            return [(np.array([lane]), TrialPoints(np.array([node]), state[None]))]
    return []
