"""Convex quadratic costs: from products of variables to a sum of squares, and on to squares of single columns."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from jaxmsp.errors import InputError, JaxmspWarning, listing
from jaxmsp.model.derived import joined
from jaxmsp.model.program import Affine, Entries, Floats, Ints, Program, Squares
from jaxmsp_kernels.core.tolerances import COARSE_ROUNDING, FINE_ROUNDING, FLAT_CURVATURE, ROUNDING

SHOWN_TERMS = 6
FEWEST_ON_A_GRID = 5  # distinct entries; fewer are multiples of some step by chance, or by design

_SEPARABLE: WeakKeyDictionary[Program, Program] = WeakKeyDictionary()


def sum_of_squares(terms: Entries, variables: Sequence[str], incoming: Sequence[str], sign: float) -> Squares | None:
    """The squares that add up to these terms of a minimised cost; None if there are no terms.

    The terms' rows and columns are places, as in `Squares`. `sign` is -1 if the user's objective is their negative.
    Raises InputError unless they are convex, or are so but for rounding, which is undone with a warning. Where a weight
    is random, its sign is left to `check_weights`.
    """
    count = len(terms.rows)
    if count == 0:
        return None
    places, ends = np.unique([terms.rows, terms.columns], return_inverse=True)
    left, right = ends.reshape(2, count)
    names = [variables[place] if place >= 0 else incoming[~place] for place in places.tolist()]
    data = sparse.hstack([sparse.csr_array(terms.values.base[:, None]), terms.values.slope], format="csr")
    graph = sparse.coo_array((np.ones(count), (left, right)), (len(places), len(places)))
    blocks = csgraph.connected_components(graph, directed=False)[1]

    is_plain = (np.bincount(blocks)[blocks[left]] == 1) & ((terms.values.base > 0) | _is_random(terms.values))
    weights, forms = [data[np.flatnonzero(is_plain)]], [(left[[term]], np.ones(1)) for term in np.flatnonzero(is_plain)]
    for block in np.unique(blocks[left[~is_plain]]):
        own, members = np.flatnonzero(blocks[left] == block), np.flatnonzero(blocks == block)
        positions = members.searchsorted(left[own]), members.searchsorted(right[own])
        for weight, coefficients in _proportional_parts(data[own].toarray(), left[own] == right[own]):
            matrix = sparse.coo_array((coefficients / 2, positions), (len(members), len(members))).toarray()
            if weight[0] < 0 and not weight[1:].any():
                weight, matrix = -weight, -matrix
            matrix = matrix + matrix.T
            factored = _factored(matrix) or _without_rounding(matrix, [names[member] for member in members])
            if factored is None:
                products = [(names[i], names[j]) for i, j in zip(left[own], right[own])]
                raise _not_convex(products, sign * data[own].toarray(), sign, _wrong_curvature(matrix))
            for pivot, form in zip(*factored):
                weights.append(sparse.csr_array(pivot * weight[None]))
                forms.append((members[form != 0], form[form != 0]))

    table = sparse.vstack(weights, format="csr")
    squares = np.repeat(np.arange(len(forms)), [len(members) for members, _ in forms])
    members, coefficients = map(np.concatenate, zip(*forms))
    return Squares(Affine(table[:, [0]].toarray()[:, 0], table[:, 1:]), squares, places[members], coefficients, terms)


def check_weights(program: Program, least_weights: Floats, sign: float) -> None:
    """Raises InputError if the least weight that an outcome can give to some square is negative."""
    assert program.squares is not None
    squares = program.squares
    for square in np.flatnonzero(~(least_weights >= 0)):
        places = squares.places[squares.squares == square].tolist()
        names = [program.variables[place] if place >= 0 else f"{program.incoming[~place]}.incoming" for place in places]
        raise InputError(
            f"{_verdict(sign)} in every outcome: the random factor of the quadratic terms in "
            f"{listing(names, SHOWN_TERMS)} can have the wrong sign. Give it a distribution of one sign."
        )


def separable(program: Program) -> Program:
    """The same program with squares of single columns only, in order, and with no column twice.

    Any other square gets a free column and a row that defines it, after the program's own. So the incoming state
    enters only rows and linear costs, and a dual point's bound is affine in it.
    """
    if program.squares is None:
        return program
    if program not in _SEPARABLE:
        _SEPARABLE[program] = _separated(program, program.squares)
    return _SEPARABLE[program]


def curvature(program: Program) -> Affine:
    """The second derivative of a separable program's cost in each of its columns."""
    assert program.squares is not None
    squares, count = program.squares, len(program.squares.places)
    twice = sparse.csr_array((np.full(count, 2.0), (squares.places, squares.squares)), (len(program.variables), count))
    return Affine(twice @ squares.weights.base, twice @ squares.weights.slope)


