"""The numbers in one linopy model, by the keys of their rows and columns."""

from __future__ import annotations

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxmsp.errors import InputError, listing
from jaxmsp.formats.linopy.series import Register, Series
from jaxmsp.formats.staging import AT_LEAST, AT_MOST, EQUAL
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp_kernels.core.tolerances import LINOPY_ZERO

MASKED = -1  # linopy's label for an element that does not exist
ROW_FACTOR = 1 << 32  # an entry's key is its row's key times this, plus its column's
TERM, FACTOR = "_term", "_factor"  # linopy's dimensions for the terms of a sum, and the factors of a product


class Extract(NamedTuple):
    """Each array of keys ascends, and the arrays after it belong to it. A masked variable is fixed at 0."""

    columns: Ints
    is_integer: Bools
    cost: Floats
    squares: Floats  # the cost of each column's square
    lower: Floats
    upper: Floats
    rows: Ints
    signs: Ints
    rhs: Floats
    entries: Ints
    coefficients: Floats


def time_index(model: Any, dimension: str) -> Any:
    """The labels of the steps, as a pandas index: the longest that a variable has."""
    arrays = [variable.labels for _, variable in model.variables.items()]
    indexes = [array.get_index(dimension) for array in arrays if dimension in array.dims]
    if not indexes:
        known = listing(sorted({f'"{name}"' for array in arrays for name in array.dims})) or "none"
        raise InputError(f'No variable has the dimension "{dimension}". Their dimensions are {known}.')
    index = max(indexes, key=len)
    if not index.is_unique:
        raise InputError(f'The label {index[index.duplicated()][0]} occurs twice in the dimension "{dimension}".')
    return index


def extract(model: Any, dimension: str, variables: Register, constraints: Register) -> Extract:
    """Raises InputError for whatever is not linear, except for squares in a convex cost."""
    _check_linear(model, dimension)
    time = time_index(model, dimension)
    labels, columns, is_integer, lower, upper = _joined(
        [_columns(name, variable, dimension, time, variables) for name, variable in model.variables.items()], 5
    )
    key_of = np.full(labels.max(initial=0) + 2, MASKED)  # the spare last entry answers for a masked label
    key_of[labels[labels != MASKED]] = columns[labels != MASKED]
    rows, signs, rhs, entries, coefficients = _joined(
        [_rows(name, rule, dimension, time, constraints, key_of) for name, rule in model.constraints.items()], 5
    )
    entries, places = np.unique(entries, return_inverse=True)
    coefficients = np.bincount(places, coefficients, len(entries))
    by_column, by_row, kept = columns.argsort(), rows.argsort(), ~(np.abs(coefficients) <= LINOPY_ZERO)
    cost, squares = _costs(model.objective, columns[by_column], key_of, variables)
    found = Extract(
        columns=columns[by_column],
        is_integer=is_integer[by_column].astype(bool),
        cost=cost,
        squares=squares,
        lower=lower[by_column],
        upper=upper[by_column],
        rows=rows[by_row],
        signs=signs[by_row],
        rhs=rhs[by_row],
        entries=entries[kept],
        coefficients=coefficients[kept].astype(float),
    )
    _check_numbers(found, variables, constraints)
    return found


def _joined(parts: list[tuple[Any, ...]], count: int) -> list[Any]:
    return [np.concatenate([np.empty(0, np.int8), *(part[place] for part in parts)]) for place in range(count)]


