"""The incumbent test of stochastic decomposition, and the proximal weight that follows it (Zhou 2012)."""

from __future__ import annotations

from typing import NamedTuple

from jaxmsp.model.program import Floats
from jaxmsp.stages.proximal.term import ProximalTerm
from jaxmsp_kernels.core.tolerances import PROXIMAL_GAP

REALISED = 0.2  # q: the share of its predicted gain that a candidate must keep to become the incumbent
SHRINK, GROW = 0.5, 1.05  # failures are common, and doubling after each would freeze the incumbent far too early
BINDING = 0.1  # a step that no minorant stops spends half its gain on the proximal term; from this share, it binds


class Decision(NamedTuple):
    state: Floats  # outgoing
    cost: float  # in this stage alone


def incumbent_test(term: ProximalTerm, candidate: Decision, predicted: float, found: float) -> tuple[bool, float]:
    """(8) and (36), on the candidate's gain over the incumbent before and after the new observation.

    Returns whether it passes, and the next proximal weight (section 4.3). The weight needs no limits. It falls only
    while the term holds the step back, and rises only while a gain is left.
    """
    passed = found > REALISED * max(predicted, 0)
    if predicted <= PROXIMAL_GAP * term.money:
        return passed, max(SHRINK * term.weight, min(term.weight, 1.0))
    if not passed:
        return False, GROW * term.weight
    return True, SHRINK * term.weight if term.at(candidate.state) >= BINDING * predicted else term.weight


def objective_size(cost: float, height: float, lower_bound: float) -> float:
    """The size of a stage's cost and of the cost-to-go, without what the lower bound shows to be a constant."""
    return abs(cost) + min(abs(height), abs(height - lower_bound))
