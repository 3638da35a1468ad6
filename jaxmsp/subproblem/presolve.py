"""Finding the rows of a family that only bound one column. The simplex kernel takes them out of each lane."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmsp.model.program import Bools, Ints
from jaxmsp.subproblem.family import Family

LONGEST_CHAIN = 4  # of removed rows in which each one fixes a column of the next; each link costs a sparse product
ROWS_FOR_A_COLUMN = 4


class Presolve(NamedTuple):
    removed: Ints  # the rows, in the order in which they were found
    pivots: Ints  # for each, the entry of the matrix in the column that it bounds
    fixed: Bools  # (columns,): those that no lane can move, by their bounds or by a removed equation
    depth: int


def basis_size(family: Family) -> int:
    """The rows that stay, and the cuts that are likely to be tight: one for each part of the cost-to-go."""
    return family.shape.rows - len(presolve(family).removed) + family.shape.columns - family.outgoing.stop


def presolve(family: Family) -> Presolve:
    return family.for_all_levels("presolve", lambda: _find(family))


def _find(family: Family) -> Presolve:
    (row_count, column_count), rows, columns = family.patterns["recourse"]
    fixed, is_equation, is_nonzero = _always(family)
    stays, bounders = np.ones(row_count, bool), np.zeros(column_count, int)
    pivots: list[int] = []
    depth = 0
    while depth < LONGEST_CHAIN:
        moves = ~fixed[columns]
        alone = stays & (np.bincount(rows[moves], minlength=row_count) == 1)
        found, fixed_now = len(pivots), fixed.copy()
        for entry in np.flatnonzero(moves & is_nonzero & alone[rows]).tolist():
            row, column = rows[entry], columns[entry]
            if bounders[column] < ROWS_FOR_A_COLUMN:
                pivots.append(entry)
                stays[row] = False
                bounders[column] += 1
                fixed_now[column] |= is_equation[row]
        if len(pivots) == found:
            break
        fixed, depth = fixed_now, depth + 1
    entries = np.array(pivots, int)
    return Presolve(rows[entries], entries, fixed, depth)


def _always(family: Family) -> tuple[Bools, Bools, Bools]:
    """The columns that are fixed, the rows that are equations, and the entries that are not 0, in every example."""
    part, (rows, columns, _, _) = family.sections, family.shape
    fixed, is_equation = np.ones(columns, bool), np.ones(rows, bool)
    is_nonzero = np.ones(len(family.patterns["recourse"][1]), bool)
    for data in family.examples():
        fixed &= (data[:, part["lower"]] == data[:, part["upper"]]).all(axis=0)
        is_equation &= (data[:, part["row_lower"]] == data[:, part["row_upper"]]).all(axis=0)
        is_nonzero &= data[:, part["recourse"]].all(axis=0)
    return fixed, is_equation, is_nonzero
