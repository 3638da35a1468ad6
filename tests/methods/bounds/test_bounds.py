import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.methods.extensive.form import extensive_optimum
from random_models import LAKE_OPTIMUM, lake, random_model


def test_the_kernels_evaluate_the_upper_functions():
    result = msp.solve(lake(), "bounds", gap=1e-7, backend="simplex")
    assert (result.lower_bound, result.upper_bound) == pytest.approx((LAKE_OPTIMUM, LAKE_OPTIMUM))
    assert result.lp_solves["highs"] == 0


def test_a_tiny_model_compiles_no_kernel_for_its_upper_functions():
    result = msp.solve(lake(), "bounds", gap=1e-7)
    assert (result.lower_bound, result.upper_bound) == pytest.approx((LAKE_OPTIMUM, LAKE_OPTIMUM))
    assert result.lp_solves["simplex"] == result.lp_solves["ipm"] == 0


def test_the_seed_changes_nothing():
    first, second = (msp.solve(random_model(3), "bounds", iterations=3, seed=s, backend="highs") for s in (0, 1))
    assert (first.lower_bound, first.upper_bound) == (second.lower_bound, second.upper_bound)


@pytest.mark.parametrize("risk", [None, msp.CVaR(0.4, 0.5)])
@pytest.mark.parametrize("seed", range(2))
def test_a_cycle_is_bracketed_around_the_bound_of_sddp(seed, risk):
    model = random_model(seed, graph="cycle")
    proven = msp.solve(model, "bounds", gap=1e-2, risk=risk, backend="highs")
    trained = msp.solve(model, iterations=60, risk=risk).objective
    assert proven.status == "optimal"
    assert proven.lower_bound - 1e-2 * abs(trained) <= trained <= proven.upper_bound + 1e-7


def test_a_cycle_with_a_closed_form():
    def build(stage, _):
        stock = stage.state("stock", initial=0, lower=0, upper=4)
        buy = stage.variable("buy", lower=0)
        stage.constraint(stock.outgoing == stock.incoming + buy - stage.random("demand", msp.Discrete([1, 3])))
        stage.cost(5 * buy)

    result = msp.solve(msp.Model(msp.LinearGraph(1, discount=0.9, loop=0), build), "bounds", backend="highs")
    assert result.status == "optimal"
    assert result.lower_bound - 1e-9 <= 5 * 2 / 0.1 <= result.upper_bound + 1e-9


def unbounded_stock():
    def build(stage, t):
        stock = stage.state("stock", initial=0)
        buy, held, owed = (stage.variable(name, lower=0) for name in ("buy", "held", "owed"))
        stage.constraint(stock.outgoing == stock.incoming + buy - stage.random("demand", msp.Discrete([1, 4])))
        stage.constraint(stock.outgoing == held - owed)
        stage.cost((1 + t) * buy + 0.2 * held + 5 * owed)

    return msp.Model(msp.LinearGraph(4), build)


def test_a_lipschitz_constant_serves_for_unbounded_states():
    result = msp.solve(unbounded_stock(), msp.Bounds(lipschitz=20), gap=1e-7, backend="highs")
    assert result.upper_bound == pytest.approx(extensive_optimum(unbounded_stock().problem))
    assert "Lipschitz" in result.notes[0]


def test_a_constant_that_the_cuts_contradict_proves_nothing():
    with pytest.raises(msp.InputError, match=r"0\.01 is too small"):
        msp.solve(lake(), msp.Bounds(lipschitz=0.01), backend="highs")


@pytest.mark.parametrize("graph", ["chain", "markov", "tree"])
def test_one_sweep_bounds_another_methods_policy(graph):
    model = random_model(1, graph=graph)
    exact = extensive_optimum(model.problem)
    early, late = (msp.inner_bound(msp.solve(model, gap=1e-8, iterations=n, backend="highs").policy) for n in (1, 100))
    assert np.isfinite(early)
    assert exact - 1e-7 <= late <= early + 1e-7
    assert late == pytest.approx(exact, rel=0.02)


def test_a_resumed_run_keeps_its_upper_bound():
    saved = msp.solve(lake(), "bounds", iterations=3, backend="highs", output="lake.policy")
    assert (
        msp.solve(lake(), "bounds", iterations=1, backend="highs", resume="lake.policy").upper_bound
        <= saved.upper_bound
    )
