"""One node's observed outcomes against its stored duals, whose argmax bounds the lanes that are not solved."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmsp.cost_to_go.growing import Growing
from jaxmsp.model.program import Floats, Ints
from jaxmsp.stages.duals.scores import DualScores
from jaxmsp.stages.solver import Solved
from jaxmsp.subproblem.family import Family
from jaxmsp_kernels.core.certificates import lagrangian_bound
from jaxmsp_kernels.core.lanes import Candidate, Lane
from jaxmsp_kernels.core.tolerances import NEW_DUAL


class ObservedDuals(DualScores):
    """Each dual gives each observation a minorant of the node's value, which is affine in the incoming state.

    It is the dual's Lagrangian bound on that observation's own data, so it holds whatever is random. The table holds
    the intercepts before any shrinking.
    """

    def __init__(self, family: Family, lower_bound: float, capacity: int) -> None:
        """`lower_bound` lies below the node's value in every outcome."""
        super().__init__(capacity)
        self._family, self._lower_bound = family, lower_bound
        self.values = np.empty((0, np.count_nonzero(family.source >= 0)))  # of each observation, as the family has them
        self.outcomes: list[Floats] = []
        self._answers = Growing(family.shape.answer_size)
        self._shares = Growing()  # of each dual's minorants: what shrinking has left
        self._offsets = Growing()  # and what it has added to them
        self._lanes = self._at_origin(self.values)

    def observe(self, outcome: Floats, values: Floats) -> int:
        """Count one outcome, which has these values, and return its number."""

        def enter() -> Floats:
            self.values = np.vstack([self.values, values])
            self.outcomes.append(outcome)
            self._lanes = self._at_origin(self.values)
            return self._intercepts(self._at_origin(values[None]), values[None], self._answers.array)

        return self._count(values, enter)

    def shrink(self, factor: float, base: float) -> None:
        """Keep this share of each minorant's height above `base`, or above the lower bound if that is higher."""
        shares, offsets = self._shares.array, self._offsets.array
        shares[:] = np.maximum(shares * factor, np.finfo(float).tiny)  # 0 times -inf would be NaN
        offsets[:] = factor * offsets + (1 - factor) * max(base, self._lower_bound)

    def add(self, states: Floats, observations: Ints, solved: Solved) -> None:
        """Store the duals of lanes that were solved with their details."""
        everything = np.arange(len(self.counts))
        bounds = np.where(solved.feasible, solved.bound, -np.inf)
        for state, observation, bound, answer in zip(states, observations, bounds, solved.details):
            best, heights = self._best(state, everything)
            now = self._used.array.max(initial=0) + 1
            self._used.array[best[heights > self._lower_bound]] = now
            if bound - NEW_DUAL * abs(bound) > heights[observation]:
                scores = self._intercepts(self._lanes, self.values, answer[None])
                self._store(now, scores, (self._answers, answer), (self._shares, 1), (self._offsets, 0))

    def support(self, points: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """At each incoming state: the height and slope of the sum of each observation's best minorant times its weight.

        This is the argmax (12) of Gangammanavar and Sen.
        """
        heights, slopes = np.full(len(points), self._lower_bound * weights.sum()), np.zeros(points.shape)
        seen = np.flatnonzero(weights)
        technology, side_slope = self._state_terms(seen)
        duals = self._family.scaling.cost * self._family.shape.unpack(self._answers.array).duals
        for entry, point in enumerate(points if len(duals) else ()):
            best, each = self._best(point, seen)
            heights[entry] = weights[seen] @ each
            kept = np.where(each > self._lower_bound, weights[seen] * self._shares.array[best], 0)
            slopes[entry] = kept @ (side_slope - technology.transposed_times(duals[best]))
        return heights, slopes

    def start_from(self, values: Floats) -> None:
        """Give an empty table one observation for each of these distinct rows of values."""
        self.values, self._lanes = values, self._at_origin(values)
        self._fill(values, np.ones(len(values), int), np.empty(0, int))

    def arrays(self) -> dict[str, np.ndarray]:
        """The table in the model's units and order, so that it outlasts a change of the family's scaling."""
        family, stored = self._family, self._family.shape.unpack(self._answers.array)
        return {
            "outcomes": np.array(self.outcomes),
            "counts": self.counts.copy(),
            "points": (stored.point * family.scaling.columns)[:, self._model_order()],
            "duals": stored.duals * family.scaling.cost * family.scaling.rows,
            "cuts": stored.cut * self._cut_units(),
            "shares": self._shares.array.copy(),
            "offsets": self._offsets.array.copy(),
            "used": self._used.array.copy(),
        }

    def restore(self, arrays: dict[str, np.ndarray], values: Floats) -> None:
        """Fill an empty table. `values` are those of the saved outcomes."""
        family = self._family
        self.outcomes, self.values, self._lanes = list(arrays["outcomes"]), values, self._at_origin(values)
        self._fill(values, arrays["counts"], arrays["used"])
        self._shares.extend(arrays["shares"])
        self._offsets.extend(arrays["offsets"])
        self._answers.extend(np.zeros((len(self), family.shape.answer_size)))
        stored = family.shape.unpack(self._answers.array)
        stored.point[:, self._model_order()] = arrays["points"]
        stored.point[:] /= family.scaling.columns
        stored.duals[:] = arrays["duals"] / (family.scaling.cost * family.scaling.rows)
        stored.cut[:] = arrays["cuts"] / self._cut_units()
        for entry, answer in enumerate(self._answers.array):
            self._table[:, entry] = self._intercepts(self._lanes, values, answer[None])

    def _model_order(self) -> Ints:
        """The columns of the program's variables, then that of the cost-to-go."""
        return np.append(self._family.column_of, self._family.shape.columns - 1)

    def _cut_units(self) -> Floats:
        scaling = self._family.scaling
        return scaling.cost / np.append(scaling.columns[self._family.outgoing.start :], 1)

    def _best(self, state: Floats, seen: Ints) -> tuple[Ints, Floats]:
        """For each of these observations: the best dual, and the height of its minorant or of the lower bound."""
        if len(self) == 0:
            return np.zeros(len(seen), int), np.full(len(seen), self._lower_bound)
        technology, side_slope = self._state_terms(seen)
        shifts = technology.times(np.tile(state, (len(seen) if len(technology.rows) else 1, 1)))
        gains = -self._family.scaling.cost * shifts @ self._family.shape.unpack(self._answers.array).duals.T
        if np.ndim(side_slope):
            gains = gains + (side_slope @ state)[:, None]
        intercepts = self._table[slice(len(seen)) if len(seen) == len(self.counts) else seen, : len(self)]
        scores = self._shares.array * (intercepts + gains) + self._offsets.array
        best = scores.argmax(axis=1)
        return best, np.maximum(scores[np.arange(len(seen)), best], self._lower_bound)

    def _state_terms(self, seen: Ints) -> tuple[Any, Any]:
        """How the incoming state enters these observations' rows and costs."""
        technology, origin = self._lanes.technology, np.zeros((1, self._family.shape.incoming))
        _, side_slope = self._family.side_cost(origin, self.values[seen])
        return technology._replace(entries=technology.entries[seen]), side_slope

    def _at_origin(self, values: Floats) -> Lane:
        return self._family.lanes(np.zeros((len(values), self._family.shape.incoming)), values)

    def _intercepts(self, lanes: Lane, values: Floats, answers: Floats) -> Floats:
        """For one lane against many answers or for many lanes against one."""
        family = self._family
        count = len(answers) if len(values) == 1 else len(values)
        stored = family.shape.unpack(np.broadcast_to(answers, (count, answers.shape[1])))
        with np.errstate(invalid="ignore"):  # a dual that is infeasible for a lane meets an infinite bound there
            bounds = lagrangian_bound(lanes, Candidate(stored.point, stored.duals, stored.cut, None, None))[0]
        constant = family.side_cost(np.zeros((1, family.shape.incoming)), values)[0]
        return np.where(np.isfinite(bounds), family.scaling.cost * bounds + constant, -np.inf)
