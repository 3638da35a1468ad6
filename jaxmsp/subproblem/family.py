"""Programs of one shape, scaled and laid out as one template, so that they share kernels and batches."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from jaxmsp.errors import InputError
from jaxmsp.lp.scaling import (
    COST_HEADROOM,
    VALUE_HEADROOM,
    Scaling,
    binding_size,
    cost_unit,
    find_scaling,
    least_share,
)
from jaxmsp.model.program import Affine, Entries, Floats, Ints, Program
from jaxmsp.model.quadratic import curvature, separable
from jaxmsp.subproblem.host_matrix import DENSE_ENTRIES, HostMatrix
from jaxmsp_kernels.core.answers import Shape
from jaxmsp_kernels.core.certificates import Accuracy
from jaxmsp_kernels.core.lanes import Lane
from jaxmsp_kernels.core.tolerances import NO_LIMIT, STEEP

SPREAD = 2**7  # where programs differ by more, the small ones decide the units, so that tolerances cannot hide them
STATE_PREFERENCE = 0.01  # so that, of equally good decisions, the one that keeps a stock beats the one that spills it
Made = TypeVar("Made")
VECTORS = ("cost", "lower", "upper", "row_lower", "row_upper")


def family_key(program: Program, parts: int) -> tuple:
    """Programs with equal keys can form a family."""
    sizes = len(program.variables), len(program.constraints), len(program.incoming)
    curved = program.squares and len(separable(program).variables)
    return *sizes, program.outgoing.tobytes(), parts, curved, program.integers


class Family:
    """All data of a scaled LP stand in one flat vector, whose `sections` are named as in `Program`.

    A *level* is a set of the programs whose lanes share batches. Entries that depend on the outcome, or differ within
    a level, are a lane's *values*; the rest is `base`, which `at_level` gives for each level.
    The columns are reordered to end in the links: the outgoing states, then the parts and total of the cost-to-go.
    Quadratic programs are laid out in their `separable` form, with one more section, "curvature".
    """

    def __init__(
        self,
        typical: Mapping[Program, Floats],
        parts: int,
        incoming_size: Floats,
        unit: float | None = None,
        levels: Sequence[Sequence[Program]] | None = None,
        outgoing_size: Floats | None = None,
    ) -> None:
        """`typical` holds some outcomes of each program, and `incoming_size` the size of a usual incoming state.
        `unit` replaces the unit of cost that the programs themselves suggest. Without `levels` there is one.
        `outgoing_size` is what later stages expect of the outgoing state. A size is 0 where it is not known."""
        first = next(iter(typical))
        own, rows, states = len(separable(first).variables), len(separable(first).constraints), len(first.states)
        self.is_quadratic = first.squares is not None
        self.shape = Shape(max(rows, 1), own + parts + 1, states + parts + 1, len(first.incoming))
        self._columns = np.argsort(np.concatenate([np.setdiff1d(np.arange(own), first.outgoing), first.outgoing]))
        self.column_of = self._columns[: len(first.variables)]  # of each of a program's variables
        self.outgoing = slice(own - states, own)
        self.incoming_size, self._typical = incoming_size, typical
        self._lay_out(list(map(separable, typical)))

        flat = {program: self._flatten(separable(program)) for program in typical}
        varies = np.zeros(len(flat[first][0]), bool)
        self._bases: dict[Program, Floats] = {}  # that of the first program in each one's level
        for level in levels or [list(typical)]:
            for program in level:
                base, (positions, _, _) = flat[program]
                self._bases[program] = flat[level[0]][0]
                varies |= base != self._bases[program]
                varies[positions] = varies[self._charged(program)] = True
        for side in ("lower", "upper"):  # a box may confine the outgoing state
            varies[self.sections[side]][self.outgoing] = True
        self.source = np.where(varies, np.cumsum(varies) - 1, -1)
        self.value_count = int(varies.sum())
        self._maps = {program: self._value_map(program, varies, *flat[program]) for program in typical}

        largest, smallest = np.zeros(len(varies)), np.full(len(varies), np.inf)
        for data in self.examples():
            sizes = _finite_size(data).mean(axis=0)
            largest, smallest = np.maximum(largest, sizes), np.minimum(smallest, np.where(sizes > 0, sizes, np.inf))
        self._all_factors = self._scale(np.minimum(largest, SPREAD * smallest), unit, outgoing_size)
        scaled = {name: (smallest * self._all_factors)[self.sections[name]] for name in VECTORS}
        self.is_steep = bool((largest * self._all_factors)[self.sections["cost"]].max() > STEEP)
        if self.is_quadratic:
            scaled["cost"] = np.append(scaled["cost"], (smallest * self._all_factors)[self.sections["curvature"]])
        self._least_cost = least_share(scaled.pop("cost"), COST_HEADROOM)
        given = np.concatenate([smallest[self.sections[name]] for name in scaled])
        self._least_value = least_share(np.concatenate(list(scaled.values())), VALUE_HEADROOM, given)
        self._factors = self._all_factors[varies]
        self.base = self._scaled_base(first)
        self._for_all_levels: dict[Hashable, Any] = {}
        self._for_level: dict[Hashable, Any] = {}

    def at_level(self, program: Program) -> Family:
        """The family with the `base` of this program's level."""
        base = self._scaled_base(program)
        if np.array_equal(base[self.source < 0], self.base[self.source < 0]):
            return self
        level = copy(self)
        level.base, level._for_level = base, {}
        for name in ("has_side_cost", "_split", "_matrices"):
            vars(level).pop(name, None)
        return level

    def accuracy(self, gap: float) -> Accuracy:
        """A value near zero is right to `gap` times the smaller of a small cost and 1, as far as rounding allows."""
        unit = min(max(1 / self.scaling.cost, 1e-2), 1.0) * self._least_cost * self._least_value
        return Accuracy(gap, unit, self._least_value, self._least_cost)

    def for_all_levels(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """What `make` returns, made once for the family."""
        if key not in self._for_all_levels:
            self._for_all_levels[key] = make()
        return self._for_all_levels[key]

    def for_level(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """What `make` returns, made once for the levels that have this `base`."""
        if key not in self._for_level:
            self._for_level[key] = make()
        return self._for_level[key]

    def examples(self) -> Iterator[Floats]:
        """Each program's flat data, not scaled, at its typical outcomes."""
        varying = np.flatnonzero(self.source >= 0)
        for program, outcomes in self._typical.items():
            data = np.tile(self._bases[program], (len(outcomes), 1))
            data[:, varying] = self._unscaled(program, outcomes)
            if program.charges:
                np.add.at(data.T, self._charged(program), program.charges.usual[:, None])
            yield data

    @cached_property
    def preference(self) -> Floats:
        """Costs that break ties: each column is drawn to its bound nearest 0, with a weight of its own."""
        first = self._bases[next(iter(self._typical))]
        lower, upper = (np.abs(first[self.sections[side]]) for side in ("lower", "upper"))
        weights = np.random.default_rng(0).uniform(1, 2, self.shape.columns)
        weights[self.outgoing] *= STATE_PREFERENCE
        return np.where(np.minimum(lower, upper) >= NO_LIMIT, 0, np.where(lower <= upper, weights, -weights))

    def values(self, program: Program, outcomes: Floats) -> Floats:
        """A lane's values for each of the program's outcomes."""
        values = self._unscaled(program, outcomes) * self._factors
        if self.is_quadratic and (self.section("curvature", values) < 0).any():
            raise InputError("An outcome gives a quadratic term the wrong sign, so that its stage is not convex.")
        return values

    def section(self, name: str, values: Floats) -> Floats:
        """One section of the scaled data of each lane. It is read-only."""
        base, positions, source = self._split[name]
        if len(positions) == 0:
            return np.broadcast_to(base, (len(values), len(base)))
        data = np.full((len(values), len(base)), base)
        data[:, positions] = values[:, source]
        return data

    def varies(self, name: str) -> bool:
        return len(self._split[name][1]) > 0

    def lanes(self, states: Floats, values: Floats) -> Lane:
        """The scaled LPs of a batch."""
        cost, lower, upper = (self.section(name, values) for name in VECTORS[:3])
        matrices = self.matrix("recourse", values), self.matrix("technology", values)
        curved = self.section("curvature", values) if self.is_quadratic else None
        return Lane(cost, lower, upper, *self.sides(states, values), *matrices, curved)

    def sides(self, states: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The lower and upper side of each lane's rows, less the incoming state's part."""
        shift = self.matrix("technology", values).times(states)
        return self.section("row_lower", values) - shift, self.section("row_upper", values) - shift

    def matrix(self, name: str, values: Floats) -> HostMatrix:
        return self._matrices[name].at(values)

    def side_cost(self, states: Floats, values: Floats) -> tuple[Any, Any]:
        """The cost that no decision changes, and its slope in the incoming state; both unscaled."""
        if not self.has_side_cost:
            return 0.0, 0.0
        slope = self.section("incoming_cost", values)
        return self.section("constant", values)[:, 0] + (slope * states).sum(axis=1), slope

    def confine(self, values: Floats, lanes: Any, lower: Floats, upper: Floats) -> None:
        """Narrow the bounds of the outgoing state, in the `values` of the given lanes, as far as they allow."""
        scale = self.scaling.columns[self.outgoing]
        low, high = (np.ix_(lanes, self.source[self.sections[side]][self.outgoing]) for side in ("lower", "upper"))
        values[low], values[high] = (np.clip(side / scale, values[low], values[high]) for side in (lower, upper))

    def charge(self, values: Floats, lanes: Ints, program: Program, costs: Floats) -> None:
        """Add to the costs of the program's `charges`, in the `values` of the given lanes."""
        positions = self._charged(program)
        np.add.at(values, np.ix_(lanes, self.source[positions]), costs * self._all_factors[positions])

    def scaled_cuts(self, rows: Floats) -> Floats:
        """Rows of `Cuts` in the units of the scaled LP."""
        states = self.outgoing.stop - self.outgoing.start
        unit = np.where(rows[:, states:-1].any(axis=1), 1 / self.scaling.cost, 1.0)  # a feasibility cut is no cost
        return rows * self._link_scale * unit[:, None]

    @cached_property
    def _link_scale(self) -> Floats:
        return np.append(self.scaling.columns[self.outgoing.start :], 1.0)

    @cached_property
    def has_side_cost(self) -> bool:
        return any(self.varies(name) or self.base[self.sections[name]].any() for name in ("incoming_cost", "constant"))

    @cached_property
    def _split(self) -> dict[str, tuple[Floats, Ints, Ints]]:
        """Each section's base, the positions in it that vary, and where their values stand."""
        varying = {name: np.flatnonzero(self.source[part] >= 0) for name, part in self.sections.items()}
        return {
            name: (self.base[part], varying[name], self.source[part][varying[name]])
            for name, part in self.sections.items()
        }

    @cached_property
    def _matrices(self) -> dict[str, HostMatrix]:
        return {
            name: HostMatrix.of(*pattern, self.base[self.sections[name]], self.source[self.sections[name]])
            for name, pattern in self.patterns.items()
        }

    def _charged(self, program: Program) -> Ints:
        """The position in the flat data of the cost of each of the program's charges."""
        places = program.charges.places if program.charges else np.empty(0, np.int64)
        columns = self.sections["cost"].start + self._columns[np.maximum(places, 0)] if len(places) else places
        return np.where(places >= 0, columns, self.sections["incoming_cost"].start + ~places)

    def _scaled_base(self, program: Program) -> Floats:
        base = self._bases[program] * self._all_factors
        base[self.sections["cost"].stop - 1] = 1
        return base

    def _lay_out(self, programs: list[Program]) -> None:
        rows, columns, _, incoming = self.shape
        self.patterns: dict[str, tuple[tuple[int, int], Ints, Ints]] = {}  # a matrix's shape, rows and columns
        self._keys = {}
        for name, width in (("recourse", columns), ("technology", incoming)):
            self._keys[name] = np.unique(np.concatenate([self._key(program, name) for program in programs]))
            self.patterns[name] = ((rows, width), *np.divmod(self._keys[name], max(width, 1)))
        sizes = dict(zip(VECTORS, (columns, columns, columns, rows, rows)))
        sizes |= {name: len(keys) for name, keys in self._keys.items()}
        if self.is_quadratic:
            sizes["curvature"] = columns
        sizes |= {"incoming_cost": incoming, "constant": 1}
        stops = np.cumsum(list(sizes.values())).tolist()
        self.sections = {name: slice(stop - size, stop) for (name, size), stop in zip(sizes.items(), stops)}

    def _key(self, program: Program, name: str) -> Ints:
        """A number for the position of each entry of one of the program's matrices."""
        entries: Entries = getattr(program, name)
        if name == "recourse":
            return entries.rows.astype(np.int64) * self.shape.columns + self._columns[entries.columns]
        return entries.rows.astype(np.int64) * self.shape.incoming + entries.columns

    def _flatten(self, program: Program) -> tuple[Floats, tuple[Ints, Ints, Floats]]:
        """The program's flat data at the outcome 0, and their slopes as (position, feature, coefficient)."""
        base, slopes = np.zeros(self.sections["constant"].stop), []
        for name, section in self.sections.items():
            if name in self._keys:
                data: Affine = getattr(program, name).values
                places = np.searchsorted(self._keys[name], self._key(program, name))
            elif name == "curvature":
                data, places = curvature(program), self._columns
            else:
                data = getattr(program, name)
                places = self._columns if name in VECTORS[:3] else np.arange(len(data.base))
            base[section] = -np.inf if name.endswith("lower") else np.inf if name.endswith("upper") else 0
            base[section][places] = data.base
            slopes.append(
                (section.start + np.repeat(places, np.diff(data.slope.indptr)), data.slope.indices, data.slope.data)
            )
        positions, features, coefficients = map(np.concatenate, zip(*slopes))
        return base, (positions, features, coefficients)

    def _value_map(
        self, program: Program, varies: Any, base: Floats, slopes: tuple[Ints, Ints, Floats]
    ) -> tuple[Floats, Any]:
        positions, features, coefficients = slopes
        shape = (int(varies.sum()), len(program.randoms) + len(program.products))
        if np.prod(shape) > DENSE_ENTRIES:
            return base[varies], sparse.csr_array((coefficients, (self.source[positions], features)), shape)
        slope = np.zeros(shape)
        np.add.at(slope, (self.source[positions], features), coefficients)
        return base[varies], slope

    def _unscaled(self, program: Program, outcomes: Floats) -> Floats:
        base, slope = self._maps[program]
        return base + (slope @ program.features(outcomes).T).T

    def _scale(self, sizes: Floats, unit: float | None, outgoing_size: Floats | None) -> Floats:
        """Choose the scaling from the size of each datum, and return each datum's factor."""
        size = {name: sizes[section] for name, section in self.sections.items()}
        (_, rows, columns), (_, state_rows, states) = self.patterns.values()
        shifts = np.bincount(state_rows, size["technology"] * self.incoming_size[states], self.shape.rows)
        bounds = binding_size(size["lower"], size["upper"])
        curved = size.get("curvature", np.zeros(self.shape.columns))
        lowest = np.divide(size["cost"], curved, out=np.zeros(len(curved)), where=curved > 0)  # of each parabola
        bounds = np.where((lowest > 0) & ((bounds == 0) | (bounds > lowest)), lowest, bounds)
        hints = np.zeros(self.shape.columns)
        if outgoing_size is not None:
            hints[self.outgoing] = outgoing_size
        sides = binding_size(size["row_lower"], size["row_upper"], otherwise=shifts.astype(float))
        row, column, grounded = find_scaling(rows, columns, size["recourse"], sides, bounds, hints)
        self.outgoing_size = np.where(grounded[len(row) :], column, 0)[self.outgoing]
        telling = grounded[state_rows] & (size["technology"] > 0)
        expected = np.full(self.shape.incoming, np.inf)
        np.minimum.at(expected, states[telling], 1 / (row[state_rows] * size["technology"])[telling])
        self.expected_size = _finite_size(expected)  # of the incoming state, by the rows that it enters
        state_costs = size["incoming_cost"] * np.where(self.incoming_size > 0, self.incoming_size, 1)
        # A charged column that nothing else gives a size is a slope of the cost-to-go: its own cost gives it one.
        is_slope = np.isin(np.arange(len(column)), np.concatenate(list(map(self._charged, self._typical))))
        is_slope &= (bounds == 0) & (curved == 0) & ~np.isin(np.arange(len(column)), columns)
        column_costs = (size["cost"] + curved * column) * column
        self.own_cost_unit = cost_unit(np.concatenate([column_costs[~is_slope], state_costs]))
        cost = unit or self.own_cost_unit or 1.0
        self.scaling = Scaling(row, column, cost)
        column[self.outgoing.stop :] = cost
        column[is_slope] = cost / np.exp2(np.frexp(size["cost"][is_slope])[1])
        vectors = column / cost, 1 / column, 1 / column, row, row
        factors = [*vectors, row[rows] * column[columns], row[state_rows]]
        if self.is_quadratic:
            factors.append(column**2 / cost)
        return np.concatenate([*factors, np.ones(self.shape.incoming + 1)])


def _finite_size(data: Floats) -> Floats:
    return np.where(np.isfinite(data), np.abs(data), 0)
