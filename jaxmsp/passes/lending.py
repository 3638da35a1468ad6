"""Cuts for the nodes that a path has passed by.

In a Markov lattice the nodes of a stage lead to the same successors, with other weights. So the lanes that were solved
after one node make a cut for the others too, at no further LP.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxmsp.model.program import Ints
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.stages.stages import Stages
from jaxmsp_kernels.passes.steps import Backward, Branches, Minorants

MOST_NUMBERS = 2**20  # of the minorants that are mixed at once


class LendingCuts(CutGenerator):
    """Single cuts. A node's *borrowers* are the others of its level that have no successor which it lacks."""

    def __init__(self) -> None:
        self._borrowers: dict[int, Ints] = {}

    def keep(self, passes: Passes, trial: TrialPoints, branches: Branches, step: Backward) -> bool:
        changed = super().keep(passes, trial, branches, step)
        if len(passes.stages.solver(trial.nodes[0]).nodes) == 1:
            return changed
        case_count = passes.cases.first_case[-1]
        solved = branches.parents * case_count + branches.cases
        order = solved.argsort(stable=True)
        for nodes, lenders in self._loans(passes, trial, np.flatnonzero(step.cuts.heights > -np.inf)):
            lent = TrialPoints(nodes, trial.states[lenders])
            own = passes.branches(lent)
            lanes = order[solved.searchsorted(lenders[own.parents] * case_count + own.cases, sorter=order)]
            changed |= passes.cut(lent, own, Minorants(*(part.take(lanes, axis=0) for part in step.minorants)))
        return changed

    def _loans(self, passes: Passes, trial: TrialPoints, lenders: Ints) -> Iterator[tuple[Ints, Ints]]:
        """Some borrowers at a time, each with the entry at whose state it gets a cut. None gets a state twice."""
        count, borrowers = len(trial.nodes), [self._of(passes.stages, node) for node in trial.nodes[lenders].tolist()]
        nodes = np.concatenate([trial.nodes, *borrowers])
        entries = np.append(np.arange(count), np.repeat(lenders, list(map(len, borrowers))))
        state_of = TrialPoints(np.zeros(count, int), trial.states).distinct()[1]
        firsts = np.unique(nodes * count + state_of[entries], return_index=True)[1]
        firsts = firsts[firsts >= count]
        at_once = max(MOST_NUMBERS // (passes.cases.degrees[trial.nodes].max() * (trial.states.shape[1] + 1)), 1)
        for start in range(0, len(firsts), at_once):
            own = firsts[start : start + at_once]
            yield nodes[own], entries[own]

    def _of(self, stages: Stages, node: int) -> Ints:
        if node not in self._borrowers:
            problem, level = stages.problem, np.flatnonzero(stages.solver_of == stages.solver_of[node])
            edges, is_foreign = problem.weights[level], np.ones(len(problem.nodes) + 1)
            is_foreign[edges[level == node].indices] = 0
            others = level[(np.diff(edges.indptr) > 0) & (edges @ is_foreign == 0) & (level != node)].tolist()
            states = problem.nodes[node].program.states
            self._borrowers[node] = np.array([k for k in others if problem.nodes[k].program.states == states], int)
        return self._borrowers[node]
