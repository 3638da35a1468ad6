"""The passes of a team, which owns only some of the stages."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmsp.model.program import Floats
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.stages.stages import Stages
from jaxmsp_kernels.passes.steps import Branches, Minorants, NewCuts


class StepCuts(NamedTuple):
    """The new cuts of a backward step."""

    trial: TrialPoints
    heights: Floats  # -inf at a point that has failed
    slopes: Floats


class StretchPasses(Passes):
    """It lists all its cuts, and adds those of its own `depths`. The others, and every failure, are the trainer's."""

    def __init__(self, lead: Passes, stages: Stages, depths: range) -> None:
        super().__init__(lead.cases.twin(stages), lead.risk, lead.future_bound)
        self.depths = depths
        self.made: list[StepCuts] = []

    def owns(self, trial: TrialPoints) -> bool:
        return self.stages.problem.depths[trial.nodes[0]] in self.depths

    def keep(self, trial: TrialPoints, branches: Branches, minorants: Minorants, cuts: NewCuts) -> bool:
        self.made.append(StepCuts(trial, cuts.heights, cuts.slopes))
        if self.owns(trial):
            self.add(*self.made[-1])
        return True

    def hands_over(self, failed: TrialPoints) -> bool:
        self.made.append(StepCuts(failed, np.full(len(failed.nodes), -np.inf), np.zeros(failed.states.shape)))
        return True
