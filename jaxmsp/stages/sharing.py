"""What a level's stored duals need to know of its cases (`jaxmsp_kernels/passes/duals.py`)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmsp.model.program import Floats, Ints, Program
from jaxmsp.model.quadratic import separable
from jaxmsp.runtime.turns import out_of_turn
from jaxmsp.stages.cases import Cases
from jaxmsp.subproblem.family import Family
from jaxmsp.subproblem.host_matrix import HostMatrix
from jaxmsp_kernels.core.certificates import LAST_PLACES
from jaxmsp_kernels.passes.duals import UNSHARED, Duals, Pricing, best_duals

DUALS_FOR_A_NODE, MOST_DUALS = 256, 2048
FEW_KINDS = 32  # up to here it is faster to go kind by kind than to mask all pairs of a lane and a dual
CACHED_BOUNDS = 2**16  # so many are compared at once, so that they stay in the processor's cache


@dataclass(frozen=True)
class Sharing:
    """The `DualSharing` of a backward step on the host. Duals are in units of cost for a unit of the scaled row."""

    family: Family
    pricing: Pricing
    room: int
    rows: Ints  # of each case of the problem, in the tables of its level
    values: Floats  # of each of the level's cases
    kind_table: Ints

    @staticmethod
    def of(cases: Cases, level: int) -> Sharing:
        solver = cases.stages.solvers[level]
        family, own = solver.family, np.flatnonzero(cases.stages.solver_of[cases.nodes] == level)
        values, room = cases.table(solver), min(DUALS_FOR_A_NODE * len(solver.nodes), MOST_DUALS)
        pricing = pricing_of(family, {node.program for node in solver.nodes})
        return Sharing(family, pricing, room, cases.rows, values, _kinds(family, cases.nodes[own], values))

    @property
    def no_duals(self) -> Duals:
        return Duals(np.empty((0, len(self.pricing.mixer))), np.empty(0, np.int64))

    def kinds(self, cases: Ints) -> Ints:
        return self.kind_table[self.rows[cases]]

    def terms(self, cases: Ints, states: Floats) -> Floats:
        terms, values = self._own_terms.take(self.rows[cases], axis=0), self._values_for_states(cases)
        terms[:, :-2] -= self._technology.at(values).times(states)
        if self.family.has_side_cost:
            terms[:, -2] += (self.family.section("incoming_cost", values) * states).sum(axis=1)
        return terms

    def best(self, stored: Duals, cases: Ints, points: Floats, parents: Ints) -> tuple[Floats, Floats]:
        kinds = self.kinds(cases)
        if len(distinct := np.unique(kinds)) > FEW_KINDS:
            with out_of_turn():
                bounds, prices = best_duals(stored, self.terms(cases, points[parents]), kinds)
            return bounds, self._slopes(cases, prices)
        bounds, slopes = np.full(len(cases), -np.inf), np.zeros((len(cases), points.shape[1]))
        highest = self._highest_by_lane if self._has_random_slopes else self._highest_by_sums
        for kind in distinct:
            own = kinds == kind if len(distinct) > 1 else slice(None)
            if len(prices := stored.prices.compress(stored.kinds == kind, axis=0)):
                bounds[own], slopes[own] = highest(prices, cases[own], points, parents[own])
        return bounds, slopes

    def _highest_by_lane(self, prices: Floats, cases: Ints, points: Floats, parents: Ints) -> tuple[Floats, Floats]:
        bounds = self.terms(cases, points[parents]) @ prices.T
        best = bounds.argmax(axis=1)
        return bounds[np.arange(len(best)), best], self._slopes(cases, prices[best])

    def _highest_by_sums(self, prices: Floats, cases: Ints, points: Floats, parents: Ints) -> tuple[Floats, Floats]:
        """A dual with one slope in all cases gives a bound that is a case's part plus a point's. So a lane costs one
        addition for each dual, however many terms it has."""
        (rows, row_of), (used, point_of) = _renumbered(self.rows[cases]), _renumbered(parents)
        terms, slopes = self._own_terms.take(rows, axis=0), self._slopes(cases[:1].repeat(len(prices)), prices)
        at_origin, shifts = terms @ prices.T, points[used] @ slopes.T
        shifts -= LAST_PLACES * (abs(prices) @ abs(terms).max(axis=0))  # the two parts may cancel
        step = max(CACHED_BOUNDS // at_origin.size, 1)
        winners = [(at_origin + shifts[at : at + step, None]).argmax(axis=2) for at in range(0, len(used), step)]
        best = np.concatenate(winners)[point_of, row_of]
        return at_origin[row_of, best] + shifts[point_of, best], slopes.take(best, axis=0)

    def _slopes(self, cases: Ints, prices: Floats) -> Floats:
        """Of the bounds that the duals with these prices give."""
        values = self._values_for_states(cases)
        pulls = self._technology.at(values).transposed_times(prices[:, :-2])
        return self.family.section("incoming_cost", values) - pulls if self.family.has_side_cost else -pulls

    @cached_property
    def _has_random_slopes(self) -> bool:
        return self.family.varies("technology") or self.family.varies("incoming_cost")

    @cached_property
    def _own_terms(self) -> Floats:
        """Of each of the level's cases, without the incoming state's part."""
        sides = (self.family.section(side, self.values) for side in ("row_lower", "row_upper"))
        return self.pricing.terms(self.pricing.sides(*sides), self.family.section("constant", self.values)[:, 0])

    @cached_property
    def _technology(self) -> HostMatrix:
        """The incoming state's part, with a row for each side that is a term."""
        family, section = self.family, self.family.sections["technology"]
        (_, states), rows, columns = family.patterns["technology"]
        places = self.pricing.places[:, rows]
        entries, shape = np.nonzero(places >= 0)[1], (len(self.pricing.mixer) - 2, states)
        base, source = family.base[section][entries], family.source[section][entries]
        return HostMatrix.of(shape, places[places >= 0], columns[entries], base, source)

    def _values_for_states(self, cases: Ints) -> Floats:
        """The lanes' values. They are often thousands, of which none bears on the state, and then none is copied."""
        return self.values[self.rows[cases]] if self._has_random_slopes else np.empty((len(cases), 0))


