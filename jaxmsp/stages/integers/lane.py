"""One lane as a MILP. It has the family's scaling, except that an integer column counts in whole steps."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts, Expanded
from jaxmsp.cost_to_go.expansion import Expansion
from jaxmsp.lp.form import LP, Builder
from jaxmsp.lp.milp import MILPs
from jaxmsp.model.domains import Domain
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.subproblem.family import VECTORS, Family

SHAPING = ("recourse", "technology", "incoming_cost")  # the sections that the frame of a free state holds


class LaneMILP(NamedTuple):
    """Its first rows and columns are the family's. Its objective is in the family's unit of cost."""

    lp: LP
    alike: MILPs
    units: Floats  # a variable is its column's value times this
    coordinates: Ints  # the columns of the incoming state's coordinates, if that state is free


class LaneMILPs:
    """Makes a level's MILPs. Most lanes of a node share their matrix and cuts, so the last such *frame* is kept."""

    def __init__(self, family: Family, integers: Ints, costs_to_go: Sequence[Cuts]) -> None:
        """`integers` are columns of the family."""
        self._family, self._costs_to_go = family, costs_to_go
        self._whole = np.isin(np.arange(family.shape.columns), integers)
        self._steps = np.where(self._whole, 1 / family.scaling.columns, 1.0)
        self._frames: dict[tuple[int, bool], tuple[Hashable, LaneMILP]] = {}

    def at_state(self, member: int, state: Floats, values: Floats, expanded: Expanded | None) -> LaneMILP:
        """The lane's own MILP, less the cost that no decision changes."""

        def build() -> LaneMILP:
            return self._builder(member, values, expanded).milp(np.empty(0, int))

        data = expanded is None, *self._varying(["recourse"], values)
        return self._filled(self._frame(member, False, data, build), state, values)

    def with_free_state(
        self, member: int, values: Floats, domain: Domain, expansion: Expansion, sizes: Floats
    ) -> LaneMILP:
        """The MILP in which the incoming state is a decision within its domain, less the constant cost.

        `sizes` are those of the incoming states.
        """
        family, units = self._family, np.where(domain.whole, 1.0, sizes)

        def build() -> LaneMILP:
            builder = self._builder(member, values, self._costs_to_go[member].expanded)
            cost = family.section("incoming_cost", values[None])[0] * units / family.scaling.cost
            incoming = builder.add_variables(cost, domain.lower / units, domain.upper / units, domain.whole, units)
            _, rows, columns = family.patterns["technology"]
            builder.entries.add(rows, incoming[columns], family.section("technology", values[None])[0] * units[columns])
            return builder.milp(builder.expand(incoming, expansion))

        space = domain.lower, domain.upper, domain.whole, expansion.origins, expansion.digits, units
        frame = self._frame(member, True, (*self._varying(SHAPING, values), *(part.tobytes() for part in space)), build)
        return self._filled(frame, np.zeros(len(units)), values)

    def _varying(self, sections: Sequence[str], values: Floats) -> list[bytes]:
        """Those of these sections of a lane's data that differ from lane to lane."""
        return [self._family.section(name, values[None]).tobytes() for name in sections if self._family.varies(name)]

    def _frame(self, member: int, is_free: bool, data: Hashable, build: Callable[[], LaneMILP]) -> LaneMILP:
        """`data` is all that it depends on, beside the member's cuts."""
        key, kept = (self._costs_to_go[member].revision, data), self._frames.get((member, is_free))
        if kept is None or kept[0] != key:
            self._frames[member, is_free] = kept = key, build()
        return kept[1]

    def _filled(self, frame: LaneMILP, state: Floats, values: Floats) -> LaneMILP:
        """With the lane's own costs, bounds and sides, in arrays that the caller may change."""
        lp, steps = frame.lp, self._steps
        cost, lower, upper = (self._family.section(name, values[None])[0] for name in VECTORS[:3])
        row_lower, row_upper = self._family.sides(state[None], values[None])
        own = cost * steps, lower / steps, upper / steps, row_lower[0], row_upper[0]
        vectors = (np.concatenate([new, getattr(lp, name)[len(new) :]]) for name, new in zip(VECTORS, own))
        return frame._replace(lp=lp._replace(**dict(zip(VECTORS, vectors))))

    def _builder(self, member: int, values: Floats, expanded: Expanded | None) -> _FrameBuilder:
        """With the lane's matrix and its cuts, and room for its vectors."""
        family, cost_to_go, builder = self._family, self._costs_to_go[member], _FrameBuilder(self._family.scaling.cost)
        blank, units = np.zeros(family.shape.columns), family.scaling.columns * self._steps
        columns = builder.add_variables(blank, blank, blank, self._whole, units)
        builder.add_rows(np.zeros(family.shape.rows), np.zeros(family.shape.rows))
        _, in_row, in_column = family.patterns["recourse"]
        builder.entries.add(in_row, in_column, family.section("recourse", values[None])[0] * self._steps[in_column])
        builder.add_cuts(
            cost_to_go.rows.array[cost_to_go.active()], columns[family.outgoing.start :], cost_to_go.states
        )
        if expanded is not None:
            coordinates, active = builder.expand(columns[family.outgoing], expanded.expansion), expanded.cuts.active()
            rows = expanded.cuts.rows.array[active[active > 0]]  # the first only stands in for missing cuts
            builder.add_cuts(rows, np.append(coordinates, columns[-1]), len(coordinates))
        return builder


class _FrameBuilder(Builder):
    """It also keeps each column's unit, and whether it is whole."""

    def __init__(self, cost_unit: float) -> None:
        super().__init__()
        self._cost_unit, self._whole, self._units = cost_unit, np.empty(0, bool), np.empty(0)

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
        lp = self.lp()
        return LaneMILP(lp, MILPs(lp, self._whole), self._units, coordinates)

    def add_cuts(self, cuts: Floats, links: Ints, states: int) -> None:
        """Rows of `Cuts`, sorted, so that a loaded policy has the same MILP and breaks its ties in the same way."""
        is_cost = cuts[:, states:-1].any(axis=1)
        cuts = cuts * np.append(self._units[links], 1.0) / np.where(is_cost, self._cost_unit, 1.0)[:, None]
        cuts = cuts[np.lexsort(cuts.T)]
        rows, (cut, link) = self.add_rows(cuts[:, -1], np.full(len(cuts), np.inf)), np.nonzero(cuts[:, :-1])
        self.entries.add(rows[cut], links[link], cuts[cut, link])
