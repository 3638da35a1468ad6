"""A program, as a subproblem of a StochOptFormat file."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from jaxmsp.errors import InputError
from jaxmsp.formats.names import Names
from jaxmsp.formats.sof.document import Json
from jaxmsp.formats.sof.functions import Polynomial, Term
from jaxmsp.model.problem import Sense
from jaxmsp.model.program import Affine, Program


def export_program(program: Program, states: Sequence[str], sense: Sense) -> Json:
    """The subproblem, with all of `states`. One that the program does not pass on leaves it as 0.

    Each feature is a random variable of its own, since the format has no product of three variables.
    """
    names = Names()
    columns = [names.claim(name) for name in program.variables]
    products = [f"{program.randoms[left]}*{program.randoms[right]}" for left, right in program.products]
    randoms = [names.claim(name) for name in (*program.randoms, *products)]
    entering = {state: names.claim(f"{state}_in") for state in states}
    leaving = {state: columns[column] for state, column in zip(program.states, program.outgoing)}
    idle = {state: names.claim(f"{state}_out") for state in states if state not in leaving}
    leaving |= idle
    incoming = [entering[state] for state in program.incoming]

    constraints = [
        *_rows(program, columns, incoming, randoms),
        *({"function": _variable(name), "set": _set(0.0, 0.0)} for name in idle.values()),
        *({"function": _variable(columns[column]), "set": {"type": "Integer"}} for column in program.integers),
    ]
    cost = _cost(program, columns, incoming, randoms)
    return {
        "state_variables": {state: {"in": entering[state], "out": leaving[state]} for state in states},
        "random_variables": randoms,
        "subproblem": {
            "version": {"major": 1, "minor": 2},
            "variables": [{"name": name} for name in (*columns, *idle.values(), *entering.values(), *randoms)],
            "objective": {"sense": sense, "function": _function(cost if sense == "min" else _negated(cost))},
            "constraints": constraints,
        },
    }


def _cost(program: Program, columns: list[str], incoming: list[str], randoms: list[str]) -> Polynomial:
    cost = _datum(program.constant, 0, randoms)
    for vector, variables in ((program.cost, columns), (program.incoming_cost, incoming)):
        for index, variable in enumerate(variables):
            cost += _datum(vector, index, randoms, variable)
    if program.squares:
        terms, places = program.squares.terms, columns + incoming[::-1]
        for index, (left, right) in enumerate(zip(terms.rows, terms.columns)):
            if _random_part(terms.values, index, randoms):
                raise InputError(
                    f'StochOptFormat cannot hold the cost of "{places[left]}" times "{places[right]}", '
                    "because its coefficient is random."
                )
            cost += _datum(terms.values, index, randoms, places[left], places[right])
    return cost


def _rows(program: Program, columns: list[str], incoming: list[str], randoms: list[str]) -> Iterator[Json]:
    """The program's rows, then its bounds. A random bound is a row too."""
    bodies: list[Polynomial] = [[] for _ in program.constraints]
    for entries, variables in ((program.recourse, columns), (program.technology, incoming)):
        for index, (row, column) in enumerate(zip(entries.rows, entries.columns)):
            bodies[row] += _datum(entries.values, index, randoms, variables[column])
    names = Names()
    for row, (name, body) in enumerate(zip(program.constraints, bodies)):
        for moved, domain in _sides(program.row_lower, program.row_upper, row, randoms):
            yield {"name": names.claim(name), "function": _function(body + moved), "set": domain}
    for column, name in enumerate(columns):
        for moved, domain in _sides(program.lower, program.upper, column, randoms):
            if moved:
                function = _function([Term(1.0, (name,)), *moved])
                yield {"name": names.claim(f"{name}_bound"), "function": function, "set": domain}
            else:
                yield {"function": _variable(name), "set": domain}


def _sides(lower: Affine, upper: Affine, index: int, randoms: list[str]) -> list[tuple[Polynomial, Json]]:
    """The sets that a body lies in once their random parts are moved into it: two if those parts differ."""
    low, high = float(lower.base[index]), float(upper.base[index])
    below, above = (_negated(_random_part(side, index, randoms)) for side in (lower, upper))
    sides = [(below, low, high)] if below == above else [(below, low, math.inf), (above, -math.inf, high)]
    return [(moved, _set(low, high)) for moved, low, high in sides if (low, high) != (-math.inf, math.inf)]


def _datum(vector: Affine, index: int, randoms: list[str], *factor: str) -> Polynomial:
    """An entry of `vector`, times the variable `factor` if there is one."""
    terms = [Term(float(vector.base[index]), ()), *_random_part(vector, index, randoms)]
    return [Term(coefficient, variables + factor) for coefficient, variables in terms if coefficient]


def _random_part(vector: Affine, index: int, randoms: list[str]) -> Polynomial:
    slope = vector.slope
    stored = range(slope.indptr[index], slope.indptr[index + 1])
    return sorted(Term(float(slope.data[k]), (randoms[slope.indices[k]],)) for k in stored if slope.data[k])


def _negated(polynomial: Polynomial) -> Polynomial:
    return [Term(-coefficient, variables) for coefficient, variables in polynomial]


def _variable(name: str) -> Json:
    return {"type": "Variable", "name": name}


def _function(polynomial: Polynomial) -> Json:
    """A quadratic term is written as an entry of Q in x'Qx / 2, so a square's coefficient is doubled."""
    constant = math.fsum(value for value, names in polynomial if not names)
    affine = [{"coefficient": value, "variable": names[0]} for value, names in polynomial if len(names) == 1]
    quadratic = [
        {"coefficient": 2 * value if names[0] == names[1] else value, "variable_1": names[0], "variable_2": names[1]}
        for value, names in polynomial
        if len(names) == 2
    ]
    if not quadratic:
        return {"type": "ScalarAffineFunction", "terms": affine, "constant": constant}
    return {
        "type": "ScalarQuadraticFunction",
        "affine_terms": affine,
        "quadratic_terms": quadratic,
        "constant": constant,
    }


def _set(lower: float, upper: float) -> Json:
    if lower == upper:
        return {"type": "EqualTo", "value": lower}
    if upper == math.inf:
        return {"type": "GreaterThan", "lower": lower}
    if lower == -math.inf:
        return {"type": "LessThan", "upper": upper}
    return {"type": "Interval", "lower": lower, "upper": upper}
