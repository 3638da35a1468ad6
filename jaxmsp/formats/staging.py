"""Cutting one LP over the whole horizon into a program for each stage, linked by states."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from jaxmsp.model.derived import joined
from jaxmsp.model.program import Affine, Bools, Entries, Floats, Ints, Program, Squares

AT_MOST, EQUAL, AT_LEAST = -1, 0, 1  # how a row's left side compares with its right side


@dataclass(frozen=True, eq=False)
class WholeProgram:
    """An LP to minimise, whose data are affine in `randoms`. No row uses a column of a later stage than its own.

    A cost or a bound is revealed at its column's stage, and a coefficient or a right side at its row's.
    """

    variables: Sequence[str]  # distinct within a stage
    column_stages: Ints
    is_integer: Bools
    cost: Affine
    lower: Affine
    upper: Affine
    constraints: Sequence[str]
    row_stages: Ints
    signs: Ints
    rhs: Affine
    matrix: Entries
    randoms: Sequence[str]
    shapes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    squares: Affine | None = None  # the cost of each column's square, at least 0

    def programs(self, stages: int, lasting: Sequence[int] = ()) -> Iterator[tuple[Program, Ints]]:
        """Each stage's program, and which of `randoms` make up its outcome.

        A column is a state from its own stage until the last stage whose rows use it. The columns `lasting`
        leave the last stage too, as its states in this order.
        """
        entry_stages = self.row_stages[self.matrix.rows]
        last_uses = self.column_stages.copy()
        np.maximum.at(last_uses, self.matrix.columns, entry_stages)
        last_uses[list(lasting)] = stages
        members = (_by_stage(owners, stages) for owners in (self.column_stages, self.row_stages, entry_stages))
        incoming = np.empty(0, np.int64)
        for stage, (own, rows, entries) in enumerate(zip(*members)):
            carried = incoming[last_uses[incoming] > stage]
            outgoing = np.union1d(carried, own[last_uses[own] > stage])
            if stage == stages - 1:
                outgoing = np.array(lasting, np.int64)
            yield _with_used_randoms(self._program(_Cut(stage, own, rows, entries, incoming, carried, outgoing)))
            incoming = outgoing

    def _program(self, cut: _Cut) -> Program:
        """A state that only passes through the stage gets a column, and a row that equates it to its incoming value."""
        columns, passing = np.append(cut.own, cut.carried), np.arange(len(cut.carried))
        is_own = self.column_stages[self.matrix.columns[cut.entries]] == cut.stage

        def block(entries: Ints, among: Ints, carried_places: Ints, carried_value: float) -> Entries:
            return Entries(
                np.append(cut.rows.searchsorted(self.matrix.rows[entries]), len(cut.rows) + passing),
                np.append(among.searchsorted(self.matrix.columns[entries]), carried_places),
                joined(_picked(self.matrix.values, entries), np.full(len(passing), carried_value)),
            )

        def bounds(bound: Affine, widest: float) -> Affine:
            earlier = _picked(bound, cut.carried)
            is_random = np.diff(earlier.slope.indptr) > 0
            return joined(_picked(bound, cut.own), np.where(is_random, widest, earlier.base))

        rhs, signs, zeros = _picked(self.rhs, cut.rows), self.signs[cut.rows], np.zeros(len(passing))
        carry_rows = [f"carry({name})" for name in self._names(cut.carried, cut.stage)]
        order = columns.argsort()
        return Program(
            variables=self._names(columns, cut.stage),
            constraints=(*(self.constraints[row] for row in cut.rows.tolist()), *carry_rows),
            incoming=self._names(cut.incoming, cut.stage - 1),
            states=self._names(cut.outgoing, cut.stage),
            outgoing=order[columns.searchsorted(cut.outgoing, sorter=order)],
            randoms=self._random_names,
            cost=joined(_picked(self.cost, cut.own), zeros),
            incoming_cost=Affine.fixed(np.zeros(len(cut.incoming)), len(self.randoms)),
            constant=Affine.fixed([0.0], len(self.randoms)),
            lower=bounds(self.lower, -np.inf),
            upper=bounds(self.upper, np.inf),
            row_lower=joined(_opened(rhs, np.where(signs == AT_MOST, -np.inf, 0.0)), zeros),
            row_upper=joined(_opened(rhs, np.where(signs == AT_LEAST, np.inf, 0.0)), zeros),
            recourse=block(cut.entries[is_own], cut.own, len(cut.own) + passing, 1.0),
            technology=block(cut.entries[~is_own], cut.incoming, cut.incoming.searchsorted(cut.carried), -1.0),
            shapes=self.shapes,
            integers=tuple(np.flatnonzero(self.is_integer[columns]).tolist()),
            squares=self._squares(cut.own),
        )

    def _squares(self, columns: Ints) -> Squares | None:
        if self.squares is None:
            return None
        weights = _picked(self.squares, columns)
        places = np.flatnonzero((weights.base != 0) | (np.diff(weights.slope.indptr) > 0))
        return _plain_squares(_picked(weights, places), places) if len(places) else None

    def _names(self, columns: Ints, stage: int) -> tuple[str, ...]:
        """What a stage calls these columns. An earlier one shows its age, if other stages use its name too."""
        names = []
        for column, age in zip(columns.tolist(), (stage - self.column_stages[columns]).tolist()):
            name = self.variables[column]
            names.append(f"{name}(t-{age})" if age and self._uses[name] > 1 else name)
        return tuple(names)

    @cached_property
    def _uses(self) -> Counter[str]:
        return Counter(self.variables)

    @cached_property
    def _random_names(self) -> tuple[str, ...]:
        return tuple(self.randoms)


@dataclass(frozen=True, eq=False)
class _Cut:
    """What belongs to one stage, as ascending numbers in the whole program."""

    stage: int
    own: Ints
    rows: Ints
    entries: Ints
    incoming: Ints
    carried: Ints  # the incoming columns that a later stage uses too
    outgoing: Ints


def _by_stage(owners: Ints, stages: int) -> list[Ints]:
    order = owners.argsort(kind="stable")
    return np.split(order, owners[order].searchsorted(np.arange(1, stages)))


def _picked(vector: Affine, places: Ints) -> Affine:
    return Affine(vector.base[places], vector.slope[places])


def _plain_squares(weights: Affine, places: Ints) -> Squares:
    return Squares(weights, np.arange(len(places)), places, np.ones(len(places)), Entries(places, places, weights))


def _opened(rhs: Affine, infinities: Floats) -> Affine:
    """`rhs`, except where `infinities` is not 0."""
    slope = sparse.csr_array(sparse.diags_array((infinities == 0).astype(float)) @ rhs.slope)
    slope.eliminate_zeros()
    return Affine(np.where(infinities == 0, rhs.base, infinities), slope)


def _with_used_randoms(program: Program) -> tuple[Program, Ints]:
    """The program with only those random values that its data depend on, and their numbers."""
    p = program
    data = [p.cost, p.lower, p.upper, p.row_lower, p.row_upper, p.recourse.values, p.technology.values]
    data += [p.squares.weights] if p.squares else []
    used = np.unique(np.concatenate([vector.slope.indices for vector in data])).astype(np.int64)

    def narrowed(vector: Affine) -> Affine:
        parts = vector.slope.data, used.searchsorted(vector.slope.indices), vector.slope.indptr
        return Affine(vector.base, sparse.csr_array(parts, shape=(len(vector.base), len(used))))

    narrow = replace(
        program,
        randoms=tuple(p.randoms[number] for number in used.tolist()),
        cost=narrowed(p.cost),
        incoming_cost=narrowed(p.incoming_cost),
        constant=narrowed(p.constant),
        lower=narrowed(p.lower),
        upper=narrowed(p.upper),
        row_lower=narrowed(p.row_lower),
        row_upper=narrowed(p.row_upper),
        recourse=replace(p.recourse, values=narrowed(p.recourse.values)),
        technology=replace(p.technology, values=narrowed(p.technology.values)),
        squares=_plain_squares(narrowed(p.squares.weights), p.squares.places) if p.squares else None,
    )
    return narrow, used
