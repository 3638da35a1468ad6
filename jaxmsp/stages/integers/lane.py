"""One lane as a MILP. It has the family's scaling, except that an integer column counts in whole steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts, Expanded
from jaxmsp.cost_to_go.expansion import Expansion
from jaxmsp.lp.form import LP, Builder
from jaxmsp.model.domains import Domain
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.subproblem.family import Family


class LaneMILP(NamedTuple):
    """Its first rows and columns are the family's. Its objective is in the family's unit of cost."""

    lp: LP
    whole: Bools
    units: Floats  # a variable is its column's value times this
    coordinates: Ints  # the columns of the incoming state's coordinates, if that state is free


def at_state(
    family: Family, integers: Ints, cost_to_go: Cuts, expanded: Expanded | None, state: Floats, values: Floats
) -> LaneMILP:
    """The lane's own MILP, less the cost that no decision changes. `integers` are columns of the family."""
    return _LaneBuilder(family, integers, cost_to_go, expanded, state, values).milp(np.empty(0, int))


def with_free_state(
    family: Family,
    integers: Ints,
    cost_to_go: Cuts,
    values: Floats,
    domain: Domain,
    expansion: Expansion,
    units: Floats,
) -> LaneMILP:
    """The MILP in which the incoming state is a decision within its domain, less the constant cost.

    `units` are the sizes of the incoming states.
    """
    builder = _LaneBuilder(family, integers, cost_to_go, cost_to_go.expanded, np.zeros(len(units)), values)
    units, cost = np.where(domain.whole, 1.0, units), family.section("incoming_cost", values[None])[0]
    incoming = builder.add_variables(
        cost * units / family.scaling.cost, domain.lower / units, domain.upper / units, domain.whole, units
    )
    _, rows, columns = family.patterns["technology"]
    entries = family.section("technology", values[None])[0]
    builder.entries.add(rows, incoming[columns], entries * units[columns])
    return builder.milp(builder.expand(incoming, expansion))


class _LaneBuilder(Builder):
    """It also keeps each column's unit, and whether it is whole."""

    def __init__(
        self, family: Family, integers: Ints, cost_to_go: Cuts, expanded: Expanded | None, state: Floats, values: Floats
    ) -> None:
        super().__init__()
        self._family, self._whole, self._units = family, np.empty(0, bool), np.empty(0)

        lane, scales = family.lanes(state[None], values[None]), family.scaling.columns
        whole = np.isin(np.arange(family.shape.columns), integers)
        steps = np.where(whole, 1 / scales, 1.0)
        columns = self.add_variables(
            lane.cost[0] * steps, lane.lower[0] / steps, lane.upper[0] / steps, whole, scales * steps
        )
        self.add_rows(lane.row_lower[0], lane.row_upper[0])
        _, in_row, in_column = family.patterns["recourse"]
        self.entries.add(in_row, in_column, family.section("recourse", values[None])[0] * steps[in_column])
        self._add_cuts(cost_to_go.rows.array[cost_to_go.active()], columns[family.outgoing.start :], cost_to_go.states)
        if expanded is not None:
            coordinates, active = self.expand(columns[family.outgoing], expanded.expansion), expanded.cuts.active()
            rows = expanded.cuts.rows.array[active[active > 0]]  # the first only stands in for missing cuts
            self._add_cuts(rows, np.append(coordinates, columns[-1]), len(coordinates))

    def add_variables(self, cost: Floats, lower: Floats, upper: Floats, whole: Bools, units: Floats) -> Ints:
        self._whole, self._units = np.append(self._whole, whole), np.append(self._units, units)
        return self.add_columns(lower, upper, cost)

    def expand(self, states: Ints, expansion: Expansion) -> Ints:
        """Tie binary digits to these columns, and return the column of each coordinate."""
        is_digit, expanded = expansion.is_digit, np.flatnonzero(expansion.digits)
        zeros, ones = np.zeros(is_digit.sum()), np.ones(is_digit.sum())
        coordinates = states[expansion.owners]
        coordinates[is_digit] = self.add_variables(zeros, zeros, ones, ones > 0, ones)
        ties = self.add_rows(expansion.origins[expanded], expansion.origins[expanded])
        self.entries.add(ties, states[expanded], np.ones(len(ties)))
        self.entries.add(
            np.repeat(ties, expansion.digits[expanded]), coordinates[is_digit], -expansion.weights[is_digit]
        )
        return coordinates

    def milp(self, coordinates: Ints) -> LaneMILP:
        return LaneMILP(self.lp(), self._whole, self._units, coordinates)

    def _add_cuts(self, cuts: Floats, links: Ints, states: int) -> None:
        """Rows of `Cuts`, sorted, so that a loaded policy has the same MILP and breaks its ties in the same way."""
        is_cost = cuts[:, states:-1].any(axis=1)
        cuts = cuts * np.append(self._units[links], 1.0) / np.where(is_cost, self._family.scaling.cost, 1.0)[:, None]
        cuts = cuts[np.lexsort(cuts.T)]
        rows, (cut, link) = self.add_rows(cuts[:, -1], np.full(len(cuts), np.inf)), np.nonzero(cuts[:, :-1])
        self.entries.add(rows[cut], links[link], cuts[cut, link])
