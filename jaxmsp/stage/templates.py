"""A family's data in the form that each kernel takes."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmsp.model.program import Ints
from jaxmsp.stage.family import VECTORS, Family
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
        pairs = _pairs(columns) if kernel == "ipm" else None
        gathers = (Gathers.of(rows, columns, shape[0]), Gathers.of(columns, rows, shape[1])) if kernel == "pdhg" else ()
        return Sparse(_varying(base, source), *indices, shape, pairs, gathers)
    dense_base, dense_source = np.zeros(shape), np.full(shape, -1)
    dense_base[rows, columns], dense_source[rows, columns] = base, source
    return Dense(_varying(dense_base, dense_source))


def _pairs(columns: Ints) -> Any:
    """All ordered pairs of entries that share a column."""
    order, sizes = np.argsort(columns, kind="stable"), np.bincount(columns)
    partners = sizes[columns]
    left = np.repeat(np.arange(len(columns)), partners)
    rank = np.arange(len(left)) - np.repeat(np.cumsum(partners) - partners, partners)
    return np.stack([left, order[(np.cumsum(sizes) - sizes)[columns[left]] + rank]]).astype(np.int32)
