"""An LP as a file for other solvers, which HiGHS writes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import highspy
import numpy as np

from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import ERROR, pass_curvature
from jaxmsp.model.program import Floats
from jaxmsp_kernels.core.tolerances import SMALLEST_ENTRY

OPTIONS = {"output_flag": False, "small_matrix_value": SMALLEST_ENTRY, "large_matrix_value": np.inf}


class NamedLP(NamedTuple):
    lp: LP
    columns: Sequence[str]
    rows: Sequence[str]
    curvature: Floats | None = None  # adds y'diag(curvature)y / 2 to the objective
    integers: Sequence[int] = ()
    constant: float = 0.0
    is_maximum: bool = False
    name: str = ""


class Writer:
    def __init__(self, named: NamedLP, keeps_huge_numbers: bool = False) -> None:
        """Raises OverflowError for data that HiGHS refuses. To other solvers a huge number is an infinite one."""
        self._highs = highspy.Highs()
        limits = dict.fromkeys(("infinite_bound", "infinite_cost"), np.inf) if keeps_huge_numbers else {}
        for option, value in (OPTIONS | limits).items():
            self._highs.setOptionValue(option, value)
        statuses = [self._highs.passModel(_model(named))]
        if named.curvature is not None:
            statuses.append(pass_curvature(self._highs, named.curvature))
        if ERROR in statuses:
            raise OverflowError("HiGHS refuses the numbers of this LP")

    def write(self, path: Path) -> bool:
        """The suffix gives the format. Returns whether the file was written whole; if not, it is removed."""
        if self._highs.writeModel(str(path)) != ERROR and _has_its_last_word(path):
            return True
        path.unlink(missing_ok=True)
        return False


def _has_its_last_word(path: Path) -> bool:
    """HiGHS does not notice a full disk."""
    with open(path, "rb") as file:
        file.seek(max(path.stat().st_size - 16, 0))
        return file.read().rstrip().lower().endswith((b"\nend", b"\nendata"))


def _model(named: NamedLP) -> highspy.HighsLp:
    lp, matrix, model = named.lp, named.lp.matrix.tocsc(), highspy.HighsLp()
    model.model_name_ = named.name
    model.num_row_, model.num_col_ = matrix.shape
    model.sense_ = highspy.ObjSense.kMaximize if named.is_maximum else highspy.ObjSense.kMinimize
    model.col_cost_, model.offset_ = lp.cost, named.constant
    model.col_lower_, model.col_upper_, model.col_names_ = lp.lower, lp.upper, list(named.columns)
    model.row_lower_, model.row_upper_, model.row_names_ = lp.row_lower, lp.row_upper, list(named.rows)
    if len(named.integers):
        kinds = np.full(len(lp.cost), highspy.HighsVarType.kContinuous, object)
        kinds[list(named.integers)] = highspy.HighsVarType.kInteger
        model.integrality_ = kinds.tolist()
    entries = model.a_matrix_
    entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
    return model
