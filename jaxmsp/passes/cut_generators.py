"""The kinds of cuts. A cut generator turns nodes' trial states into cuts."""

from __future__ import annotations

from collections.abc import Callable

from jaxmsp.errors import InputError
from jaxmsp.model.problem import Problem
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp_kernels.passes.steps import IN_FULL, Backward, Branches, Budget

MOST_PARTS = 2000  # each cut is a dense row with an entry for every part

Sample = Callable[[Branches], Budget]  # which of the trial points' branches are solved, and how far


def every_branch(branches: Branches) -> Budget:
    return IN_FULL


class CutGenerator:
    """Single cuts: the minorants of all branches are averaged. The other kinds derive from this one."""

    reuses_decisions = True  # whether the lanes in which a policy has decided serve as its minorants

    def parts(self, problem: Problem) -> list[int] | None:
        """For each node, the number of functions into which its cost-to-go is split; None if none is."""
        return None

    def twin(self) -> CutGenerator:
        """One for a team, which remembers nothing of this one's solves."""
        return self

    def add_cuts(self, passes: Passes, trial: TrialPoints, sample: Sample = every_branch) -> bool:
        """Cut at the trial points. Did any cost-to-go change?"""
        branches = passes.branches(trial)
        return self.keep(passes, trial, branches, passes.backward(trial, branches, sample(branches)))

    def keep(self, passes: Passes, trial: TrialPoints, branches: Branches, step: Backward) -> bool:
        """Give the nodes what a backward step has found. Did any cost-to-go change?"""
        passes.compass.note(trial.nodes, step.cuts.weights)
        return passes.keep(trial, branches, step.minorants, step.cuts)

    def why_apart(self) -> str | None:
        """Why the bounds may stay apart however many cuts are made; None if these cuts close the gap."""
        return None


class MultiCuts(CutGenerator):
    """A cut for each outcome, which `Passes.keep` makes wherever a cost-to-go has parts."""

    def parts(self, problem: Problem) -> list[int]:
        counts = [problem.branch_count(number) for number in range(len(problem.nodes))]
        if max(counts) > MOST_PARTS:
            raise InputError(
                f"--cuts multi takes up to {MOST_PARTS:,} outcomes after a node, not {max(counts):,}. "
                "Use --cuts single or --samples."
            )
        return [count if count > 1 else 0 for count in counts]
