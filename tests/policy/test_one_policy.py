"""Where many decisions are equally good by the cuts, every way of asking gives the same one."""

import numpy as np
import pytest

import jaxmsp as msp

RAINS, STAGES = [70, 25, 5], 4
PATHS = {"rain": np.array([[35, *np.take(RAINS, path)] for path in np.ndindex((3,) * (STAGES - 1))], float)}
DECIDED = ("level", "release", "spill", "gas")


def full_lake():
    """Water is plentiful where training goes, so the cuts are flat and spilling looks free. Two plants cost alike."""

    def build(stage, t):
        level = stage.state("level", initial=75, lower=0, upper=90)
        release, spill = stage.variable("release", lower=0), stage.variable("spill", lower=0)
        gas = stage.variable("gas", lower=0, upper=20, shape=2)
        rain = stage.random("rain", msp.Discrete(RAINS if t else [35]))
        stage.constraint(level.outgoing == level.incoming + rain - release - spill)
        stage.constraint(release + gas.sum() == 24)
        stage.constraint(gas.sum() >= 3)
        stage.cost(11 * gas.sum())

    return msp.Model(msp.LinearGraph(STAGES), build)


def assert_same_decisions(simulation, expected):
    for name in DECIDED:
        assert simulation[name] == pytest.approx(expected[name], abs=1e-6), name


@pytest.mark.parametrize(
    ("method", "backend"),
    [*(("auto", name) for name in ("highs", "simplex", "ipm", "pdhg")), ("cupps", "highs"), ("bounds", "highs")],
)
def test_the_reported_cost_is_that_of_the_policy_on_every_backend(method, backend):
    model = full_lake()
    result = msp.solve(model, method, backend=backend, output="lake.policy")
    assert result.status == "optimal" and result.upper_bound == pytest.approx(STAGES * 3 * 11, rel=1e-4)
    trained = result.policy.simulate(PATHS)
    assert trained.totals.mean() == pytest.approx(result.upper_bound, rel=1e-7)
    first = [trained["level"][0, 0], trained["spill"][0, 0], *trained["gas"][0, 0]]
    assert [result.first_stage[name] for name in ("level", "spill", "gas[0]", "gas[1]")] == pytest.approx(first)
    for other in ("highs", "simplex", "ipm", "pdhg") if method == "auto" else ("highs",):
        assert_same_decisions(msp.Policy.load("lake.policy", model, other).simulate(PATHS), trained)


@pytest.mark.parametrize("backend", ["highs", "simplex"])
def test_a_decision_does_not_depend_on_those_before_it(backend):
    policy, rng = msp.solve(full_lake(), backend=backend).policy, np.random.default_rng(0)
    levels, rains = rng.integers(0, 90, 24), rng.choice(RAINS, 24)
    before, together = policy.simulate(PATHS), policy.decide(1, {"level": levels}, {"rain": rains})
    for entry in rng.permutation(len(levels)):
        alone = policy.decide(1, {"level": levels[entry]}, {"rain": rains[entry]})
        assert_same_decisions(alone, {name: together[name][entry] for name in DECIDED})
    assert_same_decisions(policy.simulate(PATHS), before)
