"""Stored duals, which bound the lanes that are not solved (Philpott and Guan's cut calculation)."""

from __future__ import annotations

import numpy as np

from jaxmsp.model.program import Floats, Ints, Program
from jaxmsp.model.quadratic import separable
from jaxmsp.stages.solver import Solved
from jaxmsp.subproblem.family import Family
from jaxmsp_kernels.core.certificates import LAST_PLACES

ENTRIES = 256


class DualPool:
    """One node's latest distinct duals. They stay feasible as the node gains cuts.

    A dual's bound on a lane is its `weights` times the lane's `terms`: the sides that differ from lane to lane, and 1.
    That needs the lane to be of the dual's own *kind*: to have the same costs, bounds and matrix.
    """

    def __init__(self, family: Family, program: Program) -> None:
        self._family, rng = family, np.random.default_rng(0)
        program = separable(program)
        parts = {
            "cost": program.cost,
            "lower": program.lower,
            "upper": program.upper,
            "recourse": program.recourse.values,
        }
        if program.squares:
            parts["curvature"] = program.squares.weights
        sources = [family.source[family.sections[name]] for name, data in parts.items() if data.slope.nnz]
        self._telling = np.concatenate([np.empty(0, int), *(source[source >= 0] for source in sources)])
        self._salts = 2 * rng.integers(2**62, size=len(self._telling)) + 1

        lower, upper = program.row_lower, program.row_upper
        has_state = np.isin(np.arange(len(lower.base)), program.technology.rows)
        is_equation = (lower.base == upper.base) & (abs(lower.slope - upper.slope).sum(axis=1) == 0)
        from_below = np.flatnonzero(np.isfinite(lower.base) & (has_state | (np.diff(lower.slope.indptr) > 0)))
        from_above = np.flatnonzero(
            np.isfinite(upper.base) & (has_state | (np.diff(upper.slope.indptr) > 0)) & ~is_equation
        )
        self._rows = np.append(from_below, from_above)  # of each term
        places = np.append(
            family.sections["row_lower"].start + from_below, family.sections["row_upper"].start + from_above
        )
        self._base, self._source = family.base[places], family.source[places]
        self._least_dual = np.append(np.where(is_equation[from_below], -np.inf, 0), np.full(len(from_above), -np.inf))
        self._largest_dual = np.append(np.full(len(from_below), np.inf), np.zeros(len(from_above)))
        self._mixer = rng.uniform(1, 2, len(self._rows) + 1)
        self._weights, self._kinds = np.empty((0, len(self._mixer))), np.empty(0, np.int64)

    def __len__(self) -> int:
        return len(self._weights)

    def add(self, states: Floats, values: Floats, solved: Solved) -> None:
        """Store the duals of lanes that were solved with their details."""
        usable = solved.feasible & np.isfinite(solved.bound)
        answer = self._family.shape.unpack(solved.details)
        duals = np.clip(answer.duals[:, self._rows], self._least_dual, self._largest_dual)
        products = duals * self._terms(states, values)
        offsets = answer.bound - products.sum(axis=1) - LAST_PLACES * np.abs(products).sum(axis=1)
        weights = np.concatenate([np.column_stack([duals, offsets])[usable], self._weights])
        kinds = np.concatenate([self._kind(values)[usable], self._kinds])
        marks = ((weights @ self._mixer).view(np.int64) >> 12) ^ kinds  # equal for duals that differ only by rounding
        kept = np.sort(np.unique(marks, return_index=True)[1])[: max(ENTRIES, len(usable))]
        self._weights, self._kinds = weights[kept], kinds[kept]

    def cuts(self, states: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Each lane's bound and slope by the best stored dual of its kind. The bound is -inf if there is none."""
        family, terms = self._family, np.column_stack([self._terms(states, values), np.ones(len(states))])
        bounds = terms @ self._weights.T
        if len(self._telling):
            bounds[self._kind(values)[:, None] != self._kinds] = -np.inf
        best, duals = bounds.argmax(axis=1), np.zeros((len(states), family.shape.rows))
        bound, weights = bounds[np.arange(len(best)), best], self._weights[best, :-1]
        below = np.count_nonzero(self._largest_dual)
        duals[:, self._rows[:below]] = weights[:, :below]
        duals[:, self._rows[below:]] += weights[:, below:]
        slope = -family.matrix("technology", values).transposed_times(duals)
        side_cost, side_slope = family.side_cost(states, values)
        return family.scaling.cost * bound + side_cost, family.scaling.cost * slope + side_slope

    def _terms(self, states: Floats, values: Floats) -> Floats:
        sides = np.where(self._source >= 0, values[:, self._source], self._base) if values.size else self._base
        return sides - self._family.matrix("technology", values).times(states)[:, self._rows]

    def _kind(self, values: Floats) -> Ints:
        """A 64-bit hash of each lane's random costs, bounds and matrix entries."""
        bits = values.take(self._telling, axis=1).view(np.int64)
        mixed = (bits ^ (bits >> 32)) * self._salts
        return ((mixed ^ (mixed >> 29)) * self._salts).sum(axis=1)
