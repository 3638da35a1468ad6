"""Capacities: the states that a certain first stage decides, and that every later stage passes on unchanged."""

from __future__ import annotations

import numpy as np

from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Affine, Floats, Program


def decides_once(problem: Problem) -> bool:
    """Whether there is one first decision, to which no cycle comes back."""
    return problem.has_certain_start and not problem.weights[:-1, problem.first_nodes].nnz


def capacities(problem: Problem) -> set[str]:
    """A stage may drop one that it is the last to use."""
    if not decides_once(problem):
        return set()
    (first,) = problem.first_nodes
    later = {problem.nodes[number].program for number in np.flatnonzero(problem.depths > 0).tolist()}
    changed = set().union(*(set(program.states) - _unchanged(program) for program in later))
    passed_on = set().union(*(program.states for program in later))
    return set(problem.nodes[first].program.states) & passed_on - changed


def _unchanged(program: Program) -> set[str]:
    """The states with a row that says only that the outgoing value equals the incoming one."""
    rows, recourse, technology = len(program.constraints), program.recourse, program.technology
    is_tie = (_certain(program.row_lower) == 0) & (_certain(program.row_upper) == 0)
    for matrix in (recourse, technology):
        is_tie &= np.bincount(matrix.rows, minlength=rows) == 1
    column, source, total = np.zeros(rows, int), np.zeros(rows, int), np.zeros(rows)
    column[recourse.rows], source[technology.rows] = recourse.columns, technology.columns
    total[recourse.rows] = np.where(recourse.values.base == 0, np.nan, _certain(recourse.values))
    total[technology.rows] += _certain(technology.values)
    ties = {(column[row], program.incoming[source[row]]) for row in np.flatnonzero(is_tie & (total == 0))}
    return {name for name, own in zip(program.states, program.outgoing) if (own, name) in ties}


def _certain(data: Affine) -> Floats:
    """NaN where a datum is random."""
    return np.where(np.diff(data.slope.indptr) > 0, np.nan, data.base)
