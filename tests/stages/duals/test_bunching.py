import numpy as np
import pytest

import jaxmsp as msp

LEVELS = np.arange(40.0)


def three_products(most_short=None, random_price=False):
    """64,000 outcomes. The products are independent, so the optimum is a sum of three small ones."""

    def build(stage, t):
        stock = stage.state("stock", shape=3, initial=0, lower=0, upper=50)
        if t == 0:
            stage.cost(np.array([1, 2, 3]) @ stock.outgoing)
            return
        for i in range(3):
            demand = stage.random(f"demand{i}", msp.Discrete(LEVELS))
            short = stage.variable(f"short{i}", lower=0, upper=most_short)
            stage.constraint(stock.incoming[i] + short >= demand)
            stage.cost((5 + (demand / 10 if random_price else 0)) * short)

    return msp.Model(msp.LinearGraph(2), build)


def optimum(least_stock=0, random_price=False):
    prices = 5 + (LEVELS / 10 if random_price else 0)
    stocks = LEVELS[least_stock:]
    return sum(min(c * x + (prices * np.maximum(LEVELS - x, 0)).mean() for x in stocks) for c in (1, 2, 3))


@pytest.mark.parametrize("backend", ["auto", "highs"])
def test_the_pool_settles_nearly_every_outcome(backend):
    result = msp.solve(three_products(), samples="all", gap=1e-9, backend=backend)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum(), rel=1e-9))
    assert result.lp_solves["pool"] > 0.99 * sum(result.lp_solves.values())


def test_an_infeasible_outcome_gives_a_feasibility_cut():
    result = msp.solve(three_products(most_short=12), samples="all", gap=1e-9)
    assert result.objective == pytest.approx(optimum(least_stock=27), rel=1e-9)


def test_random_costs_are_solved_lane_by_lane():
    result = msp.solve(three_products(random_price=True), samples="all", gap=1e-3)
    assert result.lower_bound - 1e-7 <= optimum(random_price=True) <= result.upper_bound + 1e-7


def test_lands_over_a_million_outcomes(instances):
    result = msp.solve(msp.read(instances / "smps/lands_lsw"), samples="all", gap=1e-7)
    assert result.objective == pytest.approx(225.6294001, rel=2e-7)
