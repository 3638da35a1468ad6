"""MSPFormat's data: lists of steps that add or multiply numbers and random values, from left to right."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection
from typing import Any

from jaxmsp.formats.sof.document import Flaw, Json, field, finite, inside, unknown
from jaxmsp_kernels.core.tolerances import SOLVER_INFINITY

Monomial = tuple[str, ...]  # the random values in a product, sorted; none for a constant
Polynomial = dict[Monomial, float]

CONSTANT: Monomial = ()
MOST_PRODUCTS = 1000  # of terms in one multiplication, and of factors in one term: nested sums grow exponentially
_INFINITIES = {sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")}


def formula(owner: Json, key: str, randoms: Collection[str], *, infinity: float = 0.0) -> Polynomial:
    """`owner[key]`, multiplied out. It may be infinite only as the given `infinity`."""
    if key not in owner:
        field(owner, key, list)
    with inside(f'"{key}"'):
        terms = _value(owner[key], randoms)
    constant = terms.get(CONSTANT, 0.0)
    if infinity and constant * math.copysign(1, infinity) >= SOLVER_INFINITY:
        return {CONSTANT: infinity}
    return {monomial: finite(factor, key) for monomial, factor in terms.items() if factor}


def _value(item: Any, randoms: Collection[str]) -> Polynomial:
    if type(item) is float:
        return {CONSTANT: item}
    if type(item) is str:
        if item in randoms:
            return {(item,): 1.0}
        if item.lower() in _INFINITIES:
            return {CONSTANT: _INFINITIES[item.lower()]}
        raise unknown(item, "a random value of the lattice", randoms)
    if type(item) is not list or not item:
        raise Flaw("expected a number, the name of a random value, or a list of steps.")
    first, *others = item
    result = _value(_step(first)[1] if type(first) is dict else first, randoms)
    for operation, operand in map(_step, others):
        result = (added if operation == "ADD" else _product)(result, _value(operand, randoms))
    return result


def _step(step: Any) -> tuple[str, Any]:
    if type(step) is not dict or list(step) not in (["ADD"], ["MUL"]):
        raise Flaw('a step must be an object with the one key "ADD" or "MUL".')
    return next(iter(step.items()))


def added(left: Polynomial, right: Polynomial) -> Polynomial:
    return {monomial: left.get(monomial, 0.0) + right.get(monomial, 0.0) for monomial in left | right}


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    if max(len(left) * len(right), max(map(len, left)) + max(map(len, right))) > MOST_PRODUCTS:
        raise Flaw(f"multiplying this out takes more than {MOST_PRODUCTS:,} products.")
    result: Polynomial = defaultdict(float)
    for first, first_factor in left.items():
        for second, second_factor in right.items():
            result[tuple(sorted(first + second))] += first_factor * second_factor
    return result
