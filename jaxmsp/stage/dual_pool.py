"""Stored duals, which bound the lanes that are not solved (Philpott and Guan's cut calculation)."""

from __future__ import annotations

import numpy as np

from jaxmsp.model.program import Floats
from jaxmsp.stage.device import power_above
from jaxmsp.stage.ladder import Ladder, Solved
from jaxmsp_kernels.answers import Answer
from jaxmsp_kernels.argmax import best_duals
from jaxmsp_kernels.certificates import Accuracy, certify
from jaxmsp_kernels.lanes import Candidate

ENTRIES = 1024


class DualPool:
    """One node's duals, in a ring buffer without duplicates. They stay feasible as the node gains cuts."""

    def __init__(self, ladder: Ladder) -> None:
        self._ladder, self._shape = ladder, ladder.family.shape
        self._answers: dict[int, Floats] = {}
        self._duals, self._offsets = np.zeros((ENTRIES, self._shape.rows)), np.full(ENTRIES, -np.inf)
        self._added = 0

    def add(self, states: Floats, values: Floats, solved: Solved) -> None:
        """Store the duals of lanes that were solved with their details, unless a stored one is as tight there."""
        usable = solved.feasible & np.isfinite(solved.bound)
        anchors = self._ladder.family.lanes(states[usable], values[usable]).anchor
        for packed, anchor in zip(solved.details[usable], anchors):
            answer = self._shape.unpack(packed[None])
            if (self._duals @ anchor + self._offsets).max() < answer.bound[0] - 1e-12 * abs(answer.bound[0]):
                entry, self._added = self._added % ENTRIES, self._added + 1
                self._answers[entry], self._duals[entry] = packed, answer.duals[0]
                self._offsets[entry] = answer.bound[0] - answer.duals[0] @ anchor

    def bound(self, states: Floats, values: Floats) -> Solved:
        """Each lane's cut from its best stored dual. Only `bound` and `slope` mean anything.

        The dual is checked against the lane's own data, so with random costs or matrices the bound may be -inf.
        """
        lanes = self._ladder.family.lanes(states, values)
        anchors = np.zeros((power_above(max(len(states), 64), 4), self._shape.rows))
        anchors[: len(states)] = lanes.anchor
        best = self._ladder.workshop.placement.call(best_duals, self._duals, self._offsets, anchors)[: len(states)]
        stored = self._shape.unpack(np.array([self._answers[entry] for entry in best.tolist()]))
        candidate = Candidate(stored.point, stored.duals, stored.cut, np.zeros(len(states)), np.zeros(len(states)))
        with np.errstate(invalid="ignore"):
            answer = Answer.of(lanes, candidate, certify(lanes, candidate, Accuracy(0.0, 0.0)))
        return self._ladder.in_model_units(answer.packed(), states, values)

    def __len__(self) -> int:
        return len(self._answers)
