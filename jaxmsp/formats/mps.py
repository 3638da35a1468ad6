"""The extensive form, as a file for any LP solver."""

from __future__ import annotations

import errno
import re
import shutil
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning
from jaxmsp.files import atomic_write
from jaxmsp.formats.names import Names
from jaxmsp.lp.files import NamedLP, Writer
from jaxmsp.lp.form import LP
from jaxmsp.model.extensive import ExtensiveForm, extensive_form
from jaxmsp.model.problem import Problem
from jaxmsp_kernels.core.tolerances import SMALLEST_ENTRY

_LONGEST_NAME = 200  # most readers stop at 255 characters
_UNSAFE = re.compile(r"[^A-Za-z0-9_.,@\[\]()]")


def write_mps(problem: Problem, path: Path) -> None:
    """Write the whole scenario tree as one LP, in the model's own sense."""
    form = extensive_form(problem)
    write_form(form, problem, path, _safe(form.column_names()), _safe(form.row_names()))


def write_form(form: ExtensiveForm, problem: Problem, path: Path, columns: Sequence[str], rows: Sequence[str]) -> None:
    """In the LP format if that is the suffix, and else in free MPS. The names must be ones that it can hold."""
    suffix = ".lp" if path.suffix.lower() == ".lp" else ".mps"
    try:
        writer = Writer(_named(form, problem, columns, rows))
    except OverflowError:
        raise InputError(
            f"{path}: cannot be written: the model has numbers too large for {suffix[1:].upper()}."
        ) from None
    if dropped := np.count_nonzero(np.abs(form.matrix.data) <= SMALLEST_ENTRY):
        message = f"{path}: {dropped:,} matrix entries of size at most {SMALLEST_ENTRY:g} were left out."
        warnings.warn(message, JaxmspWarning, stacklevel=3)
    with atomic_write(path) as file, tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / f"model{suffix}"  # HiGHS writes only to a named file, and picks the format by its suffix
        if not writer.write(draft):
            raise OSError(errno.EIO, f"HiGHS could not write it to the temporary folder {folder}")
        with open(draft, "rb") as written:
            shutil.copyfileobj(written, file)


def _named(form: ExtensiveForm, problem: Problem, columns: Sequence[str], rows: Sequence[str]) -> NamedLP:
    """A quadratic objective takes the place of the columns that stand for squares."""
    cost, curvature = problem.sign * form.cost, np.zeros(len(form.cost))
    curvature[form.roots] = 2 * cost[form.squares]
    kept = np.setdiff1d(np.arange(len(cost)), form.squares)
    return NamedLP(
        LP(cost[kept], form.lower[kept], form.upper[kept], form.matrix[:, kept], form.row_lower, form.row_upper),
        columns=[columns[column] for column in kept.tolist()],
        rows=rows,
        curvature=curvature[kept] if len(form.roots) else None,
        integers=kept.searchsorted(form.integers).tolist(),
        constant=problem.sign * form.constant,
        is_maximum=form.sense == "max",
        name=_safe([problem.name])[0],
    )


def _safe(names: list[str]) -> list[str]:
    """Names that every reader takes, all different. A long one keeps its end, which names the vertex."""
    unique = Names()
    return [unique.claim(_UNSAFE.sub("_", name[-_LONGEST_NAME:])) for name in names]
