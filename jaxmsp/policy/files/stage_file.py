"""One stage with its cuts, as an LP file that any solver reads."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning
from jaxmsp.formats.mps import write_form
from jaxmsp.model.extensive import extensive_form
from jaxmsp.model.noise import Noise
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats
from jaxmsp.policy.endings import ending_after
from jaxmsp.stages.describe import safe_names
from jaxmsp.stages.stages import Stages

SUFFIXES = (".lp", ".mps")


def write_stage(path: Path, stages: Stages, number: int, state: Floats, outcome: Floats) -> None:
    """The incoming states are fixed columns, so that a reader can change them and see their reduced costs."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: the name of a stage's file must end in {' or '.join(SUFFIXES)}.")
    problem, node, cuts = stages.problem, stages.problem.nodes[number], stages.costs_to_go[number]
    after = [] if problem.is_last(number) else [Node("cuts", ending_after(stages, number).program(), Noise(), {})]
    first = replace(node, noise=Noise.of(outcome[None], np.ones(1)), successors={1: 1.0} if after else {})
    stage = Problem((first, *after), {0: 1.0}, state, problem.sense, f"{problem.name} at node {node.name}")
    form = extensive_form(stage)
    columns, rows = ([name for copies in axis for name in copies.names] for axis in (form.columns, form.rows))
    columns[: len(state)] = [f"{name}_incoming" for name in node.program.incoming]
    write_form(form, stage, path, safe_names(columns), safe_names(rows))
    if cuts.expanded is not None or cuts.box is not None:
        left_out = "cuts in the digits of integer states" if cuts.expanded else "limits that hold the outgoing state"
        message = f"{path}: the policy's {left_out} are left out, so the file's optimum may be another decision."
        warnings.warn(message, JaxmspWarning, stacklevel=3)