def without_curved_directions(program: Program) -> Program:
    """The linear program that has the same rays: along any other direction a square outgrows every linear gain."""
    program = separable(program)
    if program.squares is None:
        return program
    lower, upper, features = program.lower.base.copy(), program.upper.base.copy(), program.cost.slope.shape[1]
    lower[program.squares.places] = upper[program.squares.places] = 0
    return replace(program, lower=Affine.fixed(lower, features), upper=Affine.fixed(upper, features), squares=None)


def _separated(program: Program, squares: Squares) -> Program:
    width, height, count = len(program.variables), len(program.constraints), len(squares.weights.base)
    is_plain = (np.bincount(squares.squares)[squares.squares] == 1) & (squares.places >= 0)
    defined = np.unique(squares.squares[~is_plain])
    new, names = np.arange(len(defined)), tuple(f"#square{number}" for number in defined.tolist())
    columns, factors = np.empty(count, np.int64), np.ones(count)
    columns[defined], columns[squares.squares[is_plain]] = width + new, squares.places[is_plain]
    factors[squares.squares[is_plain]] = squares.coefficients[is_plain] ** 2
    curved, owners = np.unique(columns, return_inverse=True)
    merging = sparse.csr_array((factors, (owners, np.arange(count))), (len(curved), count))
    weights = Affine(merging @ squares.weights.base, merging @ squares.weights.slope)

    def extended(matrix: Entries, rows: Ints, columns: Ints, values: Floats) -> Entries:
        return Entries(np.append(matrix.rows, rows), np.append(matrix.columns, columns), joined(matrix.values, values))

    rows, zeros = height + defined.searchsorted(squares.squares), np.zeros(len(defined))
    on_column, on_state = ~is_plain & (squares.places >= 0), squares.places < 0
    recourse = extended(program.recourse, rows[on_column], squares.places[on_column], squares.coefficients[on_column])
    return replace(
        program,
        variables=program.variables + names,
        constraints=program.constraints + names,
        cost=joined(program.cost, zeros),
        lower=joined(program.lower, zeros - np.inf),
        upper=joined(program.upper, zeros + np.inf),
        row_lower=joined(program.row_lower, zeros),
        row_upper=joined(program.row_upper, zeros),
        recourse=extended(recourse, height + new, width + new, zeros - 1),
        technology=extended(
            program.technology, rows[on_state], ~squares.places[on_state], squares.coefficients[on_state]
        ),
        squares=Squares(weights, np.arange(len(curved)), curved, np.ones(len(curved)), squares.terms),
    )


def _is_random(data: Affine) -> np.ndarray:
    return np.diff(data.slope.indptr) > 0


def _proportional_parts(data: Floats, is_square: np.ndarray) -> Iterator[tuple[Floats, Floats]]:
    """Split (terms, 1 + features) into a few fixed forms, each with a weight that is affine in the features."""
    waiting = np.flatnonzero(data.any(axis=0))
    while len(waiting):
        column = data[:, waiting[0]]
        largest = np.lexsort((np.abs(column), is_square & (column != 0)))[-1]  # a square, if there is one
        form, weight = column / column[largest], np.zeros(data.shape[1])
        multiples = np.isclose(data[:, waiting], np.outer(form, data[largest, waiting]), FLAT_CURVATURE, 0).all(axis=0)
        multiples[0] = True
        weight[waiting[multiples]] = data[largest, waiting[multiples]]
        waiting = waiting[~multiples]
        yield weight, form