def _columns(name: str, variable: Any, dimension: str, time: Any, register: Register) -> tuple[Any, ...]:
    """The labels, keys, kinds and bounds of a variable. A series keeps its masked steps, so that stages are alike."""
    labels = variable.labels
    keys = keys_of(name, labels, dimension, time, register).ravel()
    exists = labels.values.ravel() != MASKED
    kept = np.isin(keys // register.steps, keys[exists] // register.steps)
    lower, upper = (np.where(exists, _like(bound, labels), 0.0) for bound in (variable.lower, variable.upper))
    is_integer = exists & bool(variable.attrs.get("binary") or variable.attrs.get("integer"))
    return labels.values.ravel()[kept], keys[kept], is_integer[kept], lower[kept], upper[kept]


def _rows(name: str, rule: Any, dimension: str, time: Any, register: Register, key_of: Ints) -> tuple[Any, ...]:
    """The keys, signs and right sides of the rows that can bind, then the keys and values of their entries."""
    labels, terms = rule.labels, rule.vars
    keys, rhs, symbols = keys_of(name, labels, dimension, time, register).ravel(), _like(rule.rhs, labels), rule.sign
    signs = np.select([_like(symbols == "<=", labels), _like(symbols == ">=", labels)], [AT_MOST, AT_LEAST], EQUAL)
    shape = len(keys), terms.sizes[TERM]
    columns = key_of[terms.transpose(*labels.dims, TERM).values.reshape(shape)]
    coefficients = rule.coeffs.broadcast_like(terms).transpose(*labels.dims, TERM).values.reshape(shape)
    is_void = np.isinf(rhs) & (np.sign(rhs) == -signs)
    kept = (labels.values.ravel() != MASKED) & (columns != MASKED).any(axis=1) & ~is_void
    row, term = np.nonzero(kept[:, None] & (columns != MASKED))
    entries = keys[row] * ROW_FACTOR + columns[row, term]
    return keys[kept], signs[kept].astype(np.int8), rhs[kept].astype(float), entries, coefficients[row, term]


def _costs(objective: Any, columns: Ints, key_of: Ints, register: Register) -> tuple[Floats, Floats]:
    """The cost of each column, and of its square."""
    terms = objective.expression
    labels = terms.vars.transpose(TERM, FACTOR).values if objective.is_quadratic else terms.vars.values.reshape(-1, 1)
    coefficients, keys = terms.coeffs.values.ravel(), key_of[labels]
    degrees, left, right = (keys != MASKED).sum(axis=1), keys.min(axis=1), keys.max(axis=1)
    if (is_product := (degrees == 2) & (left != right) & (coefficients != 0)).any():
        one, other = (register.title(side[is_product.argmax()]) for side in (left, right))
        raise InputError(
            f"The objective multiplies {one} by {other}, and only squares of single variables can be staged. "
            "Let a constraint name what is squared."
        )
    cost, squares = (
        np.bincount(columns.searchsorted(right[degrees == degree]), coefficients[degrees == degree], len(columns))
        for degree in (1, 2)
    )
    if (is_wrong := (squares < 0) if objective.sense == "min" else (squares > 0)).any():
        title = register.title(columns[is_wrong.argmax()])
        raise InputError(f"The square of {title} has the wrong sign in the objective, so the model is not convex.")
    return cost.astype(float), squares.astype(float)


def _like(array: Any, labels: Any) -> Any:
    return array.broadcast_like(labels).transpose(*labels.dims).values.ravel()


def keys_of(name: str, labels: Any, dimension: str, time: Any, register: Register) -> Ints:
    """The key of each element of an array, in its shape."""
    others = [labels.get_index(other).tolist() for other in labels.dims if other != dimension]
    timed = dimension in labels.dims
    numbers = [register.number(Series(name, choice, timed)) for choice in product(*others)]
    if len(set(numbers)) < len(numbers):
        raise InputError(f'A label occurs twice in a dimension of "{name}".')
    starts = register.steps * np.array(numbers, np.int64).reshape([len(other) for other in others])
    if not timed:
        return starts
    own = labels.get_index(dimension)
    steps = time.get_indexer(own)
    if (steps < 0).any():
        raise InputError(f'"{name}" has the {dimension} {own[steps.argmin()]}, which the longest variable lacks.')
    if not own.is_unique:
        raise InputError(f'"{name}" has the {dimension} {own[own.duplicated()][0]} twice.')
    return np.moveaxis(starts[..., None] + steps, -1, labels.dims.index(dimension))


def _check_linear(model: Any, dimension: str) -> None:
    for name, variable in model.variables.items():
        for kind in ("semi_continuous", "sos_type"):
            exists = variable.labels != MASKED
            if variable.attrs.get(kind) and exists.any():
                place = dict(zip(exists.dims, np.argwhere(exists.values)[0]))
                labels = [str(exists.get_index(other)[at]) for other, at in place.items() if other != dimension]
                title = f"{name}[{','.join(labels)}]" if labels else name
                what = "in a special ordered set" if kind == "sos_type" else kind.replace("_", "-")
                raise InputError(f'The variable "{title}" is {what}, which cannot be staged. Use binary variables.')
    for name, rule in model.constraints.items():
        if getattr(rule, "is_indicator", False):
            raise InputError(f'"{name}" is an indicator constraint, and only linear ones can be staged.')


def _check_numbers(found: Extract, variables: Register, constraints: Register) -> None:
    for is_wrong, keys, register, what in (
        (~np.isfinite(found.cost + found.squares), found.columns, variables, "The cost"),
        (~(found.lower < np.inf) | ~(found.upper > -np.inf), found.columns, variables, "A bound"),
        (~np.isfinite(found.rhs), found.rows, constraints, "The right side"),
        (~np.isfinite(found.coefficients), found.entries // ROW_FACTOR, constraints, "A coefficient"),
    ):
        if is_wrong.any():
            title = register.title(keys[is_wrong.argmax()])
            raise InputError(f"{what} of {title} is NaN or infinite. Look for a gap in the data there.")
