"""Other units, unused penalties and loose bounds change neither the optimum nor what the saved policy costs."""

import pytest

import jaxmsp as msp
from jaxmsp.backends.kernels.backend import KernelBackend
from jaxmsp_kernels.core.answers import Verdict
from rescaled_models import OnePivot, check_bounds, check_policy, varied_model


def solved(case, method="auto", backend="auto"):
    result = msp.solve(case.model, method, backend=backend, iterations=200, output="trained.policy")
    check_bounds(case, result)
    assert result.status == "optimal"
    check_policy(case, result, result.policy)
    check_policy(case, result, msp.Policy.load("trained.policy", case.model, "highs"))
    return result


@pytest.mark.parametrize("seed", [*range(16), 266, 347, 627])
def test_the_default_method(seed):
    solved(varied_model(seed))


@pytest.mark.parametrize("seed", [0, 11, 18, 19, 27])
def test_penalties_that_only_a_poor_policy_pays(seed):
    """These give cuts with slopes of 1e8 to 1e19 beside ordinary ones, and the optimum lies where they begin."""
    solved(varied_model(seed, sites=3))


@pytest.mark.parametrize("method", ["cupps", "bounds", msp.SDDP(cuts="multi")], ids=["cupps", "bounds", "multi"])
@pytest.mark.parametrize("seed", [2, 13])
def test_other_methods(method, seed):
    solved(varied_model(seed), method, "highs")


@pytest.mark.parametrize("seed", range(0, 16, 2))
def test_the_simplex_kernel(seed):
    result = solved(varied_model(seed, recourse=True), backend="simplex")
    assert result.fallbacks <= 0.1 * result.lp_solves["simplex"]


@pytest.mark.parametrize("seed", [5, 10])
def test_cuts_from_a_share_of_the_outcomes(seed):
    assert solved(varied_model(seed, outcomes=(1, 36, 36))).lanes_bounded > 0


def test_cuts_from_lanes_whose_pivots_were_capped(monkeypatch):
    verdicts, solve = set(), KernelBackend.solve

    def watched(*arguments):
        packed = solve(*arguments)
        verdicts.update(packed[:, 0].tolist())
        return packed

    monkeypatch.setattr(KernelBackend, "solve", watched)
    for seed in (0, 4, 6, 17):
        solved(varied_model(seed, outcomes=(1, 10, 10), sites=2), OnePivot(), "simplex")
    assert Verdict.BOUNDED in verdicts
