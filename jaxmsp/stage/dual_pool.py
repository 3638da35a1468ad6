"""Stored duals, which bound the lanes that are not solved (Philpott and Guan's cut calculation)."""

from __future__ import annotations

import numpy as np

from jaxmsp.model.program import Floats, Program
from jaxmsp.stage.ladder import Ladder, Solved
from jaxmsp_kernels.answers import Answer
from jaxmsp_kernels.certificates import Accuracy, certify
from jaxmsp_kernels.lanes import Candidate

ENTRIES = 256


class DualPool:
    """One node's latest distinct duals. They stay feasible as the node gains cuts.

    A dual's bound on a lane is its `weights` times the lane's `terms`: the finite sides of its rows, and 1. That is
    exact unless costs, bounds or coefficients are random. Then it only picks the dual, which is checked lane by lane.
    """

    def __init__(self, ladder: Ladder, program: Program) -> None:
        self._ladder, self._family, self._shape = ladder, ladder.family, ladder.family.shape
        self._exact = not any(
            d.slope.nnz for d in (program.cost, program.lower, program.upper, program.recourse.values)
        )
        self._weights = np.empty((0, 2 * self._shape.rows + 1))
        self._answers = np.empty((0, 0 if self._exact else self._shape.answer_size))
        self._mixer = np.random.default_rng(0).uniform(1, 2, 2 * self._shape.rows + 1)

    def __len__(self) -> int:
        return len(self._weights)

    def add(self, states: Floats, values: Floats, solved: Solved) -> None:
        """Store the duals of lanes that were solved with their details."""
        usable = solved.feasible & np.isfinite(solved.bound)
        answer, terms = self._shape.unpack(solved.details), self._terms(states, values)
        weights = np.hstack([np.maximum(answer.duals, 0), np.minimum(answer.duals, 0), answer.bound[:, None]])
        weights[:, -1] -= (weights[:, :-1] * terms[:, :-1]).sum(axis=1)
        weights = np.concatenate([weights[usable], self._weights])
        marks = (weights @ self._mixer).view(np.int64) >> 12  # equal for duals that differ only by rounding
        kept = np.sort(np.unique(marks, return_index=True)[1])[: max(ENTRIES, len(usable))]
        self._weights = weights[kept]
        if not self._exact:
            self._answers = np.concatenate([solved.details[usable], self._answers])[kept]

    def cuts(self, states: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Each lane's bound and slope by its best stored dual. The bound is -inf if that dual is infeasible for it."""
        bounds = self._terms(states, values) @ self._weights.T
        best, rows = bounds.argmax(axis=1), self._shape.rows
        if self._exact:
            bound, duals = bounds[np.arange(len(best)), best], self._weights[best]
            slope = -self._family.matrix("technology", values).transposed_times(duals[:, :rows] + duals[:, rows:-1])
        else:
            lanes, stored = self._family.lanes(states, values), self._shape.unpack(self._answers[best])
            candidate = Candidate(stored.point, stored.duals, stored.cut, np.zeros(len(best)), np.zeros(len(best)))
            with np.errstate(invalid="ignore"):
                answer = Answer.of(lanes, candidate, certify(lanes, candidate, Accuracy(0.0, 0.0)))
            bound, slope = answer.bound, answer.slope
        side_cost, side_slope = self._family.side_cost(states, values)
        return self._family.scaling.cost * bound + side_cost, self._family.scaling.cost * slope + side_slope

    def _terms(self, states: Floats, values: Floats) -> Floats:
        terms = np.hstack([*self._family.sides(states, values), np.ones((len(states), 1))])
        terms[np.isinf(terms)] = 0
        return terms
