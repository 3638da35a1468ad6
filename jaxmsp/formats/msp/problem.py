"""The problem file: variables by name and stage, and constraints on them."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np
from scipy import sparse

from jaxmsp.formats import limits
from jaxmsp.formats.msp.formulas import CONSTANT, Monomial, Polynomial, added, formula
from jaxmsp.formats.names import Names
from jaxmsp.formats.sof.document import Flaw, Json, field, inside, items, number, unknown
from jaxmsp.formats.staging import AT_LEAST, AT_MOST, EQUAL, WholeProgram
from jaxmsp.model.problem import Sense
from jaxmsp.model.program import Affine, Entries

SIGNS = {"EQ": EQUAL, "LEQ": AT_MOST, "GEQ": AT_LEAST}
TYPES = ("CONTINUOUS", "INTEGER", "BINARY")


def stage_of(owner: Json) -> int:
    stage = number(owner, "stage")
    if not (stage.is_integer() and 0 <= stage < limits.MOST_NODES):
        raise Flaw(f'"stage" must be a whole number from 0 to {limits.MOST_NODES - 1:,}, not {stage:g}.')
    return int(stage)


def read_whole_program(
    document: Json, sense: Sense, randoms: Collection[str], relax_integers: bool
) -> tuple[WholeProgram, list[Monomial]]:
    """The LP, and the product of the lattice's values that each of its random values stands for."""
    draft = _Draft(randoms)
    for position, variable in enumerate(items(document, "variables", dict), 1):
        with inside(f"variable {position}"):
            draft.add_variable(variable, relax_integers)
    if not draft.columns:
        raise Flaw("the problem has no variables.")
    for position, constraint in enumerate(items(document, "constraints", dict), 1):
        with inside(f"constraint {position}"):
            draft.add_constraint(constraint, f"constraint {position}")
    return draft.finished(1.0 if sense == "min" else -1.0)


class _Draft:
    def __init__(self, randoms: Collection[str]) -> None:
        self.randoms = randoms
        self.columns: dict[tuple[str, int], int] = {}  # by name and stage
        self.is_integer: list[bool] = []
        self.cost: list[Polynomial] = []
        self.lower: list[Polynomial] = []
        self.upper: list[Polynomial] = []
        self.rows: list[tuple[str, int, int]] = []  # name, stage and sign
        self.rhs: list[Polynomial] = []
        self.entries: dict[tuple[int, int], Polynomial] = {}
        self._row_names: dict[int, Names] = {}

    def add_variable(self, variable: Json, relax_integers: bool) -> None:
        name, stage = field(variable, "name", str), stage_of(variable)
        if (name, stage) in self.columns:
            raise Flaw(f'"{name}" occurs twice at stage {stage}.')
        kind = _choice(variable, TYPES)
        lower = formula(variable, "lb", self.randoms, infinity=-math.inf)
        upper = formula(variable, "ub", self.randoms, infinity=math.inf)
        if kind == "BINARY":
            if (lower | upper).keys() - {CONSTANT}:
                raise Flaw(f'"{name}" is binary and has a random bound, which is not supported.')
            lower, upper = {CONSTANT: max(lower.get(CONSTANT, 0), 0)}, {CONSTANT: min(upper.get(CONSTANT, 0), 1)}
        self.columns[name, stage] = len(self.columns)
        self.is_integer.append(kind != "CONTINUOUS" and not relax_integers)
        self.cost.append(formula(variable, "obj", self.randoms))
        self.lower.append(lower)
        self.upper.append(upper)

    def add_constraint(self, constraint: Json, unnamed: str) -> None:
        """It belongs to the latest stage among its variables."""
        sign, terms = SIGNS[_choice(constraint, SIGNS)], items(constraint, "lhs", dict)
        if not terms:
            raise Flaw('"lhs" has no terms, so the constraint belongs to no stage.')
        for position, term in enumerate(terms, 1):
            with inside(f"term {position}"):
                place = len(self.rows), self._column(field(term, "name", str), stage_of(term))
                self.entries[place] = added(self.entries.get(place, {}), formula(term, "coefficient", self.randoms))
        stage = max(map(stage_of, terms))
        name = self._row_names.setdefault(stage, Names()).claim(field(constraint, "name", str, "") or unnamed)
        self.rows.append((name, stage, sign))
        self.rhs.append(formula(constraint, "rhs", self.randoms, infinity=-sign * math.inf if sign else 0.0))

    def finished(self, sign: float) -> tuple[WholeProgram, list[Monomial]]:
        entries = {place: terms for place, terms in self.entries.items() if any(terms.values())}
        data = *self.cost, *self.lower, *self.upper, *self.rhs, *entries.values()
        monomials = sorted({monomial for terms in data for monomial in terms} - {CONSTANT})
        numbers = {monomial: position for position, monomial in enumerate(monomials)}
        rows, columns = np.array(list(entries), np.int64).reshape(-1, 2).T
        titles = Names(name for name, _ in self.columns)  # a random value gives way to a variable of its name
        whole = WholeProgram(
            variables=[name for name, _ in self.columns],
            column_stages=np.array([stage for _, stage in self.columns], np.int64),
            is_integer=np.array(self.is_integer),
            cost=_affine(self.cost, numbers, sign),
            lower=_affine(self.lower, numbers),
            upper=_affine(self.upper, numbers),
            constraints=[name for name, _, _ in self.rows],
            row_stages=np.array([stage for _, stage, _ in self.rows], np.int64),
            signs=np.array([sign for _, _, sign in self.rows], np.int64),
            rhs=_affine(self.rhs, numbers),
            matrix=Entries(rows, columns, _affine(list(entries.values()), numbers)),
            randoms=[titles.claim("*".join(monomial)) for monomial in monomials],
        )
        return whole, monomials

    def _column(self, name: str, stage: int) -> int:
        if (name, stage) not in self.columns:
            raise unknown(name, f"a variable of stage {stage}", [known for known, at in self.columns if at == stage])
        return self.columns[name, stage]


def _choice(owner: Json, choices: Collection[str]) -> str:
    if (kind := field(owner, "type", str).upper()) not in choices:
        raise Flaw(f'"type" must be one of {", ".join(choices)}, not "{owner["type"]:.40}".')
    return kind


def _affine(data: Sequence[Polynomial], numbers: dict[Monomial, int], factor: float = 1.0) -> Affine:
    places, features, slopes = [], [], []
    for place, terms in enumerate(data):
        for monomial, slope in terms.items():
            if monomial != CONSTANT:
                places.append(place)
                features.append(numbers[monomial])
                slopes.append(factor * slope)
    base = factor * np.array([terms.get(CONSTANT, 0.0) for terms in data], float) + 0.0
    return Affine(base, sparse.csr_array((slopes, (places, features)), (len(data), len(numbers)), float))
