import highspy
import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.stage.highs import Status, new_highs
from rescaled_models import KINDS, rescaled_model


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(32))
def test_disguises_keep_the_proven_optimum(kind, seed):
    sense = "max" if seed & 4 else "min"
    model, optimum = rescaled_model(seed, kind, ties=bool(seed & 1), recourse=bool(seed & 2), sense=sense)
    result = msp.solve(model, "extensive")
    assert result.status == "optimal"
    assert [result.lower_bound, result.upper_bound] == pytest.approx([optimum, optimum], rel=1e-8, abs=0)


def one_row(side, entry=1.0):
    return new_highs(np.ones(1), np.zeros(1), np.full(1, np.inf), [[entry]], np.full(1, side), np.full(1, np.inf))


def test_a_huge_side_is_finite_and_nan_is_refused():
    assert one_row(1e25).getLp().row_lower_ == [1e25]
    with pytest.raises(msp.JaxmspError, match="HiGHS"):
        one_row(1, entry=np.nan)


def test_the_users_highs_keeps_its_threads():
    for _ in range(2):
        ours, theirs = one_row(1), highspy.Highs()
        ours.run()
        assert ours.getModelStatus() == Status.kOptimal
        theirs.setOptionValue("output_flag", False)
        theirs.setOptionValue("threads", 3)
        theirs.passModel(ours.getLp())
        assert theirs.run() == highspy.HighsStatus.kOk
    highspy.Highs.resetGlobalScheduler(True)
