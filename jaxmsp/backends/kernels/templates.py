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
from jaxmsp.subproblem.presolve import Presolve, presolve
from jaxmsp_kernels.core.lanes import Template, Tree, Varying
from jaxmsp_kernels.linalg.gathers import Gathers
from jaxmsp_kernels.linalg.matrices import Dense, Sparse
from jaxmsp_kernels.linalg.packed import Packed
from jaxmsp_kernels.simplex.basis import LARGEST_DENSE, System
from jaxmsp_kernels.simplex.lane import Form
from jaxmsp_kernels.simplex.presolve import Reduction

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
    slots = min(int((~found.fixed[-links:]).sum()) + 1, most_slots)
    if len(kept) + slots > LARGEST_DENSE:
        slots += -(len(kept) + slots) % ALIGNMENT
    stays, slacks = np.isin(rows, kept), np.arange(len(kept) + slots)
    matrix = _packed(
        (len(slacks), column_count + len(slacks)),
        np.append(np.searchsorted(kept, rows[stays]), slacks),
        np.append(columns[stays], column_count + slacks),
        np.append(places[stays], np.full(len(slacks), MINUS_ONE)),
        lock_step,
    )
    reduction = _reduction(family, found, kept, lock_step) if len(found.removed) else None
    varying = places[stays & (family.source[places] >= 0)]
    return Form(System(matrix, slots, links), reduction, family.preference, _data(varying))


def _reduction(family: Family, found: Presolve, kept: Ints, lock_step: bool) -> Reduction:
    (_, column_count), rows, columns = family.patterns["recourse"]
    places, own = _places(family, "recourse"), columns[found.pivots]
    order = np.argsort(np.append(kept, found.removed))
    is_other = np.isin(rows, found.removed)
    is_other[found.pivots] = False
    shape = len(found.removed), column_count
    others = _packed(shape, order[rows[is_other]] - len(kept), columns[is_other], places[is_other], lock_step)
    bounders, taken = np.full((np.bincount(own).max(), column_count), -1), np.zeros(column_count, int)
    for number, column in enumerate(own.tolist()):
        bounders[taken[column], column] = number
        taken[column] += 1
    indices = [np.asarray(part, np.int32) for part in (kept, found.removed, order, own, bounders, found.depth)]
    return Reduction(*indices[:4], _data(places[found.pivots]), others, *indices[4:])  # type: ignore[call-arg]


def _packed(shape: tuple[int, int], rows: Ints, columns: Ints, places: Ints, lock_step: bool) -> Packed:
    padded = np.append(places, ZERO)
    return Packed.of(shape, rows, columns, lambda entries: _data(padded[entries]), lock_step)


def _template(family: Family, *matrices: Any) -> Template:
    return Template(*(_data(_places(family, name)) for name in VECTORS), *matrices)


def _places(family: Family, section: str) -> Ints:
    return np.arange(family.sections[section].start, family.sections[section].stop)


def _data(places: Any) -> Varying:
    return Varying(places, None)
