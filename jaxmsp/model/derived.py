"""Programs that are made from a node's own, by adding columns, rows and random values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxmsp.model.noise import Table
from jaxmsp.model.problem import Node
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
    names = ("cost", "incoming_cost", "constant")
    return replace(program, **{n: Affine.fixed(np.zeros_like(getattr(program, n).base), features) for n in names})  # type: ignore[arg-type]


def outcome_box(node: Node) -> tuple[Floats, Floats]:
    """Limits on each feature of the node's outcomes; infinite where they are not known."""
    lower, upper = np.full(node.noise.size, -np.inf), np.full(node.noise.size, np.inf)
    for block in node.noise.blocks:
        if isinstance(block, Table):
            lower[block.columns], upper[block.columns] = block.support[0].min(axis=0), block.support[0].max(axis=0)
    unknown = np.full(len(node.program.products), np.inf)
    return np.append(lower, -unknown), np.append(upper, unknown)


def least(data: Affine, box: tuple[Floats, Floats]) -> Floats:
    """A lower limit on each entry over the features in `box`."""
    slope = data.slope.tocoo()
    terms = slope.data * np.where(slope.data > 0, box[0][slope.col], np.where(slope.data < 0, box[1][slope.col], 0))
    return data.base + np.bincount(slope.row, terms, len(data.base))


def most(data: Affine, box: tuple[Floats, Floats]) -> Floats:
    return -least(Affine(-data.base, -data.slope), box)


def state_box(node: Node) -> tuple[Floats, Floats]:
    """Limits on the node's outgoing state in any outcome."""
    box, program = outcome_box(node), node.program
    return least(program.lower, box)[program.outgoing], most(program.upper, box)[program.outgoing]
