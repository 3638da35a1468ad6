"""A stage problem whose cost-to-go is a weighted sum of functions, each the highest of its own minorants.

Written out, it has a column for each function and a row for each minorant. A history's children are not known in
advance, and a last node's have no limit, so the columns are eliminated. The sum is then the highest of its *pieces*,
each of which takes one minorant from every function, and only the pieces that a solution violates become rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxmsp.cost_to_go.affine import heights_at, through
from jaxmsp.cost_to_go.minorants import Support
from jaxmsp.model.program import Floats
from jaxmsp_kernels.core.tolerances import LANE_GAP

MOST_ROUNDS = 50  # the pieces so far lie below the sum, so stopping early weakens a minorant and cannot spoil it

Solution = TypeVar("Solution")


def solve_on_sum(
    solve: Callable[[Floats], Solution], outgoing: Callable[[Solution], Floats], total: Support, pieces: Floats
) -> Solution:
    """What `solve` would give with every piece of `total`, starting from these. `outgoing` reads its states."""
    for _ in range(MOST_ROUNDS):
        solution = solve(pieces)
        states = outgoing(solution)
        heights, slopes = total(states)
        terms = np.abs(heights) + np.abs(slopes * states).sum(axis=1)
        violated = heights - heights_at(pieces, states).max(axis=1) > LANE_GAP * terms
        if not violated.any():
            break
        pieces = np.concatenate([pieces, through(states, heights, slopes)[violated]])
    return solution
