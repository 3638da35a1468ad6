import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp import examples
from jaxmsp.methods.cutting_plane.l_shaped import TrustRegion
from jaxmsp.methods.cutting_plane.nested_benders import NestedBenders
from jaxmsp.methods.cutting_plane.sampled import SampledPasses
from jaxmsp.methods.cutting_plane.trainer import open_passes
from jaxmsp.methods.extensive.form import extensive_optimum
from jaxmsp.passes.cut_generators import CutGenerator

SHORTFALL = 0.5


class Lowered(CutGenerator):
    """Valid cuts that all miss by the same amount."""

    reuses_decisions = False

    def add_cuts(self, passes, trial, sample=None):
        branches, lanes = passes.expand(trial)
        return passes.cut(trial, branches, lanes._replace(bound=lanes.bound - SHORTFALL))


@pytest.mark.parametrize(
    "algorithm",
    [NestedBenders, TrustRegion, lambda *arguments: SampledPasses(*arguments, msp.SDDP())],
    ids=["nested Benders", "trust region", "sampled"],
)
def test_every_algorithm_makes_all_its_cuts_by_its_generator(algorithm):
    class Method(msp.SDDP):
        def start(self, task):
            passes = open_passes(task, Lowered())
            return algorithm(task, passes, Lowered(), self.schedule(passes))

    model = examples.load("newsvendor")
    result = msp.solve(model, Method(), backend="highs", iterations=25)
    assert np.abs(result.objective - extensive_optimum(model.problem)) == pytest.approx(SHORTFALL)
