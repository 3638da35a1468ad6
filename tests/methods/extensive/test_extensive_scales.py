import highspy
import numpy as np
import pytest
from scipy import sparse

import jaxmsp as msp
from jaxmsp.lp.certificate import certify_lp
from jaxmsp.lp.exact import solve_lp
from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import Status, new_highs, run_watched
from rescaled_models import KINDS, rescaled_model


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(32))
def test_disguises_keep_the_proven_optimum(kind, seed):
    sense = "max" if seed & 4 else "min"
    model, optimum, _ = rescaled_model(seed, kind, ties=bool(seed & 1), recourse=bool(seed & 2), sense=sense)
    result = msp.solve(model, "extensive")
    assert result.status == "optimal"
    assert [result.lower_bound, result.upper_bound] == pytest.approx([optimum, optimum], rel=1e-8, abs=0)


def one_row(side, entry=1.0):
    return new_highs(LP(np.ones(1), np.zeros(1), np.full(1, np.inf), [[entry]], np.full(1, side), np.full(1, np.inf)))


def test_a_huge_side_is_finite_and_nan_is_refused():
    assert one_row(1e25).getLp().row_lower_ == [1e25]
    with pytest.raises(msp.JaxmspError, match="HiGHS"):
        one_row(1, entry=np.nan)


def test_the_users_highs_keeps_its_threads():
    highspy.Highs.resetGlobalScheduler(True)  # an earlier test's own HiGHS may have left one with another count
    for _ in range(2):
        ours, theirs = one_row(1), highspy.Highs()
        ours.run()
        assert ours.getModelStatus() == Status.kOptimal
        theirs.setOptionValue("output_flag", False)
        theirs.setOptionValue("threads", 3)
        theirs.passModel(ours.getLp())
        assert theirs.run() == highspy.HighsStatus.kOk
    highspy.Highs.resetGlobalScheduler(True)


def test_huge_duals_do_not_excuse_a_gap():
    """The point pays 5 where 1 would do, and duals of 1e20 hide the difference in their rounding."""
    matrix = sparse.csr_array([[1.0, 1, 1], [1, 1, 0]])
    lp = LP(
        np.array([1, 5, 1e20]), np.zeros(3), np.full(3, np.inf), matrix, np.array([1, -np.inf]), np.array([np.inf, 1])
    )
    proof = certify_lp(lp, np.array([0.0, 1, 0]), np.array([1e20, -1e20]))
    assert not proof.optimal and proof.lower <= 1


@pytest.mark.parametrize("size", [1e-6, 1, 1e12, 1e25])
def test_verdicts_hold_at_any_size(size):
    def verdict(cost, upper):
        """x - y >= size, beside an unrelated flow of 1e10."""
        matrix, sides = sparse.csr_array([[1.0, -1, 0], [0, 0, 1]]), np.array([size, 1e10])
        return solve_lp(LP(np.array(cost), np.zeros(3), np.array(upper), matrix, sides, np.full(2, np.inf)))

    assert verdict([1.0, 1, 1], [0.999 * size, np.inf, np.inf]).verdict == "infeasible"
    assert verdict([1.0, -1.001, 1e9], [np.inf] * 3).verdict == "unbounded"
    assert verdict([-1.0, 0, 0], [1e30, np.inf, np.inf])[:3] == ("optimal", -1e30, -1e30)


def test_an_exception_of_the_check_ends_the_solve():
    def check():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_watched(one_row(1), check)
