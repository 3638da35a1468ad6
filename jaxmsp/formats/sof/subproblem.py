"""One subproblem of a file, as a program.

In the file, decisions, incoming states and random values are all variables. Here only the decisions are columns.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Sequence

from jaxmsp.formats.names import Names
from jaxmsp.formats.sof.assembly import Assembly
from jaxmsp.formats.sof.document import Flaw, Json, field, inside, items, number, only_keys, unknown
from jaxmsp.formats.sof.functions import (
    INTEGER_SETS,
    Interval,
    Polynomial,
    Term,
    kind_of,
    polynomials,
    scalar_constraints,
)
from jaxmsp.model.program import Program

_MOST_TERMS_IN_A_NAME = 4
_UNNAMED_RIGHT_SIDE = "_SDDPjl_rhs__"  # SDDP.jl names a random right-hand side after its constraint


def sense_of(subproblem: Json) -> str:
    """One of "min", "max" and "feasibility"."""
    sense = field(field(field(subproblem, "subproblem", dict), "objective", dict), "sense", str)
    if sense not in ("min", "max", "feasibility"):
        raise Flaw(f'"sense" must be "min", "max" or "feasibility", not "{sense}".')
    return sense


def read_program(
    subproblem: Json, states: tuple[str, ...], relax_integers: bool, copied: Sequence[str] = ()
) -> Program:
    """The program, with its states in the order of `states` and its cost negated if it maximises.

    The `copied` variables are incoming states or random values that must be whole, which only a column can be.
    """
    only_keys(subproblem, ("state_variables", "random_variables", "subproblem"))
    model = field(subproblem, "subproblem", dict)
    if number(field(model, "version", dict, {}), "major", 1.0) > 1:
        raise Flaw("this version of MathOptFormat is not supported: only 0.x and 1.x are.")
    assembly, copies = _declare(subproblem, states, copied)
    constraints = items(model, "constraints", dict)
    for position, constraint in enumerate(constraints, 1):
        try:  # cheaper than `inside`, in the reader's busiest loop
            _add_constraint(assembly, constraint, position, relax_integers)
        except Flaw as flaw:
            name = constraint.get("name")
            flaw.places.insert(0, f'constraint "{name}"' if name else f"constraint {position}")
            raise
    given = sorted(name for name in assembly.integers if not assembly.is_column(name))
    if given and not copied:
        return read_program(subproblem, states, relax_integers, given)
    for copy, original in copies.items():
        if original in assembly.integers:
            assembly.integers.add(copy)
        assembly.add_row(f"{copy} == {original}", [Term(1.0, (copy,)), Term(-1.0, (original,))], (0.0, 0.0))
    with inside("objective"):
        assembly.add_cost(_cost(model["objective"], sense_of(subproblem)))
        squares = assembly.squares(-1.0 if sense_of(subproblem) == "max" else 1.0)
    return assembly.program(squares)


def _declare(subproblem: Json, states: tuple[str, ...], copied: Sequence[str]) -> tuple[Assembly, dict[str, str]]:
    """An empty program, and the columns added to it as copies: each outgoing state needs a column of its own."""
    with inside("variables"):
        variables = [field(variable, "name", str) for variable in field(subproblem["subproblem"], "variables", list)]
    randoms = items(subproblem, "random_variables", str, [])
    incoming, outgoing = _state_variables(field(subproblem, "state_variables", dict), states)
    if randoms.count(_UNNAMED_RIGHT_SIDE) > 1:
        raise Flaw(
            "several constraints without a name have a random right-hand side, and SDDP.jl wrote the values of only "
            "one of them. Name these constraints in Julia, and write the file again."
        )
    _refuse_repeats(variables, "is declared twice")
    _refuse_repeats(incoming + randoms, "is listed twice among the incoming states and random variables")
    declared, given = set(variables), {*incoming, *randoms}
    for name in (*incoming, *outgoing, *randoms):
        if name not in declared:
            raise unknown(name, "a variable of this subproblem", variables)

    names, copies, unused = Names(variables), {}, declared - given
    for position, (state, name) in enumerate(zip(states, outgoing)):
        if name not in unused:
            outgoing[position] = names.claim(f"{state}_out")
            copies[outgoing[position]] = name
        unused.discard(name)
    copies |= {names.claim(f"{name}_whole"): name for name in copied}
    columns = [name for name in variables if name not in given] + list(copies)
    return Assembly(columns, states, incoming, outgoing, randoms), copies


def _state_variables(listed: Json, states: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """The names of the incoming and of the outgoing variables."""
    if odd := sorted(set(listed) - set(states)):
        raise unknown(odd[0], "a state that the root gives an initial value", states)
    incoming, outgoing = [], []
    for state in states:
        if state not in listed:
            raise Flaw(f'the state "{state}" is missing. Every subproblem must list every state of the root.')
        with inside(f'state "{state}"'):
            incoming.append(field(listed[state], "in", str))
            outgoing.append(field(listed[state], "out", str))
    return incoming, outgoing


def _refuse_repeats(names: Collection[str], complaint: str) -> None:
    if len(set(names)) < len(names):
        raise Flaw(f'the variable "{Counter(names).most_common(1)[0][0]}" {complaint}.')


def _add_constraint(assembly: Assembly, constraint: Json, position: int, relax_integers: bool) -> None:
    rows, name = scalar_constraints(constraint), field(constraint, "name", str, "")
    are_bounds = "Function" not in kind_of(constraint["function"])
    if (kind := kind_of(constraint["set"])) in INTEGER_SETS and not relax_integers:
        if not are_bounds:
            raise Flaw(
                f'the set "{kind}" takes a variable, not the function {_expression(rows[0][0])}. Equate an integer '
                "variable to it, or use --relax-integers to solve the LP relaxation."
            )
        assembly.integers.add(rows[0][0][0].variables[0])
    for index, (polynomial, interval) in enumerate(rows, 1):
        if are_bounds and assembly.is_column(variable := polynomial[0].variables[0]):
            assembly.add_bounds(variable, interval)
        else:
            suffix = f"[{index}]" if len(rows) > 1 else ""
            label = name + suffix if name else _spelt_out(polynomial, interval) or f"constraint {position}{suffix}"
            assembly.add_row(label, polynomial, interval)


def _cost(objective: Json, sense: str) -> Polynomial:
    if sense == "feasibility":
        return []
    outputs = polynomials(field(objective, "function", dict))
    if len(outputs) != 1:
        raise Flaw(f"a vector of {len(outputs)} objectives is not supported.")
    return outputs[0] if sense == "min" else [Term(-coefficient, variables) for coefficient, variables in outputs[0]]


def _spelt_out(polynomial: Polynomial, interval: Interval) -> str | None:
    """A short constraint as it would be typed, such as `sold - stock_in <= 0`."""
    if sum(1 for term in polynomial if term.coefficient) > _MOST_TERMS_IN_A_NAME:
        return None
    (lower, upper), body = interval, _expression(polynomial)
    if lower == upper:
        return f"{body} == {upper:g}"
    if upper == math.inf:
        return f"{body} >= {lower:g}"
    return f"{body} <= {upper:g}" if lower == -math.inf else f"{lower:g} <= {body} <= {upper:g}"


def _expression(polynomial: Polynomial) -> str:
    text = ""
    for coefficient, variables in polynomial:
        if coefficient:
            factors = variables if variables and abs(coefficient) == 1 else (f"{abs(coefficient):g}", *variables)
            text += (" + " if coefficient > 0 else " - ") + "*".join(factors)
    return f"-{text[3:]}" if text.startswith(" - ") else text[3:] or "0"
