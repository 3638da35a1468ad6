"""The extensive form, as a free-format MPS file for any LP solver."""

from __future__ import annotations

import errno
import re
import shutil
import tempfile
import warnings
from pathlib import Path

import highspy
import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning
from jaxmsp.files import atomic_write
from jaxmsp.formats.names import Names
from jaxmsp.model.extensive import ExtensiveForm, extensive_form
from jaxmsp.model.problem import Problem

_SMALLEST_ENTRY = 1e-12  # HiGHS drops smaller ones, whatever its options say
_LONGEST_NAME = 200  # most readers stop at 255 characters
_UNSAFE = re.compile(r"[^A-Za-z0-9_.,@\[\]()]")
_OPTIONS = {"output_flag": False, "small_matrix_value": _SMALLEST_ENTRY, "large_matrix_value": np.inf}


def write_mps(problem: Problem, path: Path) -> None:
    """Write the whole scenario tree as one LP, in the model's own sense."""
    form, highs = extensive_form(problem), highspy.Highs()
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    if highs.passModel(_lp(form, problem)) == highspy.HighsStatus.kError or not _curved(highs, form, problem.sign):
        raise InputError(f"{path}: cannot be written: the model has numbers too large for MPS.")
    if dropped := np.count_nonzero(np.abs(form.matrix.data) <= _SMALLEST_ENTRY):
        message = f"{path}: {dropped:,} matrix entries of size at most {_SMALLEST_ENTRY:g} were left out."
        warnings.warn(message, JaxmspWarning, stacklevel=3)
    with atomic_write(path) as file, tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / "model.mps"  # HiGHS writes only to a named file, and picks the format by its suffix
        if highs.writeModel(str(draft)) == highspy.HighsStatus.kError or not _is_complete(draft):
            raise OSError(errno.EIO, f"HiGHS could not write it to the temporary folder {folder}")
        with open(draft, "rb") as written:
            shutil.copyfileobj(written, file)


def _lp(form: ExtensiveForm, problem: Problem) -> highspy.HighsLp:
    lp = highspy.HighsLp()
    lp.model_name_ = _safe([problem.name])[0]
    lp.num_row_, lp.num_col_ = form.matrix.shape
    lp.sense_ = highspy.ObjSense.kMinimize if form.sense == "min" else highspy.ObjSense.kMaximize
    lp.col_cost_, lp.offset_ = problem.sign * form.cost, problem.sign * form.constant
    lp.col_lower_, lp.col_upper_, lp.col_names_ = form.lower, form.upper, _safe(form.column_names())
    lp.row_lower_, lp.row_upper_, lp.row_names_ = form.row_lower, form.row_upper, _safe(form.row_names())
    if len(form.integers):
        kinds = np.full(len(form.cost), highspy.HighsVarType.kContinuous, object)
        kinds[form.integers] = highspy.HighsVarType.kInteger
        lp.integrality_ = kinds.tolist()
    entries = lp.a_matrix_
    entries.start_, entries.index_, entries.value_ = form.matrix.indptr, form.matrix.indices, form.matrix.data
    return lp


def _curved(highs: highspy.Highs, form: ExtensiveForm, sign: float) -> bool:
    """Put the quadratic objective in place of the columns that stand for squares. Did HiGHS take it?"""
    if len(form.roots) == 0:
        return True
    width, order = len(form.cost), np.argsort(form.roots)
    roots, squares = form.roots[order].astype(np.int32), form.squares[order].astype(np.int32)
    starts, values = roots.searchsorted(np.arange(width + 1)).astype(np.int32), 2 * sign * form.cost[squares]
    passed = highs.passHessian(width, len(roots), int(highspy.HessianFormat.kTriangular), starts, roots, values)
    return highspy.HighsStatus.kError not in (passed, highs.deleteCols(len(squares), np.sort(squares)))


def _safe(names: list[str]) -> list[str]:
    """Names that every reader takes, all different. A long one keeps its end, which names the vertex."""
    unique = Names()
    return [unique.claim(_UNSAFE.sub("_", name[-_LONGEST_NAME:])) for name in names]


def _is_complete(path: Path) -> bool:
    """HiGHS does not notice a full disk."""
    with open(path, "rb") as file:
        file.seek(max(path.stat().st_size - 16, 0))
        return file.read().rstrip().endswith(b"ENDATA")
