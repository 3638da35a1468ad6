"""A lane in the user's names and units: in words, and as a file that any solver reads."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from jaxmsp.errors import listing
from jaxmsp.lp.files import NamedLP, Writer
from jaxmsp.lp.lane import ExactLane
from jaxmsp.model.problem import Node
from jaxmsp.model.program import Floats
from jaxmsp.model.quadratic import separable
from jaxmsp.model.signals import INTERNAL
from jaxmsp.runtime import hosts
from jaxmsp.subproblem.family import Family

_MISREAD = re.compile(  # what a reader of LP files takes for a number, or for one of the format's keywords
    r"|(\d|e|inf|nan).*|(min|max)(imi[sz]e|imum)?|st|subject|such|to|that|obj|bounds?|free|"
    r"bin|binary|binaries|gen|generals?|int|integers?|semis?|sos[12]?",
    re.IGNORECASE,
)


def column_names(node: Node, family: Family) -> list[str]:
    variables = separable(node.program).variables
    hidden = np.setdiff1d(np.arange(len(variables)), family.column_of)
    own = [variables[index] for index in np.argsort(np.append(family.column_of, hidden))]
    return [*own, *(f"cost_to_go_{part}" for part in range(family.shape.columns - len(own) - 1)), "cost_to_go"]


def situation(lead: str, names: Sequence[str], values: Floats) -> str:
    """`lead` and the first few named values, or nothing if there are none. The states of a signal are left out."""
    own = list(takewhile(lambda name: not name.startswith(INTERNAL), names))
    return lead + listing([f"{name} = {value:.10g}" for name, value in zip(own, values)]) if own else ""


def write_lp(node: Node, family: Family, lane: ExactLane) -> str:
    """Write into the working folder, or failing that a temporary one. Returns a sentence that says where."""
    if not hosts.is_first():
        return "The first process writes the LP to a file."
    rows, columns, cost = family.scaling
    lp = lane.lp.scaled(1 / np.append(rows, np.ones(len(lane.cuts))), 1 / columns, 1 / cost)
    curvature = None if lane.lane.curvature is None else lane.lane.curvature[0] * cost / columns**2
    constraints = separable(node.program).constraints
    row_names = [*(constraints or ["no_constraint"]), *(f"cut_{k}" for k in range(len(lane.cuts)))]
    named = NamedLP(lp, safe_names(column_names(node, family)), safe_names(row_names), curvature)
    for folder in (Path, tempfile.gettempdir):  # the second raises if no temporary folder has room
        try:
            writer = Writer(named, keeps_huge_numbers=True)
            path = _new_file(Path(folder()), f"node-{_plain(node.name)}")
        except (OSError, OverflowError):
            continue
        if writer.write(path):
            return f"The LP is in {path}."
    return "The LP could not be written to a file."


def safe_names(names: Sequence[str]) -> list[str]:
    """Names that no reader mistakes, all different."""
    safe = [f"_{name}" if _MISREAD.fullmatch(name) else name for name in map(_plain, names)]
    return safe if len(set(safe)) == len(safe) else [f"{name}_{index}" for index, name in enumerate(safe)]


def _plain(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]+", "_", name).strip("_")[:100]


def _new_file(folder: Path, stem: str) -> Path:
    """Create a file that did not exist, so that none of the user's is lost."""
    for copy in range(1, 1000):
        path = folder / (f"{stem}.lp" if copy == 1 else f"{stem}-{copy}.lp")
        if not path.exists():
            path.touch()
            return path
    raise FileExistsError(stem)
