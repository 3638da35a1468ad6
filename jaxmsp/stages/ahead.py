"""Compiling the kernels of several shapes of stage at once. A pass would meet them one after another."""

from __future__ import annotations

import numpy as np

from jaxmsp.backends.kernels.simplex import Simplex
from jaxmsp.runtime.compiler import COMPILER, Source
from jaxmsp.stages.solver import StageSolver
from jaxmsp.stages.stages import Stages


def compile_ahead(stages: Stages) -> None:
    """For the simplex kernel on a CPU, whose program suits every batch. No more are compiled than there are cores."""
    context, reached = stages.context, np.unique(stages.solver_of[stages.problem.depths >= 0])
    solvers = (stages.solvers[level] for level in reached)
    by_shape = {solver.family.shape: solver for solver in solvers if solver.backend_name == "simplex"}
    first = list(by_shape.values())[: context.crew.threads]
    if context.placement.in_place and len(first) > 1:
        COMPILER.compile_together([_source(solver) for solver in first])


def _source(solver: StageSolver) -> Source:
    """From a backend of its own, so that the number of cores leaves no trace in the solver's."""
    family = solver.family
    lane = np.zeros(1, int), np.zeros((1, family.shape.incoming)), np.zeros((1, family.value_count))
    return Simplex(solver.level, solver.resources).source(*lane, family.accuracy(solver.gap))
