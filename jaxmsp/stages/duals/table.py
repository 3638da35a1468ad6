"""Every stored dual's bound on every observed outcome of a last node, kept up to date as both arrive."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from jaxmsp.cost_to_go.growing import Growing
from jaxmsp.model.program import Floats, Ints, Program
from jaxmsp.stages.duals.scores import DualScores
from jaxmsp_kernels.core.tolerances import NEW_DUAL

MOST_DUALS = 4096  # so that memory grows only linearly with the observations
CACHED_ENTRIES = 2**15  # of the table, compared at once so that they stay in the processor's cache


def shares_duals(program: Program) -> bool:
    """Whether a dual that is feasible in one outcome is feasible in all."""
    return not (program.cost.slope.count_nonzero() or program.recourse.values.slope.count_nonzero())


class DualTable(DualScores):
    """For a program that `shares_duals`. With the features f of an outcome and the state x, a dual's bound is

        a + b'f + g'x + sum over the random coefficients e of the state: c[e] f[feature of e] x[state of e].

    The table holds a + b'f, which no state changes. All values are in the model's units.
    """

    def __init__(self, program: Program) -> None:
        super().__init__(MOST_DUALS)
        self._program, recourse = program, program.recourse
        shape = len(program.variables), len(program.constraints)
        self._transposed = sparse.csr_array((recourse.values.base, (recourse.columns, recourse.rows)), shape)
        sides = program.row_lower, program.row_upper, program.lower, program.upper, program.constant
        self._side_slopes = sparse.vstack([side.slope for side in sides]).T.tocsr()
        self._in_rows, self._in_cost = program.technology.values.slope.tocoo(), program.incoming_cost.slope.tocoo()
        self._feature_of = np.append(self._in_rows.col, self._in_cost.col)
        self._state_of = np.append(program.technology.columns[self._in_rows.row], self._in_cost.row)

        features, states = program.cost.slope.shape[1], len(program.incoming)
        self._features = Growing(1 + features)  # each observation's 1, then f
        self._ab, self._g, self._c = Growing(1 + features), Growing(states), Growing(len(self._state_of))

    def observe(self, outcome: Floats) -> int:
        """Count an outcome, and return its number. A new one is scored against every dual."""
        features = np.append(1.0, self._program.features(outcome[None]))

        def enter() -> Floats:
            self._features.extend(features[None])
            return self._ab.array @ features

        return self._count(features, enter)

    def add(self, observation: int, state: Floats, duals: Floats, bound: float) -> None:
        """Score a lane's `duals`, which prove `bound` there, on every observation, unless stored ones are as tight."""
        features = self._features.array[observation]
        products = features[1:][self._feature_of] * state[self._state_of]
        known = self._table[observation, : len(self)] + self._g.array @ state + self._c.array @ products
        if known.max(initial=-np.inf) >= bound - NEW_DUAL * abs(bound):
            return
        b, g, c = self._coefficients(duals)
        ab = np.append(bound - b @ features[1:] - g @ state - c @ products, b)
        self._store(self.counts.sum(), self._features.array @ ab, (self._ab, ab), (self._g, g), (self._c, c))

    @np.errstate()  # which restores the size of the buffer
    def argmax(self, states: Floats, observations: Ints) -> Ints:
        """The dual with the highest bound, as (states, observations). The observations ascend."""
        np.setbufsize(16)  # with a larger one, NumPy copies the rows into it before it adds to them
        winners, shifts = np.empty((len(states), len(observations)), int), states @ self._g.array.T
        step = max(CACHED_ENTRIES // len(self), 1)
        for start in range(0, len(observations), step):
            chunk = observations[start : start + step]
            unbroken = chunk[-1] - chunk[0] == len(chunk) - 1  # then a view saves a copy
            fixed = self._table[slice(chunk[0], chunk[-1] + 1) if unbroken else chunk, : len(self)]
            for lane, state in enumerate(states):
                bounds = fixed + shifts[lane]
                if len(self._state_of):
                    bounds += (self._random_features(chunk) * state[self._state_of]) @ self._c.array.T
                winners[lane, start : start + step] = bounds.argmax(axis=1)
        self._used.array[winners] = self.counts.sum()
        return winners

    def minorants(self, winners: Ints, observations: Ints) -> Floats:
        """The affine functions of the incoming state that one row of `argmax` gives: intercepts, then slopes."""
        slopes = self._g.array[winners]
        if len(self._state_of):
            terms = self._c.array[winners] * self._random_features(observations)
            np.add.at(slopes.T, self._state_of, terms.T)
        return np.column_stack([self._table[observations, winners], slopes])

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, f"_{name}").array.copy() for name in ("features", "counts", "ab", "g", "c", "used")}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Fill an empty table."""
        self._fill(arrays["features"], arrays["counts"], arrays["used"])
        for name in ("features", "ab", "g", "c"):
            getattr(self, f"_{name}").extend(arrays[name])
        self._table = self._features.array @ self._ab.array.T

    def _random_features(self, observations: Ints) -> Floats:
        return self._features.array[np.ix_(observations, 1 + self._feature_of)]

    def _coefficients(self, duals: Floats) -> tuple[Floats, Floats, Floats]:
        """b, g and c. The sign of a dual or a reduced cost says which side of its row or column it prices."""
        program, technology = self._program, self._program.technology
        reduced = program.cost.base - self._transposed @ duals
        prices = [duals.clip(min=0), duals.clip(max=0), reduced.clip(min=0), reduced.clip(max=0), np.ones(1)]
        on_entries = -duals[technology.rows]
        g = np.bincount(technology.columns, on_entries * technology.values.base, len(program.incoming))
        c = np.append(on_entries[self._in_rows.row] * self._in_rows.data, self._in_cost.data)
        return self._side_slopes @ np.concatenate(prices), g + program.incoming_cost.base, c
