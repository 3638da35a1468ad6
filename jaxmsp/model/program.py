"""The LP of one node, with every datum affine in the outcome."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Affine:
    """The vector `base + slope @ features`. An infinite entry of `base` has no slope."""

    base: Floats  # (size,)
    slope: sparse.csr_array  # (size, features)

    @staticmethod
    def fixed(base: ArrayLike, features: int) -> Affine:
        values = np.asarray(base, float)
        return Affine(values, sparse.csr_array((len(values), features)))

    def at(self, features: Floats) -> Floats:
        """The vector at each row of `features`, as (outcomes, size)."""
        return self.base + (self.slope @ features.T).T


@dataclass(frozen=True, eq=False)
class Entries:
    """A sparse matrix in coordinate form. No position occurs twice."""

    rows: Ints
    columns: Ints
    values: Affine


@dataclass(frozen=True, eq=False)
class Squares:
    """A convex quadratic cost: the sum of each weight times the square of a linear form.

    The forms are a sparse matrix over *places*. Column j is at the place j, and incoming state i at the place ~i.
    """

    weights: Affine  # (squares,), at least 0 in every outcome
    squares: Ints  # the square that each entry of the forms belongs to
    places: Ints
    coefficients: Floats
    terms: Entries  # the same cost as the model gave it, for files: the coefficient of each product of two places

    def at(self, features: Floats, decisions: Floats, states: Floats) -> Floats:
        """The cost in each lane."""
        values = np.hstack([decisions, states[:, ::-1]])[:, self.places] * self.coefficients
        forms = np.zeros((len(self.weights.base), len(values)))
        np.add.at(forms, self.squares, values.T)
        return (self.weights.at(features) * forms.T**2).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Prices:
    """Values that no decision changes, and their products with other places in the cost.

    The *known values* are the number 1, then those at `places`: the incoming price states, and columns.
    """

    states: Ints  # the price states: those that some node's prices follow
    places: Ints
    equations: Entries  # each adds a multiple of the known value at its column to the one at its row, in this order
    rows: Ints  # the constraints that those come from
    outgoing: Ints  # the known value of each outgoing price state
    terms: Entries  # the cost of the known value at the row, times the place at the column

    def known(self, features: Floats, states: Floats, constant: float = 1.0) -> Floats:
        """The known values of each lane, from its price states. They are linear in those and the `constant`."""
        known, equations = np.zeros((1 + len(self.places), len(states))), self.equations
        known[0], known[1 : 1 + len(self.states)] = constant, states.T
        for row, column, factors in zip(equations.rows, equations.columns, equations.values.at(features).T):
            known[row] += factors * known[column]
        return known.T

    def costs(self, features: Floats, known: Floats) -> Floats:
        """What one unit at the place of each term costs, as (lanes, terms)."""
        return self.terms.values.at(features) * known[:, self.terms.rows]


class Charges(NamedTuple):
    """Places to whose costs each lane adds numbers of its own, which are no function of the outcome alone."""

    places: Ints
    usual: Floats  # from which the units are chosen
    rows: Ints  # the constraints from which the numbers are worked out. The LP's duals of them miss that effect


@dataclass(frozen=True, eq=False)
class Program:
    """Given the incoming state x and an outcome, choose y to solve

        min  cost'y + incoming_cost'x + constant + squares(y, x) + cost-to-go(y[outgoing])
             row_lower <= recourse y + technology x <= row_upper,    lower <= y <= upper.

    It always minimises: a model that maximises stores its costs negated. Nodes may share one program.
    """

    variables: tuple[str, ...]  # the name of each column of y
    constraints: tuple[str, ...]  # the name of each row
    incoming: tuple[str, ...]  # the name of each entry of x
    states: tuple[str, ...]  # the name of each outgoing state
    outgoing: Ints  # the column of each outgoing state, all different
    randoms: tuple[str, ...]  # the name of each entry of an outcome
    cost: Affine
    incoming_cost: Affine
    constant: Affine  # of size 1
    lower: Affine
    upper: Affine
    row_lower: Affine
    row_upper: Affine
    recourse: Entries
    technology: Entries
    products: tuple[tuple[int, int], ...] = ()  # pairs of random values whose product is a feature
    shapes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # the names that stand for arrays
    integers: tuple[int, ...] = ()  # the columns that take whole values only, in order
    squares: Squares | None = None  # None if the cost is linear
    prices: Prices | None = None  # the rest of the cost, at every node of a model in which any has a price
    charges: Charges | None = None  # what stands for the prices once they are worked out before each solve

    def features(self, outcomes: Floats) -> Floats:
        """What the data are affine in: each outcome's values, then its `products`."""
        if not self.products:
            return outcomes
        left, right = np.array(self.products).T
        return np.hstack([outcomes, outcomes[:, left] * outcomes[:, right]])


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of an array's elements in row-major order: `x[0,0]`, `x[0,1]` and so on. A scalar keeps its name."""
    return [f"{name}[{','.join(map(str, index))}]" if shape else name for index in np.ndindex(shape)]
