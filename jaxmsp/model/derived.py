"""Programs that are made from a node's own, by adding columns, rows and random values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxmsp.model.program import Affine, Entries, Floats, Program


def joined(first: Affine, second: Affine | ArrayLike) -> Affine:
    """One vector after the other. Plain numbers do not depend on the outcome."""
    tail = second if isinstance(second, Affine) else Affine.fixed(second, first.slope.shape[1])
    return Affine(np.concatenate([first.base, tail.base]), sparse.vstack([first.slope, tail.slope], format="csr"))


def with_free_state(program: Program, lower: Floats, upper: Floats) -> Program:
    """The program in which the incoming state is a decision between these bounds."""
    own, none = len(program.variables), np.empty(0, int)
    recourse, technology = program.recourse, program.technology
    nothing = Affine.fixed([], program.cost.slope.shape[1])
    if squares := program.squares:
        places = np.where(squares.places < 0, own + ~squares.places, squares.places)
        program = replace(program, squares=replace(squares, places=places))
    return replace(
        program,
        variables=program.variables + tuple(f"{name}_incoming" for name in program.incoming),
        incoming=(),
        cost=joined(program.cost, program.incoming_cost),
        incoming_cost=nothing,
        lower=joined(program.lower, lower),
        upper=joined(program.upper, upper),
        recourse=Entries(
            np.concatenate([recourse.rows, technology.rows]),
            np.concatenate([recourse.columns, own + technology.columns]),
            joined(recourse.values, technology.values),
        ),
        technology=Entries(none, none, nothing),
    )


def without_costs(program: Program) -> Program:
    features = program.cost.slope.shape[1]
    program, names = replace(program, squares=None), ("cost", "incoming_cost", "constant")
    return replace(program, **{n: Affine.fixed(np.zeros_like(getattr(program, n).base), features) for n in names})  # type: ignore[arg-type]
