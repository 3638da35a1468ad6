"""A family's data in the form that each kernel takes.

A form is laid out once for a family, with the place of each datum in the family's flat vector where the datum itself
will stand. `filled` then puts in the data of one level.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxmsp.backends.kernels.ordering import elimination
from jaxmsp.model.program import Ints
from jaxmsp.subproblem.family import VECTORS, Family
from jaxmsp.subproblem.presolve import Bounding, SoftRow, presolve
from jaxmsp_kernels.core.lanes import Template, Tree, Varying
from jaxmsp_kernels.linalg.gathers import Gathers
from jaxmsp_kernels.linalg.matrices import Dense, Sparse
from jaxmsp_kernels.linalg.packed import Packed
from jaxmsp_kernels.simplex.basis import LARGEST_DENSE, System
from jaxmsp_kernels.simplex.bounding_rows import BoundingRows
from jaxmsp_kernels.simplex.lane import Form
from jaxmsp_kernels.simplex.presolve import Reduction
from jaxmsp_kernels.simplex.soft_rows import SoftRows

ALIGNMENT = 4  # numbers in a vector register; the rows of a large inverse start at a multiple
MINUS_ONE, ZERO = -2, -1  # places of these two constants


def filled(layout: Tree, family: Family) -> Tree:
    base, source = np.append(family.base, [-1, 0]), np.append(family.source, [-1, -1]).astype(np.int32)

    def fill(part: Any) -> Any:
        if not isinstance(part, Varying):
            return part
        sources = source[part.base]
        return Varying(base[part.base], sources if (sources >= 0).any() else None)

    return jax.tree.map(fill, layout, is_leaf=lambda part: isinstance(part, Varying))


def dense_template(family: Family) -> Template:
    def matrix(name: str) -> Dense:
        shape, rows, columns = family.patterns[name]
        places = np.full(shape, ZERO)
        places[rows, columns] = _places(family, name)
        return Dense(_data(places))

    return _template(family, matrix("recourse"), matrix("technology"))


def sparse_template(family: Family, ordered: bool) -> Template:
    """With an order for eliminating the normal equations if `ordered`, else with gathers for many lanes at once."""

    def matrix(name: str, *extras: Any) -> Sparse:
        shape, rows, columns = family.patterns[name]
        indices: tuple[Any, Any] = rows.astype(np.int32), columns.astype(np.int32)
        return Sparse(_data(_places(family, name)), *indices, shape, *extras)

    shape, rows, columns = family.patterns["recourse"]
    order = elimination(shape, rows, columns, family.shape.links) if ordered else None
    gathers = () if ordered else (Gathers.of(rows, columns, shape[0]), Gathers.of(columns, rows, shape[1]))
    return _template(family, matrix("recourse", order, gathers), matrix("technology"))


def packed_template(family: Family, lock_step: bool) -> Template:
    matrices = (_packed(*family.patterns[name], _places(family, name), lock_step) for name in family.patterns)
    return _template(family, *matrices)


def simplex_form(family: Family, most_slots: int, lock_step: bool) -> Form:
    """At most as many cuts are tight at a vertex as there are links that can move. One slot more than that always
    leaves room for a violated cut."""
    (row_count, column_count), rows, columns = family.patterns["recourse"]
    found, places, links = presolve(family), _places(family, "recourse"), family.shape.links
    kept = np.setdiff1d(np.arange(row_count), found.removed)
    slots = min(int((~found.bounding.fixed[-links:]).sum()) + 1, most_slots)
    if len(kept) + slots > LARGEST_DENSE:
        slots += -(len(kept) + slots) % ALIGNMENT
    entries, slacks = np.flatnonzero(np.isin(rows, kept)), np.arange(len(kept) + slots)
    varying = places[entries][family.source[places[entries]] >= 0]
    copied = [entries[columns[entries] == columns[soft.own_entry]] for soft in found.soft]
    copies = [np.full(len(own), columns[soft.slack_entry]) for soft, own in zip(found.soft, copied)]
    entry_columns, entries = np.concatenate([columns[entries], *copies]), np.concatenate([entries, *copied])
    matrix = _packed(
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
    return Form(System(matrix, slots, links), reduction, family.preference, _data(varying))


def _bounding_rows(family: Family, found: Bounding, lock_step: bool) -> BoundingRows:
    (row_count, column_count), rows, columns = family.patterns["recourse"]
    places, own, numbers = _places(family, "recourse"), columns[found.pivots], _numbered(found.rows, row_count)
    is_other = numbers[rows] >= 0
    is_other[found.pivots] = False
    shape = len(found.rows), column_count
    others = _packed(shape, numbers[rows[is_other]], columns[is_other], places[is_other], lock_step)
    bounders, taken = np.full((np.bincount(own).max(), column_count), -1), np.zeros(column_count, int)
    for number, column in enumerate(own.tolist()):
        bounders[taken[column], column] = number
        taken[column] += 1
    pivots = _data(places[found.pivots])
    return BoundingRows(_indices(found.rows), _indices(own), pivots, others, _indices(bounders), _indices(found.depth))


def _soft_rows(family: Family, found: list[SoftRow]) -> SoftRows:
    (_, column_count), _, columns = family.patterns["recourse"]
    rows, own_entries, slack_entries, directions, is_equation = map(np.array, zip(*found))
    places, own, slack = _places(family, "recourse"), columns[own_entries], columns[slack_entries]
    above, below = np.full((2, column_count), -1, np.int32)
    above[own[directions > 0]] = np.flatnonzero(directions > 0)
    below[own[directions < 0]] = np.flatnonzero(directions < 0)
    return SoftRows(
        rows=_indices(rows),
        own=_indices(own),
        slack=_indices(slack),
        own_entry=_data(places[own_entries]),
        slack_entry=_data(places[slack_entries]),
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


def _packed(shape: tuple[int, int], rows: Ints, columns: Ints, places: Ints, lock_step: bool) -> Packed:
    padded = np.append(places, ZERO)
    return Packed.of(shape, rows, columns, lambda entries: _data(padded[entries]), lock_step)


def _template(family: Family, *matrices: Any) -> Template:
    return Template(*(_data(_places(family, name)) for name in VECTORS), *matrices)


def _places(family: Family, section: str) -> Ints:
    return np.arange(family.sections[section].start, family.sections[section].stop)


def _data(places: Any) -> Varying:
    return Varying(places, None)
