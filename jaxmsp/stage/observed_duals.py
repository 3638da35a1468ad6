"""One node's observed outcomes against its stored duals, whose argmax bounds the lanes that are not solved."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmsp.model.program import Floats, Ints
from jaxmsp.stage.family import Family
from jaxmsp.stage.ladder import Solved
from jaxmsp_kernels.certificates import lagrangian_bound
from jaxmsp_kernels.lanes import Candidate, Lane

IMPROVEMENT = 1e-10  # a dual that beats the stored ones in its own lane by less than this share is a repeat
SAVED = ("values", "counts", "_answers", "_shares", "_used", "_excess")


class ObservedDuals:
    """Each dual gives each observation a minorant of the node's value, which is affine in the incoming state.

    It is the dual's Lagrangian bound on that observation's own data, so it holds whatever is random. A new
    observation adds a row to the table of their intercepts, and a new dual a column. Once there are `capacity` duals,
    a new one replaces the one that was the best longest ago.
    """

    def __init__(self, family: Family, floor: float, capacity: int) -> None:
        """`floor` lies below the node's value in every outcome."""
        self._family, self._floor, self._capacity = family, floor, capacity
        self.values = np.empty((0, np.count_nonzero(family.source >= 0)))  # of each observation, as the family has them
        self.counts = np.empty(0, int)
        self._answers = np.empty((0, family.shape.answer_size))
        self._shares = np.empty(0)  # of each dual's minorants: what shrinking has left
        self._used = np.empty(0, int)  # when each dual was last the best for some observation
        self._excess = np.empty((0, 0))  # (observations, duals): the intercept above the floor
        self._index()

    def observe(self, values: Floats) -> int:
        """Count one outcome, given by its values, and return its number."""
        number = self._numbers.setdefault(values.tobytes(), len(self.counts))
        if number == len(self.counts):
            self.values, self.counts = np.vstack([self.values, values]), np.append(self.counts, 0)
            self._lanes = self._at_origin(self.values)
            intercepts = self._intercepts(self._at_origin(values[None]), values[None], self._answers)
            self._excess = np.vstack([self._excess, self._shares * intercepts])
        self.counts[number] += 1
        return number

    def shrink(self, factor: float) -> None:
        """Keep this share of each minorant's height above the floor. It must be above 0 once there are duals."""
        self._shares = np.maximum(self._shares * factor, np.finfo(float).tiny)  # 0 times -inf would be NaN
        self._excess *= factor

    def add(self, states: Floats, observations: Ints, solved: Solved) -> None:
        """Store the duals of lanes that were solved with their details."""
        everything = np.arange(len(self.counts))
        bounds = np.where(solved.feasible, solved.bound, -np.inf)
        for state, observation, bound, answer in zip(states, observations, bounds, solved.details):
            best, excess = self._best(state, everything)
            now = self._used.max(initial=0) + 1
            self._used[best[excess > 0]] = now
            if bound - IMPROVEMENT * abs(bound) > self._floor + excess[observation]:
                entry = self._free_entry()
                self._answers[entry], self._shares[entry], self._used[entry] = answer, 1, now
                self._excess[:, entry] = self._intercepts(self._lanes, self.values, answer[None])

    def support(self, points: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """At each incoming state: the height and slope of the sum of each observation's best minorant times its weight.

        This is the argmax (12) of Gangammanavar and Sen.
        """
        heights, slopes = np.full(len(points), self._floor * weights.sum()), np.zeros(points.shape)
        seen = np.flatnonzero(weights)
        technology, side_slope = self._state_terms(seen)
        duals = self._family.scaling.cost * self._family.shape.unpack(self._answers).duals
        for entry, point in enumerate(points if len(duals) else ()):
            best, excess = self._best(point, seen)
            heights[entry] += weights[seen] @ excess
            kept = np.where(excess > 0, weights[seen] * self._shares[best], 0)
            slopes[entry] = kept @ (side_slope - technology.transposed_times(duals[best]))
        return heights, slopes

    def without_duals(self, room: int) -> ObservedDuals:
        """A table with the same observations, and room for so many duals."""
        empty = ObservedDuals(self._family, self._floor, room)
        empty.values, empty.counts, empty._excess = self.values, self.counts, np.empty((len(self.counts), 0))
        empty._index()
        return empty

    def arrays(self) -> dict[str, np.ndarray]:
        return {name.lstrip("_"): getattr(self, name).copy() for name in SAVED}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        for name in SAVED:
            setattr(self, name, arrays[name.lstrip("_")].copy())
        self._index()

    def _index(self) -> None:
        self._numbers = {values.tobytes(): number for number, values in enumerate(self.values)}
        self._lanes = self._at_origin(self.values)

    def _best(self, state: Floats, seen: Ints) -> tuple[Ints, Floats]:
        """For each of these observations: the best dual, and how far its minorant is above the floor, or 0."""
        if len(self._answers) == 0:
            return np.zeros(len(seen), int), np.zeros(len(seen))
        technology, side_slope = self._state_terms(seen)
        shifts = technology.times(np.tile(state, (len(seen) if len(technology.rows) else 1, 1)))
        gains = -self._family.scaling.cost * shifts @ self._family.shape.unpack(self._answers).duals.T
        if np.ndim(side_slope):
            gains = gains + (side_slope @ state)[:, None]
        scores = (self._excess if len(seen) == len(self._excess) else self._excess[seen]) + self._shares * gains
        best = scores.argmax(axis=1)
        return best, np.maximum(scores[np.arange(len(seen)), best], 0)

    def _state_terms(self, seen: Ints) -> tuple[Any, Any]:
        """How the incoming state enters these observations' rows and costs."""
        technology, origin = self._lanes.technology, np.zeros((1, self._family.shape.incoming))
        return replace(technology, entries=technology.entries[seen]), self._family.side_cost(origin, self.values[seen])[
            1
        ]

    def _at_origin(self, values: Floats) -> Lane:
        return self._family.lanes(np.zeros((len(values), self._family.shape.incoming)), values)

    def _intercepts(self, lanes: Lane, values: Floats, answers: Floats) -> Floats:
        """Above the floor, for one lane against many answers or for many lanes against one."""
        family = self._family
        count = len(answers) if len(values) == 1 else len(values)
        stored = family.shape.unpack(np.broadcast_to(answers, (count, answers.shape[1])))
        with np.errstate(invalid="ignore"):  # a dual that is infeasible for a lane meets an infinite bound there
            bounds = lagrangian_bound(lanes, Candidate(stored.point, stored.duals, stored.cut, None, None))[0]
        constant = family.side_cost(np.zeros((1, family.shape.incoming)), values)[0]
        return np.where(np.isfinite(bounds), family.scaling.cost * bounds + constant - self._floor, -np.inf)

    def _free_entry(self) -> int:
        if len(self._answers) >= self._capacity:
            return int(self._used.argmin())
        self._answers = np.vstack([self._answers, np.zeros(self._answers.shape[1])])
        self._shares, self._used = np.append(self._shares, 1), np.append(self._used, 0)
        self._excess = np.column_stack([self._excess, np.zeros(len(self.counts))])
        return len(self._answers) - 1
