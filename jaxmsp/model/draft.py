"""What a stage has declared so far, and the program that it becomes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from jaxmsp.errors import InputError
from jaxmsp.model.expression import Scope, Shape
from jaxmsp.model.noise import Block
from jaxmsp.model.program import Affine, Entries, Floats, Ints, Program, Squares
from jaxmsp.model.quadratic import sum_of_squares
from jaxmsp.model.terms import ABSENT, Terms, unpaired


@dataclass(eq=False)
class Bounded:
    """Named rows or columns. The elements of their bounds are their numbers."""

    names: list[str] = field(default_factory=list)
    lower: list[Terms] = field(default_factory=list)
    upper: list[Terms] = field(default_factory=list)

    def add(self, names: list[str], lower: Terms, upper: Terms) -> None:
        self.lower.append(lower.moved(lower.elements + len(self.names)))
        self.upper.append(upper.moved(upper.elements + len(self.names)))
        self.names += names


@dataclass(eq=False)
class Draft:
    scope: Scope
    sign: float  # the factor from a minimised cost to the user's objective
    columns: Bounded = field(default_factory=Bounded)
    rows: Bounded = field(default_factory=Bounded)
    matrix: list[Terms] = field(default_factory=list)  # merged, in order of row; each term has a variable
    costs: list[Terms] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    states: dict[str, Shape] = field(default_factory=dict)
    initial: dict[str, Floats] = field(default_factory=dict)
    incoming: dict[str, int] = field(default_factory=dict)  # each state element's number in `scope.variables`
    shapes: dict[str, Shape] = field(default_factory=dict)  # of every name
    integers: list[int] = field(default_factory=list)  # columns
    processes: dict[str, tuple[Any, Any]] = field(default_factory=dict)
    caveats: list[str] = field(default_factory=list)
    finished: bool = False

    def program(self, states: tuple[str, ...]) -> tuple[Program, Entries | None]:
        """With the state elements in the order of `states`, and the costs of a minimum.

        Products in the cost that cannot be convex, as one factor has no square, come apart. They may be prices.
        """
        width, height = len(self.columns.names), len(self.rows.names)
        # Places number the columns and then the incoming states. The last, which ABSENT indexes, is the constant.
        places = np.full(len(self.scope.variables) + 1, ABSENT)
        places[[self.incoming[name] for name in states]] = width + np.arange(len(states))
        places[places == ABSENT] = [*range(width), width + len(states)]

        matrix, costs = Terms.total(self.matrix), Terms.total(self.costs).scaled(self.sign)
        bounds = self.columns.lower, self.columns.upper, self.rows.lower, self.rows.upper
        lower, upper, row_lower, row_upper = map(Terms.total, bounds)
        features = _Features(len(self.scope.randoms), [matrix, costs, lower, upper, row_lower, row_upper])
        squares = products = None
        if costs.are_quadratic.any():
            quadratic = costs.where(costs.are_quadratic).merged()
            left, right = unpaired(quadratic.variables)
            is_curved = np.isin(left, left[left == right]) & np.isin(right, left[left == right])
            squares = self._squares(self._products(quadratic.where(is_curved), places, features), states)
            products = None if is_curved.all() else self._products(quadratic.where(~is_curved), places, features)
            costs = costs.where(~costs.are_quadratic)

        def cost(start: int, size: int) -> Affine:
            elements = places[costs.variables] - start
            return features.affine(costs.moved(elements).where((elements >= 0) & (elements < size)), size)

        def entries(start: int, size: int) -> Entries:
            columns = places[matrix.variables] - start
            terms = matrix.moved(matrix.elements * size + columns).where((columns >= 0) & (columns < size))
            positions, elements = np.unique(terms.elements, return_inverse=True)
            rows, columns = np.divmod(positions, max(size, 1))
            return Entries(rows, columns, features.affine(terms.moved(elements), len(positions)))

        column_of = {name: column for column, name in enumerate(self.columns.names)}
        program = Program(
            variables=tuple(self.columns.names),
            constraints=tuple(self.rows.names),
            incoming=states,
            states=states,
            outgoing=np.array([column_of[name] for name in states], np.int64),
            randoms=tuple(self.scope.randoms),
            cost=cost(0, width),
            incoming_cost=cost(width, len(states)),
            constant=cost(width + len(states), 1),
            lower=features.affine(lower, width),
            upper=features.affine(upper, width),
            row_lower=features.affine(row_lower, height),
            row_upper=features.affine(row_upper, height),
            recourse=entries(0, width),
            technology=entries(width, len(states)),
            products=features.products,
            shapes={name: shape for name, shape in self.shapes.items() if shape},
            integers=tuple(self.integers),
            squares=squares,
        )
        return program, products

    def _products(self, terms: Terms, places: Ints, features: _Features) -> Entries:
        width = len(self.columns.names)
        products, elements = np.unique(-terms.variables, return_inverse=True)  # in order of declaration
        ends = places[np.array(unpaired(-products))]
        left, right = np.sort(np.where(ends < width, ends, ~(ends - width)), axis=0)
        return Entries(left, right, features.affine(terms.moved(elements), len(products)))

    def _squares(self, given: Entries, states: tuple[str, ...]) -> Squares | None:
        try:
            return sum_of_squares(given, self.columns.names, [f"{state}.incoming" for state in states], self.sign)
        except InputError as error:
            raise InputError(f"In {self.scope.title}: {error}") from None


class _Features:
    """Numbers a stage's random values, and then the products of two that occur in its data."""

    def __init__(self, randoms: int, data: Sequence[Terms]) -> None:
        pairs = np.concatenate([terms.randoms for terms in data])
        self.randoms = randoms
        self.codes = np.unique(self._code(pairs[pairs[:, 0] != ABSENT]))
        self.products = tuple(divmod(code, randoms) for code in self.codes.tolist())
        self.count = randoms + len(self.codes)

    def affine(self, terms: Terms, size: int) -> Affine:
        """The vector of `size` elements that `terms` add up to. Their variables are ignored."""
        fixed = terms.randoms[:, 1] == ABSENT
        base = np.bincount(terms.elements[fixed], terms.coefficients[fixed], size).astype(float)
        if fixed.all():
            return Affine(base, _no_slope(size, self.count))
        random = terms.where(~fixed & np.isfinite(base)[terms.elements])
        products = self.randoms + self.codes.searchsorted(self._code(random.randoms))
        features = np.where(random.randoms[:, 0] == ABSENT, random.randoms[:, 1], products)
        slope = sparse.csr_array((random.coefficients, (random.elements, features)), shape=(size, self.count))
        return Affine(base, slope)

    def _code(self, pairs: Ints) -> Ints:
        return pairs[:, 0] * self.randoms + pairs[:, 1]


@lru_cache(maxsize=256)
def _no_slope(size: int, features: int) -> sparse.csr_array:
    """Shared, because making sparse arrays is most of the cost of a small node."""
    return sparse.csr_array((size, features))
