"""The functions and sets of MathOptFormat, as scalar polynomials and intervals."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from jaxmsp.formats.sof.document import Flaw, Json, field, finite, items, number
from jaxmsp_kernels.core.tolerances import SOLVER_INFINITY

INTEGER_SETS = {"Integer": (-math.inf, math.inf), "ZeroOne": (0.0, 1.0)}  # with the interval of each relaxation
_FUNCTIONS = (
    *("Variable", "SingleVariable", "ScalarAffineFunction", "ScalarQuadraticFunction"),
    *("VectorOfVariables", "VectorAffineFunction", "VectorQuadraticFunction"),
)
_INTERVALS = ("LessThan", "GreaterThan", "Interval", "EqualTo", "Parameter", "HyperRectangle")
_CONES = {
    "Zeros": (0.0, 0.0),
    "Nonnegatives": (0.0, math.inf),
    "Nonpositives": (-math.inf, 0.0),
    "Reals": (-math.inf, math.inf),
}


class Term(NamedTuple):
    """`coefficient` times the product of no, one or two variables."""

    coefficient: float
    variables: tuple[str, ...]


Polynomial = list[Term]
Interval = tuple[float, float]


def kind_of(thing: Json) -> str:
    return field(thing, "head" if "head" in thing else "type", str)  # "head" until MathOptFormat 0.4


def polynomials(function: Json) -> list[Polynomial]:
    """One polynomial for each output of the function."""
    match kind := kind_of(function):
        case "Variable":
            return [[Term(1.0, (field(function, "name", str),))]]
        case "SingleVariable":
            return [[Term(1.0, (field(function, "variable", str),))]]
        case "ScalarAffineFunction":
            return [[*map(_affine, field(function, "terms", list)), Term(number(function, "constant"), ())]]
        case "ScalarQuadraticFunction":
            affine = map(_affine, field(function, "affine_terms", list))
            quadratic = map(_quadratic, field(function, "quadratic_terms", list))
            return [[*affine, *quadratic, Term(number(function, "constant"), ())]]
        case "VectorOfVariables":
            return [[Term(1.0, (name,))] for name in items(function, "variables", str)]
        case "VectorAffineFunction":
            return _vector(function, field(function, "terms", list), [])
        case "VectorQuadraticFunction":
            return _vector(function, field(function, "affine_terms", list), field(function, "quadratic_terms", list))
    raise _unsupported("function type", kind, _FUNCTIONS)


def intervals(domain: Json) -> list[Interval]:
    """The interval that each output must lie in, for a set that is neither a cone nor integer."""
    match kind := kind_of(domain):
        case "LessThan":
            return [_interval(-math.inf, field(domain, "upper", float))]
        case "GreaterThan":
            return [_interval(field(domain, "lower", float), math.inf)]
        case "Interval":
            return [_interval(field(domain, "lower", float), field(domain, "upper", float))]
        case "EqualTo" | "Parameter":
            return [(number(domain, "value"),) * 2]
        case "HyperRectangle":
            lower, upper = items(domain, "lower", float), items(domain, "upper", float)
            if len(lower) != len(upper):
                raise Flaw(f"the set has {len(lower)} lower bounds and {len(upper)} upper bounds.")
            return list(map(_interval, lower, upper))
    raise _unsupported("set", kind, [*_INTERVALS, *_CONES, *INTEGER_SETS])


def scalar_constraints(constraint: Json) -> list[tuple[Polynomial, Interval]]:
    """The rows that a constraint stands for. An integer set gives its relaxation."""
    outputs, domain = polynomials(field(constraint, "function", dict)), field(constraint, "set", dict)
    kind = kind_of(domain)
    if kind in _CONES:
        size, ranges = number(domain, "dimension"), [_CONES[kind]] * len(outputs)
    else:
        ranges = [INTEGER_SETS[kind]] if kind in INTEGER_SETS else intervals(domain)
        size = len(ranges)
    if size != len(outputs):
        raise Flaw(f"the function has {len(outputs)} outputs, but its set has dimension {size:g}.")
    return list(zip(outputs, ranges))


def _unsupported(what: str, kind: str, known: Iterable[str]) -> Flaw:
    for name in known:
        if name.casefold() == kind.strip().casefold():
            return Flaw(f'the {what} "{kind}" must be spelt "{name}".')
    return Flaw(f'the {what} "{kind}" is not supported: a stage must be a linear program.')


def _interval(lower: float, upper: float) -> Interval:
    return (
        -math.inf if lower <= -SOLVER_INFINITY else finite(lower, "lower"),
        math.inf if upper >= SOLVER_INFINITY else finite(upper, "upper"),
    )


def _affine(term: Json) -> Term:
    return Term(number(term, "coefficient"), (field(term, "variable", str),))


def _quadratic(term: Json) -> Term:
    """A term is an entry of the symmetric Q in x'Qx / 2, and stands for its mirror image too."""
    left, right = field(term, "variable_1", str), field(term, "variable_2", str)
    return Term(number(term, "coefficient") * (0.5 if left == right else 1.0), (left, right))


def _vector(function: Json, affine: list[Json], quadratic: list[Json]) -> list[Polynomial]:
    outputs = [[Term(finite(constant, "constants"), ())] for constant in items(function, "constants", float)]
    for terms, read_term in ((affine, _affine), (quadratic, _quadratic)):
        for term in terms:
            index = number(term, "output_index")
            if not (index.is_integer() and 1 <= index <= len(outputs)):
                raise Flaw(f'"output_index" must be a whole number from 1 to {len(outputs)}, not {index:g}.')
            outputs[int(index) - 1].append(read_term(field(term, "scalar_term", dict)))
    return outputs