def _factored(matrix: Floats) -> tuple[Floats, Floats] | None:
    """Weights and forms with matrix = forms' diag(weights) forms, in any units; None unless it is semidefinite."""
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or matrix[diagonal == 0].any():
        return None
    units, tolerance = np.sqrt(np.where(diagonal > 0, diagonal, 1)), FLAT_CURVATURE * len(matrix)
    scaled = matrix / np.outer(units, units)
    triangle, order, rank, _ = lapack.dpstrf(scaled, tol=tolerance)
    factor = np.zeros((rank, len(matrix)))
    factor[:, order - 1] = np.triu(triangle)[:rank]
    factor[np.abs(factor) < FLAT_CURVATURE / 100] = 0
    if np.abs(scaled - factor.T @ factor).max() > 2 * tolerance:
        return None
    pivots = (factor * units)[np.arange(rank), order[:rank] - 1]
    return pivots**2, factor * units / pivots[:, None]


def _wrong_curvature(matrix: Floats) -> float:
    """The most negative curvature, as a positive share, in units in which the diagonal is 1."""
    diagonal = matrix.diagonal()
    if (diagonal <= 0).any():
        return math.inf
    return -float(np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0])


def _without_rounding(matrix: Floats, names: Sequence[str]) -> tuple[Floats, Floats] | None:
    """The factors of a semidefinite matrix nearby, if rounding the entries can account for the difference.

    Independent errors of size e in the entries move an eigenvalue by about e times the root of the order.
    """
    wrong, spread = _wrong_curvature(matrix), math.sqrt(len(matrix))
    if wrong > COARSE_ROUNDING:
        return None
    if wrong > FINE_ROUNDING * spread and -np.linalg.eigvalsh(matrix)[0] > _step_of_entries(matrix) * spread:
        return None
    units = np.sqrt(matrix.diagonal())
    curvatures, directions = np.linalg.eigh(matrix / np.outer(units, units))
    roots = units[:, None] * directions * np.sqrt(np.where(curvatures > wrong, curvatures, 0))
    warnings.warn(
        f"The quadratic terms in {listing(names, SHOWN_TERMS)} curve the wrong way by {wrong:.0e} of their size, as "
        "rounded data do. Every curvature that small is taken as 0, and the results are those of that cost.",
        JaxmspWarning,
        stacklevel=2,
    )
    return _factored(roots @ roots.T)


def _step_of_entries(matrix: Floats) -> float:
    """The step of which all entries are multiples, as when they had a few decimals; 0 if they show none."""
    sizes, steps = np.unique(np.abs(matrix)), 1
    for share in (sizes / sizes[-1]).tolist():
        fraction = Fraction(share).limit_denominator(round(10 / FINE_ROUNDING))
        steps = math.lcm(steps, fraction.denominator)
        if abs(share - fraction) > ROUNDING * share or steps > 10 / FINE_ROUNDING:
            return 0.0
    return float(sizes[-1]) / steps if len(sizes) >= FEWEST_ON_A_GRID else 0.0


def _not_convex(products: list[tuple[str, str]], data: Floats, sign: float, wrong_curvature: float) -> InputError:
    """`data` holds each product's coefficient in the user's objective: its fixed part, then its slopes."""
    words = []
    for (left, right), row in zip(products, data):
        factor = "(random)" if row[1:].any() else f"{row[0]:g}"
        words.append(f"{factor}*{left}**2" if left == right else f"{factor}*{left}*{right}")
    terms = " + ".join(words[:SHOWN_TERMS] + ["..."] * (len(words) > SHOWN_TERMS)).replace("+ -", "- ")
    if not data[:, 1:].any():
        verdict = f"{_verdict(sign)}: the terms {terms} curve the wrong way in some direction."
        if wrong_curvature <= 10 * COARSE_ROUNDING:
            verdict += (
                f" That is by {wrong_curvature:.0e} of their size, so rounding may be the cause. Give the data more "
                "digits, or set the matrix's negative eigenvalues to 0."
            )
        return InputError(verdict)
    return InputError(
        f"{_verdict(sign)} as it is written: in the terms {terms}, each random value must multiply a part that has "
        "that shape by itself. For a random value inside a square, let a constraint name what is squared."
    )


def _verdict(sign: float) -> str:
    return "The cost is not convex" if sign > 0 else "The reward is not concave"
