"""Finding the rows of a family that only bound one column, or put a price on it. The simplex kernel takes them out.

They are judged by the family's examples. A lane that differs from all of those can at worst fail its certificate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.subproblem.family import Family
from jaxmsp_kernels.core.tolerances import NO_LIMIT

LONGEST_CHAIN = 4  # of bounding rows in which each one fixes a column of the next; each link costs a sparse product
ROWS_FOR_A_COLUMN = 4
FEWEST_SOFT_ROWS = 8  # fewer save less than it costs to undo them


class Bounding(NamedTuple):
    """The rows in which only one column can move."""

    rows: Ints  # in the order in which they were found
    pivots: Ints  # for each, the entry of the matrix in the column that it bounds
    fixed: Bools  # (columns,): those that no lane can move, by their bounds or by such an equation
    depth: int


class SoftRow(NamedTuple):
    """A row of two entries, one of them in a slack column that appears nowhere else."""

    row: int
    own_entry: int
    slack_entry: int
    direction: int  # 1 if it limits its own column from above, else -1
    is_equation: bool


class Presolve(NamedTuple):
    bounding: Bounding
    soft: list[SoftRow]

    @property
    def removed(self) -> Ints:
        return np.append(self.bounding.rows, [soft.row for soft in self.soft]).astype(int)


def basis_size(family: Family) -> int:
    """The rows that stay, and the cuts that are likely to be tight: one for each part of the cost-to-go."""
    return family.shape.rows - len(presolve(family).removed) + family.shape.columns - family.outgoing.stop


def presolve(family: Family) -> Presolve:
    def find() -> Presolve:
        bounding = _bounding_rows(family)
        soft = _soft_rows(family, bounding)
        return Presolve(bounding, soft if len(soft) >= FEWEST_SOFT_ROWS else [])

    return family.for_all_levels("presolve", find)


def _bounding_rows(family: Family) -> Bounding:
    (row_count, column_count), rows, columns = family.patterns["recourse"]
    fixed, is_equation = np.ones(column_count, bool), np.ones(row_count, bool)
    is_nonzero, part = np.ones(len(rows), bool), family.sections
    for data in family.examples():
        fixed &= (data[:, part["lower"]] == data[:, part["upper"]]).all(axis=0)
        is_equation &= (data[:, part["row_lower"]] == data[:, part["row_upper"]]).all(axis=0)
        is_nonzero &= data[:, part["recourse"]].all(axis=0)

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
    return Bounding(rows[entries], entries, fixed, depth)


def _soft_rows(family: Family, bounding: Bounding) -> list[SoftRow]:
    """A column may have one equation, or one limit from each side as long as the two cannot cross."""
    (row_count, column_count), rows, columns = family.patterns["recourse"]
    is_alone, can_split = np.bincount(columns, minlength=column_count) == 1, ~bounding.fixed
    can_split[family.outgoing.start :] = False  # cuts know a link as one column
    is_pair = (np.bincount(rows, minlength=row_count) == 2) & (np.bincount(rows, can_split[columns], row_count) == 2)
    pairs = np.flatnonzero(is_pair[rows]).reshape(-1, 2)  # entries are sorted by row
    own, slack = np.concatenate([pairs, pairs[:, ::-1]]).T
    own, slack = own[is_alone[columns[slack]]], slack[is_alone[columns[slack]]]
    places = [("recourse", own), ("recourse", slack), ("row_lower", rows[own]), ("row_upper", rows[own])]
    places += [(name, columns[slack]) for name in ("cost", "lower", "upper")]
    positions = np.array([family.sections[name].start + indices for name, indices in places])
    examples = np.concatenate([data[:, positions] for data in family.examples()])

    has_state = np.isin(rows[own], family.patterns["technology"][1])
    found: dict[int, SoftRow] = {}
    limited: dict[int, list[tuple[int, Floats]]] = {}  # each column's directions and limits; NaN where they are open
    for index, row in enumerate(rows[own].tolist()):
        if row in found or not (limit := _soft_limit(*examples[:, :, index].T)):
            continue
        direction, is_equation, limits = limit
        if is_equation or has_state[index]:
            limits = np.full(len(limits), np.nan)
        others = limited.setdefault(columns[own[index]], [])
        if all(other != direction and (direction * (limits - there) >= 0).all() for other, there in others):
            others.append((direction, limits))
            found[row] = SoftRow(row, own[index], slack[index], direction, is_equation)
    return list(found.values())


def _soft_limit(
    own: Floats, slack: Floats, row_lower: Floats, row_upper: Floats, cost: Floats, lower: Floats, upper: Floats
) -> tuple[int, bool, Floats] | None:
    """The direction of a row's limit, whether it is an equation, and the limit in each example. None if the row is not
    soft in all of them. The last three arguments belong to the slack column."""
    signs = np.sign(own * slack)
    if (lower != 0).any() or (upper < NO_LIMIT).any() or signs[0] == 0 or (signs != signs[0]).any():
        return None
    if (row_lower == row_upper).all():
        return int(signs[0]), True, row_lower / own
    side, other = (row_lower, row_upper) if slack[0] > 0 else (row_upper, row_lower)
    if np.isfinite(side).all() and np.isinf(other).all() and (slack * slack[0] > 0).all() and (cost >= 0).all():
        return -int(signs[0]), False, side / own
    return None
