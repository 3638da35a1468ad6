"""A family's data in the form that each kernel takes.

A form is laid out once for a family, with the place of each datum in the family's flat vector where the datum itself
will stand. `filled` then puts in the data of one level.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxmsp.model.program import Ints
from jaxmsp.subproblem.family import VECTORS, Family
from jaxmsp_kernels.core.lanes import Template, Tree, Varying
from jaxmsp_kernels.linalg.gathers import Gathers
from jaxmsp_kernels.linalg.matrices import Dense, Sparse
from jaxmsp_kernels.linalg.packed import Packed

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
        places[rows, columns] = places_of(family, name)
        return Dense(data_at(places))

    return _template(family, matrix("recourse"), matrix("technology"))


def sparse_template(family: Family, with_gathers: bool) -> Template:
    """In coordinate form, and `with_gathers` for products with many lanes at once."""

    def matrix(name: str, *extras: Any) -> Sparse:
        shape, rows, columns = family.patterns[name]
        indices: tuple[Any, Any] = rows.astype(np.int32), columns.astype(np.int32)
        return Sparse(data_at(places_of(family, name)), *indices, shape, *extras)

    shape, rows, columns = family.patterns["recourse"]
    gathers = (Gathers.of(rows, columns, shape[0]), Gathers.of(columns, rows, shape[1])) if with_gathers else ()
    return _template(family, matrix("recourse", gathers), matrix("technology"))


def packed_template(family: Family, lock_step: bool) -> Template:
    matrices = (packed_matrix(*family.patterns[name], places_of(family, name), lock_step) for name in family.patterns)
    return _template(family, *matrices)


def side_cost(family: Family) -> Varying:
    """The cost of each incoming state, then the constant."""
    return data_at(np.append(places_of(family, "incoming_cost"), places_of(family, "constant")))


def packed_matrix(shape: tuple[int, int], rows: Ints, columns: Ints, places: Ints, lock_step: bool) -> Packed:
    padded = np.append(places, ZERO)
    return Packed.of(shape, rows, columns, lambda entries: data_at(padded[entries]), lock_step)


def _template(family: Family, *matrices: Any) -> Template:
    template = Template(*(data_at(places_of(family, name)) for name in VECTORS), *matrices)
    return template._replace(curvature=data_at(places_of(family, "curvature"))) if family.is_quadratic else template


def places_of(family: Family, section: str) -> Ints:
    return np.arange(family.sections[section].start, family.sections[section].stop)


def data_at(places: Any) -> Varying:
    return Varying(places, None)
