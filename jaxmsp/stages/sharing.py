"""What a level's stored duals need to know of its cases (`jaxmsp_kernels/passes/duals.py`)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmsp.model.program import Floats, Ints, Program
from jaxmsp.model.quadratic import separable
from jaxmsp.stages.cases import Cases
from jaxmsp.subproblem.family import Family
from jaxmsp.subproblem.host_matrix import HostMatrix
from jaxmsp_kernels.passes.duals import UNSHARED, Duals, Pricing

DUALS_FOR_A_NODE, MOST_DUALS = 256, 2048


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
        terms, values = self._own_terms[self.rows[cases]], self._values_for_states(cases)
        terms[:, :-2] -= self._technology.at(values).times(states)
        terms[:, -2] = self.family.side_cost(states, values)[0]
        return terms

    def slopes(self, cases: Ints, prices: Floats) -> Floats:
        values = self._values_for_states(cases)
        return self.family.section("incoming_cost", values) - self._technology.at(values).transposed_times(
            prices[:, :-2]
        )

    @cached_property
    def _own_terms(self) -> Floats:
        """Of each of the level's cases, without the incoming state's part."""
        sides = (self.family.section(side, self.values) for side in ("row_lower", "row_upper"))
        return self.pricing.terms(self.pricing.sides(*sides), 0.0)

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
        if any(map(self.family.varies, ("technology", "incoming_cost", "constant"))):
            return self.values[self.rows[cases]]
        return np.empty((len(cases), 0))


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
