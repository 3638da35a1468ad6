"""Finding the prices of a model: the values that no decision changes, and that multiply a variable in a cost.

A place is a column or an incoming state, as in `Squares`. It is *given* if equations set it from the outcome and from
given states alone. A state is given if its outgoing value is, at every node that something follows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmsp.errors import InputError
from jaxmsp.model.program import Affine, Entries, Ints, Prices, Program
from jaxmsp.model.quadratic import sum_of_squares

FIXED = -1  # in place of a row, for a column whose two bounds are the same
WAY_OUT = "Fit a MarkovChain to it, or to it and the other series together, and use its value in its place."


class Unpriced(NamedTuple):
    """A node before its prices are known."""

    title: str
    program: Program
    products: Entries | None  # of two places in its cost, one of which has no square. They cannot be convex
    is_last: bool


def with_prices(nodes: Sequence[Unpriced], sign: float) -> list[Program]:
    """The nodes' programs, with their products as prices.

    Raises InputError unless the cost-to-go is then concave in the states that the prices follow.
    """
    if all(node.products is None for node in nodes):
        return [node.program for node in nodes]
    stages = [_Stage(node) for node in nodes]
    given = set(range(len(nodes[0].program.states)))
    while decided := {state for stage in stages for state in stage.decided_states(given)}:
        given -= decided
    limiting = _with_their_sources(stages, {state for stage in stages for state in stage.states_in(stage.limiting)})
    terms = [stage.oriented(limiting, sign) for stage in stages]
    followed = {state for stage, own in zip(stages, terms) for state in stage.states_in(own.rows.tolist())}
    states = np.array(sorted(_with_their_sources(stages, followed)), np.int64)
    return [replace(stage.program, prices=stage.prices(own, states)) for stage, own in zip(stages, terms)]


def _with_their_sources(stages: Sequence[_Stage], states: set[int]) -> set[int]:
    """These given states, and all whose past they depend on."""
    while earlier := {source for stage in stages for source in stage.sources_of(states)} - states:
        states = states | earlier
    return states


class _Stage:
    def __init__(self, node: Unpriced) -> None:
        self.node, self.program = node, node.program
        program = node.program
        self._values = _stacked([program.recourse.values, program.technology.values])
        self._rows: list[dict[int, int]] = [{} for _ in program.constraints]  # each one's entry, by place
        rows = np.append(program.recourse.rows, program.technology.rows).tolist()
        places = np.append(program.recourse.columns, ~program.technology.columns).tolist()
        for entry, (row, place) in enumerate(zip(rows, places)):
            self._rows[row][place] = entry
        self._squared = [] if program.squares is None else program.squares.places.tolist()
        self._depends: dict[int, set[int]] = {}  # for each given place, the incoming states that it depends on
        self._set_by: dict[int, int] = {}  # the row that sets each given column, in an order that can be followed

    def decided_states(self, given: set[int]) -> list[int]:
        """Find the given places, if these states are given. Returns those of them that this node shows not to be."""
        program = self.program
        self._set_by = dict.fromkeys(_equal(program.lower, program.upper).tolist(), FIXED)
        self._depends = {~state: {state} for state in given} | {column: set() for column in self._set_by}
        equations, is_certain = _equal(program.row_lower, program.row_upper), np.diff(self._values.slope.indptr) == 0
        found = None
        while found != len(self._set_by):
            found = len(self._set_by)
            for row in equations.tolist():
                entries = self._rows[row]
                unknown = [place for place in entries if place not in self._depends]
                if len(unknown) == 1 and (column := unknown[0]) >= 0 and is_certain[entries[column]]:
                    self._depends[column], self._set_by[column] = self.states_in(set(entries) - {column}), row
        return [] if self.node.is_last else [state for state in given if program.outgoing[state] not in self._set_by]

    def states_in(self, places: Sequence[int] | set[int]) -> set[int]:
        """The incoming states that the given ones among these places depend on."""
        return set().union(*(self._depends.get(place, ()) for place in places))

    def sources_of(self, states: set[int]) -> set[int]:
        return set() if self.node.is_last else self.states_in(self.program.outgoing[list(states)].tolist())

    @property
    def limiting(self) -> set[int]:
        """The places that share a row with a decision."""
        return {place for entries in self._rows if not entries.keys() <= self._depends.keys() for place in entries}

    def oriented(self, limiting_states: set[int], sign: float) -> Entries:
        """The products, each with its price as its row. Of two given factors, that is one which limits no decision."""
        products, features = self.node.products, self.program.cost.slope.shape[1]
        if products is None:
            return Entries(np.empty(0, np.int64), np.empty(0, np.int64), Affine.fixed([], features))

        def unfitness(place: int) -> tuple[bool, bool, int]:
            return bool(self._depends[place] & limiting_states), place in self._squared, -len(self._depends[place])

        prices, quantities = products.rows.copy(), products.columns.copy()
        for term, factors in enumerate(zip(products.rows.tolist(), products.columns.tolist())):
            candidates = [place for place in factors if place in self._depends]
            if not candidates:
                raise self._not_a_price(term, sign)
            price = min(candidates, key=unfitness)
            prices[term], quantities[term] = price, sum(factors) - price
        return Entries(prices, quantities, products.values)

    def prices(self, terms: Entries, states: Ints) -> Prices:
        followed = set(states.tolist())
        moving = {place for place, sources in self._depends.items() if sources & followed}
        steady = {place for place, sources in self._depends.items() if sources <= followed}
        self._check_shape(terms, moving, steady, followed)
        needed = moving | set(terms.rows.tolist()) | steady.intersection(self.program.outgoing[states].tolist())
        for column, row in reversed(self._set_by.items()):
            if column in needed and row != FIXED:
                needed |= self._rows[row].keys()
        columns = [column for column in self._set_by if column in needed]
        places = [*(~states).tolist(), *columns]
        numbers = {place: number for number, place in enumerate(places, 1)}
        outgoing = [numbers.get(self.program.outgoing[state], numbers[~state]) for state in states.tolist()]
        priced = np.array([numbers[place] for place in terms.rows.tolist()], np.int64)
        return Prices(
            states=states,
            places=np.array(places, np.int64),
            equations=self._equations(columns, numbers),
            rows=np.setdiff1d([self._set_by[column] for column in columns], FIXED).astype(np.int64),
            outgoing=np.array(outgoing, np.int64),
            terms=replace(terms, rows=priced),
        )

    def _equations(self, columns: list[int], numbers: dict[int, int]) -> Entries:
        """The rows that set these columns, each solved for its column."""
        program, entries = self.program, len(self._values.base)
        data = _stacked([self._values, program.row_lower, program.lower])
        found: list[tuple[int, int, int, float]] = []  # the value that is set, its source, the datum, and its factor
        for column in columns:
            row = self._set_by[column]
            if row == FIXED:
                found.append((numbers[column], 0, entries + len(program.constraints) + column, 1.0))
                continue
            pivot = data.base[self._rows[row][column]]
            found.append((numbers[column], 0, entries + row, 1 / pivot))
            others = [(place, entry) for place, entry in self._rows[row].items() if place != column]
            found += [(numbers[column], numbers[place], entry, -1 / pivot) for place, entry in others]
        table = np.array(found).reshape(-1, 4)
        (targets, sources, chosen), factors = table[:, :3].astype(np.int64).T, table[:, 3]
        slopes = sparse.csr_array(sparse.diags_array(factors) @ data.slope[chosen])
        return Entries(targets, sources, Affine(factors * data.base[chosen], slopes))

    def _check_shape(self, terms: Entries, moving: set[int], steady: set[int], followed: set[int]) -> None:
        """What moves with a price may only be multiplied by what does not, and may limit no decision."""
        for row, entries in enumerate(self._rows):
            if (inside := moving & entries.keys()) and not entries.keys() <= steady:
                name = self.program.constraints[row]
                raise self._no_saddle(min(inside), followed, f'it also stands in the constraint "{name}"')
        for place in moving.intersection([*terms.columns.tolist(), *self._squared]):
            raise self._no_saddle(place, followed, "the cost squares it, or multiplies it by another price")

    def _no_saddle(self, place: int, followed: set[int], fault: str) -> InputError:
        state = self.program.states[min(self._depends[place] & followed)]
        return InputError(
            f'In {self.node.title}: "{self._name(place)}" follows the state "{state}", as a price does, and {fault}. '
            f"The cost-to-go is then neither convex nor concave in that state, so no cut can bound it. {WAY_OUT}"
        )

    def _not_a_price(self, term: int, sign: float) -> InputError:
        products, program = self.node.products, self.program
        assert products is not None
        left, right = (self._name(int(places[term])) for places in (products.rows, products.columns))
        try:
            sum_of_squares(products, program.variables, [f"{name}.incoming" for name in program.incoming], sign)
        except InputError as error:
            verdict = f"{error} "
        else:
            verdict = ""
        return InputError(
            f'In {self.node.title}: {verdict}Neither "{left}" nor "{right}" is a price: a value that an equation sets '
            "from random values and earlier prices alone, in every stage."
        )

    def _name(self, place: int) -> str:
        return self.program.variables[place] if place >= 0 else f"{self.program.incoming[~place]}.incoming"


def _stacked(parts: Sequence[Affine]) -> Affine:
    return Affine(np.concatenate([part.base for part in parts]), sparse.vstack([part.slope for part in parts], "csr"))


def _equal(lower: Affine, upper: Affine) -> Ints:
    """The entries at which the two are the same in every outcome."""
    return np.flatnonzero((lower.base == upper.base) & (abs(lower.slope - upper.slope).sum(axis=1) == 0))
