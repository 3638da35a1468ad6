"""A family's data in the form that each kernel takes."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmsp.stage.family import VECTORS, Family
from jaxmsp.stage.ordering import elimination
from jaxmsp_kernels.gathers import Gathers
from jaxmsp_kernels.lanes import Template, Varying
from jaxmsp_kernels.matrices import Dense, Matrix, Sparse


def template(family: Family, kernel: str, dense: bool) -> Template:
    vectors = [_varying(family.base[family.sections[name]], family.source[family.sections[name]]) for name in VECTORS]
    matrices = _matrix(family, "recourse", dense, kernel), _matrix(family, "technology", dense)
    return Template(*vectors, *matrices)  # type: ignore[call-arg, arg-type]


def _varying(base: Any, source: Any) -> Varying:
    return Varying(base, source.astype(np.int32) if (source >= 0).any() else None)


def _matrix(family: Family, name: str, dense: bool, kernel: str = "") -> Matrix:
    shape, rows, columns = family.patterns[name]
    base, source = family.base[family.sections[name]], family.source[family.sections[name]]
    if not dense:
        indices: tuple[Any, Any] = rows.astype(np.int32), columns.astype(np.int32)
        order = elimination(shape, rows, columns, family.shape.links) if kernel == "ipm" else None
        gathers = (Gathers.of(rows, columns, shape[0]), Gathers.of(columns, rows, shape[1])) if kernel == "pdhg" else ()
        return Sparse(_varying(base, source), *indices, shape, order, gathers)
    dense_base, dense_source = np.zeros(shape), np.full(shape, -1)
    dense_base[rows, columns], dense_source[rows, columns] = base, source
    return Dense(_varying(dense_base, dense_source))
