"""1e30 on both sides of a free variable, as in a power flow, gives what no bound gives."""

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.lp.lane import ExactLane

LINES = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]])


def triangle(limit, reserve):
    """Two lakes that serve equally well, on a ring of lines. Each must end with its `reserve`."""

    def build(stage, t):
        level = stage.state("level", shape=2, initial=[30, 40], lower=0, upper=[70, 90])
        release = stage.variable("release", shape=2, lower=0, upper=40)
        spill = stage.variable("spill", shape=2, lower=0, upper=limit)
        gas = stage.variable("gas", shape=3, lower=0, upper=limit)
        angle = stage.variable("angle", shape=3, lower=[0, -limit, -limit], upper=[0, limit, limit])
        flow = stage.variable("flow", shape=3, lower=-limit, upper=limit)
        excess = stage.variable("excess", shape=(2, 3), lower=0, upper=limit)
        rain = stage.random("rain", msp.Discrete([4, 11, 19] if t else [9]))
        stage.constraint(level.outgoing == level.incoming + rain - release - spill)
        stage.constraint(level.outgoing.between(reserve if t == 2 else 0, limit))
        stage.constraint(flow == [7, 12, 16] * (LINES @ angle))
        stage.constraint((flow - excess[0] + excess[1]).between(-25, 25))
        stage.constraint(gas + np.eye(3, 2) @ release - LINES.T @ flow == [21, 17, 26])
        stage.cost(30 * gas.sum() + 90 * excess.sum())

    return msp.Model(msp.LinearGraph(3), build)


@pytest.mark.parametrize("reserve", [0, 35])
def test_the_optimum_and_the_decisions_are_those_without_bounds(reserve):
    optimum = msp.solve(triangle(np.inf, reserve), "extensive").objective
    model = triangle(1e30, reserve)
    result = msp.solve(model, backend="highs", gap=1e-7, output="ring.policy")
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=1e-6)
    loaded = msp.Policy.load("ring.policy", model, "highs").simulate(20)
    assert loaded["level"] == pytest.approx(result.policy.simulate(20)["level"], abs=1e-6)


def test_a_reserve_that_cannot_be_kept_is_infeasible():
    with pytest.raises(msp.NoOptimumError) as error:
        msp.solve(triangle(1e30, 60), backend="highs")
    assert error.value.status == "infeasible"


def test_no_lp_needs_the_slow_solve(monkeypatch):
    monkeypatch.setattr(ExactLane, "solve", lambda *_: pytest.fail("a warm solve failed"))
    assert msp.solve(triangle(1e30, 0), backend="highs").status == "optimal"
