"""Programs without randomness that allow whatever a node allows in any outcome, at no higher cost."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmsp.model.derived import joined
from jaxmsp.model.program import Affine, Entries, Floats, Program
from jaxmsp.model.ranges import Box, least, most, product


def relaxed(program: Program, box: Box) -> Program:
    """For a program without an incoming state, with its features anywhere in `box`.

    A random coefficient takes its most favourable value, which the sign of its column decides. A side of a row that
    has no such value is dropped, and a cost that has none moves into the constant, which may become -inf.
    """
    lower, upper = least(program.lower, box), most(program.upper, box)

    def extremes(data: Affine, columns: np.ndarray) -> tuple[Floats, Floats]:
        """The coefficients that make each term least and greatest; not finite where there are none."""
        low, high = least(data, box), most(data, box)
        signs = [(low == high) | (lower[columns] >= 0), upper[columns] <= 0]
        return np.select(signs, [low, high], np.nan), np.select(signs, [high, low], np.nan)

    cost = extremes(program.cost, np.arange(len(lower)))[0]
    loose = ~np.isfinite(cost)
    loose_costs = product((least(program.cost, box), most(program.cost, box)), (lower, upper))[0][loose]

    rows, columns, count = program.recourse.rows, program.recourse.columns, len(program.constraints)
    low, high = extremes(program.recourse.values, columns)
    row_lower, row_upper, unlimited = (
        least(program.row_lower, box),
        most(program.row_upper, box),
        np.full(count, np.inf),
    )
    row_lower[rows[~np.isfinite(high)]], row_upper[rows[~np.isfinite(low)]] = -np.inf, np.inf
    entries = np.nan_to_num(np.append(high, low), posinf=0, neginf=0)  # each row twice, once for each side

    def fixed(*parts: Floats) -> Affine:
        return Affine.fixed(np.concatenate(parts), 0)

    if squares := program.squares:
        program = replace(program, squares=replace(squares, weights=fixed(least(squares.weights, box).clip(min=0))))
    nothing = fixed(np.empty(0))
    return replace(
        program,
        constraints=program.constraints * 2,
        randoms=(),
        products=(),
        cost=fixed(np.where(loose, 0, cost)),
        incoming_cost=nothing,
        constant=fixed(least(program.constant, box) + loose_costs.sum()),
        lower=fixed(lower),
        upper=fixed(upper),
        row_lower=fixed(row_lower, -unlimited),
        row_upper=fixed(unlimited, row_upper),
        recourse=Entries(np.append(rows, count + rows), np.tile(columns, 2), fixed(entries)),
        technology=replace(program.technology, values=nothing),
    )


def reached_through(program: Program, before: Program) -> Program:
    """A program from `with_free_state`, confined to the states that the relaxed program `before` can leave."""
    own, rows, states = len(program.variables), len(program.constraints), np.arange(len(before.outgoing))
    ties, zeros = rows + len(before.constraints) + states, np.zeros(len(states))
    return replace(
        program,
        variables=program.variables + before.variables,
        constraints=program.constraints + before.constraints + before.states,
        cost=joined(program.cost, np.zeros(len(before.variables))),
        lower=joined(program.lower, before.lower.base),
        upper=joined(program.upper, before.upper.base),
        row_lower=joined(program.row_lower, np.append(before.row_lower.base, zeros)),
        row_upper=joined(program.row_upper, np.append(before.row_upper.base, zeros)),
        recourse=Entries(
            np.concatenate([program.recourse.rows, rows + before.recourse.rows, ties, ties]),
            np.concatenate(
                [
                    program.recourse.columns,
                    own + before.recourse.columns,
                    own - len(states) + states,
                    own + before.outgoing,
                ]
            ),
            joined(program.recourse.values, np.concatenate([before.recourse.values.base, zeros + 1, zeros - 1])),
        ),
    )