def pricing_of(family: Family, programs: Iterable[Program]) -> Pricing:
    """A side is a term if it is finite, and an outcome or the incoming state moves it, in any of these programs."""
    below, above = np.zeros((2, family.shape.rows), bool)
    is_equation = np.ones(family.shape.rows, bool)
    for program in map(separable, programs):
        lower, upper, own = program.row_lower, program.row_upper, slice(len(program.constraints))
        has_state = np.isin(np.arange(len(lower.base)), program.technology.rows)
        is_equation[own] &= (lower.base == upper.base) & (abs(lower.slope - upper.slope).sum(axis=1) == 0)
        below[own] |= np.isfinite(lower.base) & (has_state | (np.diff(lower.slope.indptr) > 0))
        above[own] |= np.isfinite(upper.base) & (has_state | (np.diff(upper.slope.indptr) > 0))
    is_term = np.stack([below, above & ~is_equation])
    places = np.where(is_term, np.cumsum(is_term).reshape(is_term.shape) - 1, -1)
    mixer = np.random.default_rng(0).uniform(1, 2, is_term.sum() + 2)
    least = np.where(is_equation[below], -np.inf, 0.0)
    return Pricing(np.flatnonzero(is_term[0]), np.flatnonzero(is_term[1]), least, places, mixer)


def _kinds(family: Family, nodes: Ints, values: Floats) -> Ints:
    """A number for each case, which those of one node share if they have the same costs, bounds and matrix."""
    sections = [family.sections.get(name, slice(0)) for name in ("cost", "lower", "upper", "recourse", "curvature")]
    sources = np.concatenate([family.source[section] for section in sections])
    telling = np.column_stack([nodes, values[:, sources[sources >= 0]]])
    numbers: dict[bytes, int] = {}
    kinds = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in telling], np.int64)
    return np.where(np.bincount(nodes)[nodes] > 1, kinds, UNSHARED)


def _renumbered(numbers: Ints) -> tuple[Ints, Ints]:
    """The distinct ones of some small numbers, and the place of each among those. It needs no sorting."""
    is_present = np.bincount(numbers) > 0
    return is_present.nonzero()[0], (is_present.cumsum() - 1)[numbers]
