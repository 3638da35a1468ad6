"""Compiling the kernels of several shapes of stage at once. A pass would meet them one after another."""

from __future__ import annotations

import numpy as np

from jaxmsp.backends.kernels.simplex import Simplex
from jaxmsp.runtime.compiler import COMPILER, Source
from jaxmsp.stages.solver import StageSolver
from jaxmsp.stages.stages import Stages


def compile_ahead(stages: Stages) -> None:
    """For the simplex kernel on a CPU, whose program suits every batch. No more are compiled than there are cores."""
    if stages.context.placement.in_place and len(first := _due(stages)[: stages.context.crew.threads]) > 1:
        COMPILER.compile_together([_source(solver) for solver in first])


def _due(stages: Stages) -> list[StageSolver]:
    """A solver of each shape whose kernel pays. Workers that would only wait for those take on rarer shapes, such as
    that of a last stage: compiling one of them later would hold up all."""
    solvers = (stages.solvers[level] for level in np.unique(stages.solver_of[stages.problem.depths >= 0]))
    shapes = {solver.family.shape: solver for solver in solvers if solver.best_backend == "simplex"}.values()
    due = [solver for solver in shapes if solver.backend_name == "simplex"]
    for solver in shapes:
        has_an_idle_worker = 0 < len(due) < stages.context.crew.workers
        if has_an_idle_worker and solver not in due and solver.workload and solver.workload.offer_alongside():
            due.append(solver)
    return due


def _source(solver: StageSolver) -> Source:
    """From a backend of its own, so that the number of cores leaves no trace in the solver's."""
    family = solver.family
    lane = np.zeros(1, int), np.zeros((1, family.shape.incoming)), np.zeros((1, family.value_count))
    return Simplex(solver.level, solver.resources).source(*lane, family.accuracy(solver.gap))
