"""The value that saddle cuts give to a state: the best mixture of cuts whose signals mix to the state's own."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from jaxmsp.errors import JaxmspError
from jaxmsp.lp.exact import solve_lp
from jaxmsp.lp.form import LP
from jaxmsp.model.program import Floats
from jaxmsp.stages.saddle.solver import price_range
from jaxmsp.stages.saddle.stages import SaddleStages
from jaxmsp_kernels.core.tolerances import SOLVER_TOLERANCE


def saddle_values(stages: SaddleStages, number: int, states: Floats) -> tuple[Floats, Floats]:
    """At a node's full outgoing states: the values, and their slopes in the model's own states.

    Each is a small LP over the weights of the cuts and of the limits on their slopes. A value is infinite at a state
    that a feasibility cut excludes.
    """
    signals, cuts = stages.signals, stages.costs_to_go[number]
    values, slopes = np.zeros(len(states)), np.zeros((len(states), signals.source))
    if stages.problem.is_last(number):
        return values, slopes
    functions, limits = cuts.functions(), cuts.feasibility_cuts()
    bears_on_slopes = limits[:, 1:][:, signals.slopes].any(axis=1)
    mixed, held = np.vstack([functions, limits[bears_on_slopes]]), states.copy()
    held[:, signals.price_states] = np.clip(states[:, signals.price_states], *price_range(signals, cuts))
    matrix = sparse.csr_array(np.vstack([np.arange(len(mixed)) < len(functions), -mixed[:, 1:][:, signals.slopes].T]))
    for entry, (state, signal, belief) in enumerate(zip(states, signals.of(held), signals.beliefs(states))):
        point, sides = np.append(1.0, state), np.append(1.0, signal)
        if (
            limits[~bears_on_slopes] @ point > SOLVER_TOLERANCE * (np.abs(limits[~bears_on_slopes]) @ np.abs(point))
        ).any():
            values[entry], slopes[entry] = np.inf, np.nan
            continue
        best = solve_lp(LP(-mixed @ point, np.zeros(len(mixed)), np.full(len(mixed), np.inf), matrix, sides, sides))
        if not np.isfinite(best.upper):
            raise JaxmspError(f"The cuts of node {stages.problem.nodes[number].name} have no value at this state.")
        values[entry], slopes[entry] = -best.upper, best.point @ mixed[:, 1 : 1 + signals.source]
        in_prices = -best.duals[signals.widest :].reshape(signals.widest, len(signals.price_states))
        slopes[entry, signals.price_states] = belief @ in_prices
    return values, slopes
