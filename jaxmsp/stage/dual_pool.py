"""Stored duals, which bound the lanes that are not solved (Philpott and Guan's cut calculation)."""

from __future__ import annotations

import numpy as np

from jaxmsp.model.program import Floats, Ints, Program
from jaxmsp.stage.family import Family
from jaxmsp.stage.ladder import Solved

ENTRIES = 256


class DualPool:
    """One node's latest distinct duals. They stay feasible as the node gains cuts.

    A dual's bound on a lane is its `weights` times the lane's `terms`: the finite sides of its rows, and 1. That needs
    the lane to be of the dual's own *kind*: to have the same costs, bounds and matrix.
    """

    def __init__(self, family: Family, program: Program) -> None:
        self._family, rng = family, np.random.default_rng(0)
        parts = {
            "cost": program.cost,
            "lower": program.lower,
            "upper": program.upper,
            "recourse": program.recourse.values,
        }
        sources = [family.source[family.sections[name]] for name, data in parts.items() if data.slope.nnz]
        self._telling = np.concatenate([np.empty(0, int), *(source[source >= 0] for source in sources)])
        self._salts = 2 * rng.integers(2**62, size=len(self._telling)) + 1
        self._mixer = rng.uniform(1, 2, 2 * family.shape.rows + 1)
        self._weights, self._kinds = np.empty((0, len(self._mixer))), np.empty(0, np.int64)

    def __len__(self) -> int:
        return len(self._weights)

    def add(self, states: Floats, values: Floats, solved: Solved) -> None:
        """Store the duals of lanes that were solved with their details."""
        usable = solved.feasible & np.isfinite(solved.bound)
        answer, terms = self._family.shape.unpack(solved.details), self._terms(states, values)
        weights = np.hstack([np.maximum(answer.duals, 0), np.minimum(answer.duals, 0), answer.bound[:, None]])
        weights[:, -1] -= (weights[:, :-1] * terms[:, :-1]).sum(axis=1)
        weights = np.concatenate([weights[usable], self._weights])
        kinds = np.concatenate([self._kind(values[usable]), self._kinds])
        marks = ((weights @ self._mixer).view(np.int64) >> 12) ^ kinds  # equal for duals that differ only by rounding
        kept = np.sort(np.unique(marks, return_index=True)[1])[: max(ENTRIES, len(usable))]
        self._weights, self._kinds = weights[kept], kinds[kept]

    def cuts(self, states: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Each lane's bound and slope by the best stored dual of its kind. The bound is -inf if there is none."""
        family, bounds = self._family, self._terms(states, values) @ self._weights.T
        if len(self._telling):
            bounds[self._kind(values)[:, None] != self._kinds] = -np.inf
        best, rows = bounds.argmax(axis=1), family.shape.rows
        bound, weights = bounds[np.arange(len(best)), best], self._weights[best]
        slope = -family.matrix("technology", values).transposed_times(weights[:, :rows] + weights[:, rows:-1])
        side_cost, side_slope = family.side_cost(states, values)
        return family.scaling.cost * bound + side_cost, family.scaling.cost * slope + side_slope

    def _terms(self, states: Floats, values: Floats) -> Floats:
        terms = np.hstack([*self._family.sides(states, values), np.ones((len(states), 1))])
        terms[np.isinf(terms)] = 0
        return terms

    def _kind(self, values: Floats) -> Ints:
        """A 64-bit hash of each lane's random costs, bounds and matrix entries."""
        bits = values.take(self._telling, axis=1).view(np.int64)
        mixed = (bits ^ (bits >> 32)) * self._salts
        return ((mixed ^ (mixed >> 29)) * self._salts).sum(axis=1)
