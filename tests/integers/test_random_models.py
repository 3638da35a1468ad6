"""Random integer models in disguise, against the extensive forms of their plain twins."""

import pytest

import jaxmsp as msp
from integer_models import random_disguise, reference, workshop


def assert_brackets(result, optimum):
    room = 1e-7 * abs(optimum)
    assert result.lower_bound <= optimum + room
    assert result.upper_bound >= optimum - room


@pytest.mark.parametrize("seed", range(5))
def test_integer_states_close_the_gap_at_any_scale(seed):
    disguise, recourse = random_disguise(seed), seed % 4 < 2
    optimum = reference(workshop(seed, recourse=recourse))
    if optimum is None:  # a steep way out would make it feasible
        disguise = disguise._replace(penalty=1.0)
    model = workshop(seed, disguise, recourse=recourse)
    for method in ("auto", "extensive"):
        if optimum is None:
            with pytest.raises(msp.NoOptimumError, match="infeasible"):
                msp.solve(model, method, backend="highs")
            continue
        result = msp.solve(model, method, gap=1e-6, backend="highs")
        assert result.status == "optimal"
        assert_brackets(result, disguise.money * optimum)


@pytest.mark.parametrize("seed", range(10, 13))
def test_continuous_states_leave_no_bound_on_the_wrong_side(seed):
    disguise = random_disguise(seed)
    optimum = disguise.money * reference(workshop(seed, whole_states=False))
    result = msp.solve(workshop(seed, disguise, whole_states=False), gap=1e-6, iterations=5, backend="highs")
    assert_brackets(result, optimum)
    assert result.status == "optimal" or any("may stay apart" in note for note in result.notes)


def test_each_kind_of_cut_is_valid_and_tighter_than_the_one_before():
    model, bounds = workshop(2), []
    for kind in ("relaxed", "strengthened", "lagrangian"):
        result = msp.solve(model, msp.SDDP(integer_cuts=kind), gap=1e-6, backend="highs")
        assert_brackets(result, reference(model))
        assert (result.status == "optimal") != any(f"{kind} cuts may stay below" in note for note in result.notes)
        bounds.append(result.lower_bound)
    assert bounds[0] < bounds[1] < bounds[2] == pytest.approx(reference(model))


@pytest.mark.parametrize("method", [msp.SDDP(cuts="multi"), "doasa", "cupps", "and", "resa"], ids=str)
def test_the_whole_family_proves_the_optimum(method):
    result = msp.solve(workshop(2), method, gap=1e-6, backend="highs")
    assert (result.status, result.objective) == ("optimal", pytest.approx(reference(workshop(2))))


@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_risk(method):
    result = msp.solve(workshop(2), method, risk=msp.CVaR(0.4, 0.7), gap=1e-6, backend="highs")
    assert (result.status, result.objective) == ("optimal", pytest.approx(reference(workshop(2), (0.7, 0.4))))
