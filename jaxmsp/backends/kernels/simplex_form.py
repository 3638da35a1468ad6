"""A family's LP as the simplex kernel sees it: presolved, and with a slack for each row and each slot."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmsp.backends.kernels.templates import MINUS_ONE, data_at, packed_matrix, places_of
from jaxmsp.model.program import Ints
from jaxmsp.subproblem.family import Family
from jaxmsp.subproblem.presolve import Bounding, SoftRow, presolve
from jaxmsp_kernels.simplex.basis import LARGEST_DENSE, System
from jaxmsp_kernels.simplex.bounding_rows import BoundingRows
from jaxmsp_kernels.simplex.lane import Form
from jaxmsp_kernels.simplex.presolve import Reduction
from jaxmsp_kernels.simplex.soft_rows import SoftRows

ALIGNMENT = 8  # numbers in a vector register; the rows of a large inverse start at a multiple


def simplex_form(family: Family, most_slots: int, lock_step: bool) -> Form:
    """At most as many cuts are tight at a vertex as there are links that can move. One slot more than that always
    leaves room for a violated cut."""
    (row_count, column_count), rows, columns = family.patterns["recourse"]
    found, places, links = presolve(family), places_of(family, "recourse"), family.shape.links
    kept = np.setdiff1d(np.arange(row_count), found.removed)
    slots = min(int((~found.bounding.fixed[-links:]).sum()) + 1, most_slots)
    if len(kept) + slots > LARGEST_DENSE:
        slots += -(len(kept) + slots) % ALIGNMENT
    entries, slacks = np.flatnonzero(np.isin(rows, kept)), np.arange(len(kept) + slots)
    varying = places[entries][family.source[places[entries]] >= 0]
    copied = [entries[columns[entries] == columns[soft.own_entry]] for soft in found.soft]
    copies = [np.full(len(own), columns[soft.slack_entry]) for soft, own in zip(found.soft, copied)]
    entry_columns, entries = np.concatenate([columns[entries], *copies]), np.concatenate([entries, *copied])
    matrix = packed_matrix(
        (len(slacks), column_count + len(slacks)),
        np.append(np.searchsorted(kept, rows[entries]), slacks),
        np.append(entry_columns, column_count + slacks),
        np.append(places[entries], np.full(len(slacks), MINUS_ONE)),
        lock_step,
    )
    reduction = None
    if len(found.removed):
        reduction = Reduction(
            _indices(kept),
            _indices(np.argsort(np.append(kept, found.removed))),
            _bounding_rows(family, found.bounding, lock_step) if len(found.bounding.rows) else None,
            _soft_rows(family, found.soft) if found.soft else None,
        )
    return Form(System(matrix, slots, links, lock_step), reduction, family.preference, data_at(varying))


def _bounding_rows(family: Family, found: Bounding, lock_step: bool) -> BoundingRows:
    (row_count, column_count), rows, columns = family.patterns["recourse"]
    places, own, numbers = places_of(family, "recourse"), columns[found.pivots], _numbered(found.rows, row_count)
    is_other = numbers[rows] >= 0
    is_other[found.pivots] = False
    shape = len(found.rows), column_count
    others = packed_matrix(shape, numbers[rows[is_other]], columns[is_other], places[is_other], lock_step)
    bounders, taken = np.full((np.bincount(own).max(), column_count), -1), np.zeros(column_count, int)
    for number, column in enumerate(own.tolist()):
        bounders[taken[column], column] = number
        taken[column] += 1
    pivots = data_at(places[found.pivots])
    return BoundingRows(_indices(found.rows), _indices(own), pivots, others, _indices(bounders), _indices(found.depth))


def _soft_rows(family: Family, found: list[SoftRow]) -> SoftRows:
    (_, column_count), _, columns = family.patterns["recourse"]
    rows, own_entries, slack_entries, directions, is_equation = map(np.array, zip(*found))
    places, own, slack = places_of(family, "recourse"), columns[own_entries], columns[slack_entries]
    above, below = np.full((2, column_count), -1, np.int32)
    above[own[directions > 0]] = np.flatnonzero(directions > 0)
    below[own[directions < 0]] = np.flatnonzero(directions < 0)
    return SoftRows(
        rows=_indices(rows),
        own=_indices(own),
        slack=_indices(slack),
        own_entry=data_at(places[own_entries]),
        slack_entry=data_at(places[slack_entries]),
        direction=directions.astype(float),
        is_equation=is_equation,
        above=above,
        below=below,
        as_slack=_numbered(slack, column_count),
    )


def _numbered(chosen: Ints, count: int) -> Any:
    """The place of each of `count` things among the chosen ones, or -1."""
    numbers = np.full(count, -1, np.int32)
    numbers[chosen] = np.arange(len(chosen))
    return numbers


def _indices(values: Any) -> Any:
    return np.asarray(values, np.int32)
