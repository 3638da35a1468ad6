"""Gathering polynomials in named variables into the arrays of a program."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxmsp.errors import InputError
from jaxmsp.formats.names import Names
from jaxmsp.formats.sof.document import Flaw, unknown
from jaxmsp.formats.sof.functions import Interval, Polynomial
from jaxmsp.model.program import Affine, Entries, Floats, Ints, Program, Squares
from jaxmsp.model.quadratic import sum_of_squares

OBJECTIVE = -1  # the row that holds the cost
_NONE = -1  # the slot of a term with no column or state in it, and the feature of a term with no random value

# A term is `value` times a feature of the outcome times what is in its slot: the columns, then the incoming states.
_TERM = np.dtype([("row", np.int64), ("slot", np.int64), ("feature", np.int64), ("value", np.float64)])


class Assembly:
    """A program in the making. `incoming` and `outgoing` name the variables that carry each of `states`."""

    def __init__(
        self,
        columns: Sequence[str],
        states: tuple[str, ...],
        incoming: Sequence[str],
        outgoing: Sequence[str],
        randoms: Sequence[str],
    ) -> None:
        self._columns, self._states, self._outgoing = tuple(columns), states, outgoing
        self._slots = {name: slot for slot, name in enumerate([*columns, *incoming])}
        self._randoms = {name: feature for feature, name in enumerate(randoms)}
        self._products: dict[tuple[int, int], int] = {}
        self._lower, self._upper = [-math.inf] * len(columns), [math.inf] * len(columns)
        self._rows: dict[str, Interval] = {}
        self._row_names = Names()
        self.integers: set[str] = set()  # the variables that are whole. Only the columns among them count
        self._terms: list[tuple[int, int, int, float]] = []
        self._quadratic: dict[tuple[int, ...], float] = defaultdict(float)  # the cost of each product of two slots
        self._no_slopes: dict[int, sparse.csr_array] = {}  # by size: making a sparse array is slow

    def is_column(self, name: str) -> bool:
        return self._slots.get(name, math.inf) < len(self._columns)

    def add_bounds(self, name: str, interval: Interval) -> None:
        column = self._slots[name]
        self._lower[column] = max(self._lower[column], interval[0])
        self._upper[column] = min(self._upper[column], interval[1])

    def add_row(self, name: str, polynomial: Polynomial, interval: Interval) -> None:
        if interval != (-math.inf, math.inf):
            self.add_terms(len(self._rows), polynomial)
            self._rows[self._row_names.claim(name)] = interval

    def add_terms(self, row: int, polynomial: Polynomial) -> None:
        self._terms += [(row, *self._locate(variables), value) for value, variables in polynomial if value]

    def add_cost(self, polynomial: Polynomial) -> None:
        for term in polynomial:
            if len(term.variables) == 2 and all(name in self._slots for name in term.variables):
                self._quadratic[tuple(sorted(self._slots[name] for name in term.variables))] += term.coefficient
            else:
                self.add_terms(OBJECTIVE, [term])

    def squares(self, sign: float) -> Squares | None:
        """The quadratic part of the cost. `sign` is -1 if the file maximises its negative."""
        products = {slots: value for slots, value in self._quadratic.items() if value}
        if not products:
            return None
        slots, width, names = np.array(list(products)).T, len(self._columns), list(self._slots)
        left, right = np.sort(np.where(slots < width, slots, ~(slots - width)), axis=0)
        terms = Entries(left, right, Affine(np.array(list(products.values())), self._no_slope(len(products))))
        try:
            return sum_of_squares(terms, names[:width], names[width:], sign)
        except InputError as error:
            raise Flaw(f"t{str(error)[1:]}") from None

    def program(self, squares: Squares | None = None) -> Program:
        terms, width = np.array(self._terms, _TERM), len(self._columns)
        in_cost, slots = terms["row"] == OBJECTIVE, terms["slot"]
        constant, on_state = slots == _NONE, slots >= width
        on_column = ~constant & ~on_state
        slots[on_state] -= width

        def costs(chosen: np.ndarray, size: int) -> Affine:
            return self._sum(np.zeros(size), np.maximum(slots[in_cost & chosen], 0), terms[in_cost & chosen])

        row_lower, row_upper = np.array(list(self._rows.values())).reshape(-1, 2).T
        return Program(
            variables=self._columns,
            constraints=tuple(self._rows),
            incoming=self._states,
            states=self._states,
            outgoing=np.array([self._slots[name] for name in self._outgoing], np.int64),
            randoms=tuple(self._randoms),
            cost=costs(on_column, width),
            incoming_cost=costs(on_state, len(self._states)),
            constant=costs(constant, 1),
            lower=Affine(np.array(self._lower), self._no_slope(width)),
            upper=Affine(np.array(self._upper), self._no_slope(width)),
            row_lower=self._side(row_lower, terms[~in_cost & constant]),
            row_upper=self._side(row_upper, terms[~in_cost & constant]),
            recourse=self._entries(terms[~in_cost & on_column]),
            technology=self._entries(terms[~in_cost & on_state]),
            products=tuple(self._products),
            integers=tuple(column for column, name in enumerate(self._columns) if name in self.integers),
            squares=squares,
        )

    def _locate(self, variables: tuple[str, ...]) -> tuple[int, int]:
        """The slot and the feature of a product of variables."""
        slots, features = [], []
        for name in variables:
            if name in self._slots:
                slots.append(self._slots[name])
            elif name in self._randoms:
                features.append(self._randoms[name])
            else:
                raise unknown(name, "a variable of this subproblem", [*self._slots, *self._randoms])
        if len(slots) == 2:
            raise Flaw(
                f'the quadratic term "{variables[0]}" times "{variables[1]}" is not supported: '
                "in a constraint, one factor of a product must be a random variable."
            )
        if len(features) == 2:
            pair = min(features), max(features)
            return _NONE, self._products.setdefault(pair, len(self._randoms) + len(self._products))
        return slots[0] if slots else _NONE, features[0] if features else _NONE

    def _side(self, bounds: Floats, constants: np.ndarray) -> Affine:
        """One side of the rows, with the terms that hold no column or state moved over to it."""
        moved = constants[np.isfinite(bounds[constants["row"]])]
        moved["value"] *= -1
        return self._sum(bounds, moved["row"], moved)

    def _entries(self, terms: np.ndarray) -> Entries:
        stride = len(self._slots) + 1
        places, positions = np.unique(terms["row"] * stride + terms["slot"], return_inverse=True)
        return Entries(places // stride, places % stride, self._sum(np.zeros(len(places)), positions, terms))

    def _sum(self, start: Floats, positions: Ints, terms: np.ndarray) -> Affine:
        """`start`, with each term added at its position."""
        size, random = len(start), terms["feature"] != _NONE
        base = start + np.bincount(positions[~random], terms["value"][~random], size)
        if not random.any():
            return Affine(base, self._no_slope(size))
        entries = terms["value"][random], (positions[random], terms["feature"][random])
        return Affine(base, sparse.csr_array(entries, shape=(size, len(self._randoms) + len(self._products))))

    def _no_slope(self, size: int) -> sparse.csr_array:
        if size not in self._no_slopes:
            self._no_slopes[size] = sparse.csr_array((size, len(self._randoms) + len(self._products)))
        return self._no_slopes[size]
