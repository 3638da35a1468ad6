"""Investment before uncertain operation, against the extensive form."""

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.methods.extensive.form import extensive_optimum
from jaxmsp.model.capacities import capacities

PLANTS = 10


def expansion(seed, stages=3, outcomes=2, shedding=True, sense="min", tank_size=20):
    """Plants of uncertain yield serve two hours a stage, and a tank carries energy on."""
    rng, sign = np.random.default_rng(seed), 1 if sense == "min" else -1
    prices, fuel = rng.uniform(5, 15, PLANTS), rng.uniform(0, 6, PLANTS)
    yields = rng.uniform(0.02, 1, (stages, outcomes, 2, PLANTS)) ** 2

    def build(stage, t):
        size, tank = (
            stage.state("size", shape=PLANTS, initial=0, lower=0),
            stage.state("tank", initial=0, lower=0, upper=tank_size),
        )
        if t == 0:
            stage.constraint(tank.outgoing == 0)
            stage.cost(sign * (prices @ size.outgoing))
            return
        available = stage.random("yield", msp.Discrete(yields[t - 1]))
        made, noon = (
            stage.variable("made", shape=(2, PLANTS), lower=0),
            stage.variable("noon", lower=0, upper=tank_size),
        )
        short = stage.variable("short", shape=2, lower=0, upper=np.inf if shedding else 0)
        stage.constraint(size.outgoing == size.incoming)
        for hour, (before, after) in enumerate([(tank.incoming, noon), (noon, tank.outgoing)]):
            stage.constraint(made[hour] <= available[hour] * size.incoming)
            stage.constraint(made[hour].sum() + short[hour] + 0.9 * before - after == 100)
            stage.cost(sign * (fuel @ made[hour] + 500 * short[hour]))

    return msp.Model(msp.LinearGraph(stages + 1), build, sense)


def test_capacities_are_the_states_that_never_change():
    assert capacities(expansion(0).problem) == {f"size[{plant}]" for plant in range(PLANTS)}


@pytest.mark.parametrize(
    ("seed", "shedding", "sense", "risk"),
    [(2, False, "max", None), (3, True, "min", msp.CVaR(0.5, 0.5))],
)
def test_level_steps_reach_the_optimum_and_the_policy_keeps_it(seed, shedding, sense, risk):
    model = expansion(seed, shedding=shedding, sense=sense)
    result = msp.solve(model, gap=1e-6, iterations=60, risk=risk, backend="highs", output="plan.policy")
    assert (result.schedule.algorithm, result.status) == ("level method", "optimal")
    assert result.objective == pytest.approx(msp.solve(model, "extensive", risk=risk).objective, rel=2e-6)
    built = msp.Policy.load("plan.policy", model, "highs").simulate(4)
    assert built.feasible.all()
    assert np.allclose(built["size"][:, -1], [result.first_stage[f"size[{plant}]"] for plant in range(PLANTS)])


def test_a_stopped_run_bounds_the_optimum_and_goes_on_from_its_decision():
    model = expansion(4)
    optimum = extensive_optimum(model.problem)
    early = msp.solve(model, iterations=5, backend="highs")
    assert early.lower_bound <= optimum <= early.upper_bound
    later = msp.solve(model, resume=early, gap=0.01, backend="highs")
    assert later.status == "optimal" and later.objective == pytest.approx(optimum, rel=0.01)


def test_a_stopped_run_without_complete_recourse_hands_over_a_policy_that_does_not_fail():
    model = expansion(2, stages=12, outcomes=3, shedding=False, tank_size=300)
    result = msp.solve(model, iterations=7, backend="highs")
    assert not result.schedule.evaluates_tree
    built = result.policy.simulate(100)
    assert built.feasible.all()
    assert np.allclose(built["size"][:, -1], [result.first_stage[f"size[{plant}]"] for plant in range(PLANTS)])


def test_more_workers_do_not_take_passes_from_an_iteration():
    model = expansion(0, stages=12, outcomes=3)  # a tree that is large enough for teams
    one, two = (msp.solve(model, iterations=1, workers=count, backend="highs").schedule for count in (1, 2))
    assert (two.algorithm, two.teams) == ("level method", 1)
    assert all(two.paths(cuts) >= one.paths(cuts) for cuts in range(0, 1000, 10))


def test_without_uncertainty_the_first_candidate_is_optimal():
    model = expansion(5, outcomes=1)
    plan, result = msp.solve(model, "extensive"), msp.solve(model, iterations=1, backend="highs")
    assert result.first_stage == pytest.approx(plan.first_stage, abs=25)
    assert result.upper_bound <= 1.05 * plan.objective


def test_an_infeasible_model_is_diagnosed():
    def build(stage, t):
        size = stage.state("size", initial=0, lower=0, upper=5)
        if t:
            stage.constraint(size.outgoing == size.incoming)
            stage.constraint(size.incoming >= stage.random("need", msp.Discrete([1, 3 * t])), name="adequacy")

    with pytest.raises(msp.NoOptimumError, match="adequacy"):
        msp.solve(msp.Model(msp.LinearGraph(3), build), msp.SDDP(regularise=True), backend="highs")
