"""One decision among the optimal points of a quadratic lane.

All of them agree in the curved columns. With those held where the lane's solver left them, the rest is an LP, whose
ties HiGHS breaks as in a linear stage. So a decision does not depend on which solver found the optimum.
"""

from __future__ import annotations

import numpy as np

from jaxmsp.backends.highs.loader import WarmHighs, only_active
from jaxmsp.model.program import Floats, Ints
from jaxmsp.subproblem.level import Level
from jaxmsp_kernels.core.answers import Answer, Verdict
from jaxmsp_kernels.core.certificates import certify
from jaxmsp_kernels.core.tolerances import LANE_GAP, SOLVER_TOLERANCE


class QuadraticTies:
    def __init__(self, level: Level) -> None:
        self._level, self._highs = level, WarmHighs(level.family, only_active)

    def settle(self, members: Ints, states: Floats, values: Floats, packed: Floats) -> None:
        """Put the preferred point into each `packed` answer, where the lane's duals prove that one optimal too."""
        family, owners = self._level.family, self._level.owners[members]
        solved, accuracy = packed[:, 0] == Verdict.SOLVED, family.accuracy(LANE_GAP)
        for owner in np.unique(owners[solved]):
            own = np.flatnonzero(solved & (owners == owner))
            lanes, answer = family.lanes(states[own], values[own]), family.shape.unpack(packed[own])
            room = np.where(
                lanes.curvature > 0, SOLVER_TOLERANCE * (accuracy.least_value + np.abs(answer.point)), np.inf
            )
            held = lanes._replace(
                cost=lanes.cost + lanes.curvature * answer.point,
                lower=np.maximum(lanes.lower, answer.point - room),
                upper=np.minimum(lanes.upper, answer.point + room),
                curvature=None,
            )
            with np.errstate(invalid="ignore"):  # lanes without an optimum are NaN, and fail their certificate
                found = self._highs.solve(self._level.distinct[owner], held, accuracy)
                found = found._replace(duals=answer.duals, cut=answer.cut, iterations=answer.iterations)
                proof = certify(lanes, found, accuracy)._replace(bound=answer.bound)
                packed[own[proof.solved]] = Answer.of(lanes, found, proof).packed()[proof.solved]
