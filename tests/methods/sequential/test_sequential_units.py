"""The sequential methods give the same answer in any units, and say `converged` only near the optimum."""

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.cost_to_go.risk import measures_by_node
from jaxmsp.runtime.deadline import Deadline
from jaxmsp.stages.stages import open_context
from jaxmsp.subproblem import family
from jaxmsp.training.task import Task

METHODS = ["sd", "sdr", "sdlp", "msd"]


def start(model, method):
    problem, context = model.problem, open_context(msp.Backend("highs"))
    return method.start(Task(problem, msp.Samples(), measures_by_node(problem, None), 0, 0, context))


def depot(stages=2, units=(1.0, 1.0), row=1.0, money=1.0, limit=np.inf, penalty=None, salvage=0.0):
    """Two goods are bought ahead at 1, or later at 5. With two stages it pays to cover all demand, at a cost of 9."""

    def build(stage, t):
        for good, (unit, demands) in enumerate(zip(units, ([2, 3, 4], [1, 5]))):
            price = money / unit
            stock = stage.state(f"stock{good}", initial=0, lower=0, upper=limit)
            bought = stage.variable(f"bought{good}", lower=0, upper=limit)
            demand = stage.random(f"demand{good}", msp.Discrete([unit * d for d in demands])) if t else 0
            cost, supply = (5 if t else 1) * price * bought, stock.incoming + bought
            if penalty:
                lacking = stage.variable(f"lacking{good}", lower=0)
                cost, supply = cost + penalty * price * lacking, supply + lacking
            stage.constraint(row * stock.outgoing == row * (supply - demand))
            stage.cost(cost - salvage * price * stock.outgoing * (t == stages - 1))

    return msp.Model(msp.LinearGraph(stages), build)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(3))
def test_other_units_penalties_and_loose_bounds_change_nothing(method, seed):
    rng = np.random.default_rng([seed, METHODS.index(method)])
    first, second, money = 10 ** rng.uniform(-4, 9, 3)
    limit, penalty = rng.choice([1e12, 1e20, 1e30]), rng.choice([0, 1e9])
    model = depot(2, (first, second), 10 ** rng.uniform(-4, 4), money, limit, penalty)
    assert msp.solve(model, method, iterations=80, seed=seed).objective == pytest.approx(9 * money, rel=0.02)


def order(demand, shortage):
    def build(stage, t):
        ordered = stage.state("ordered", initial=0, lower=0)
        if t == 0:
            stage.cost(ordered.outgoing)
        else:
            late = stage.variable("late", lower=0)
            stage.constraint(late >= stage.random("demand", demand) - ordered.incoming)
            stage.cost(shortage * late)

    return msp.Model(msp.LinearGraph(2), build)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("unit", "shortage"), [(1e-4, 6), (1e9, 6), (1, 1e9)])
def test_a_state_whose_size_shows_only_in_the_next_stage(method, unit, shortage):
    result = msp.solve(order(msp.Discrete([2 * unit, 7 * unit]), shortage), method)
    assert result.status == "converged"
    assert result.objective == pytest.approx(7 * unit, rel=0.01)


@pytest.mark.parametrize("method", ["sd", "sdlp"])
def test_an_unseen_costly_outcome_is_no_convergence(method):
    result = msp.solve(order(msp.Discrete([1, 5], [0.998, 0.002]), 1e6), method, seed=1)
    assert result.objective == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize(("method", "stages"), [("sd", 2), ("sdlp", 3), ("msd", 3)])
def test_a_lower_bound_that_a_loose_bound_puts_far_off_does_no_harm(method, stages):
    optimum = msp.solve(depot(stages, limit=100, salvage=0.5), "extensive").objective
    result = msp.solve(depot(stages, limit=1e12, salvage=0.5), method, iterations=200)
    assert result.objective == pytest.approx(optimum, rel=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_a_run_resumes_under_another_scaling(method, monkeypatch):
    model = depot(2 if method in ("sd", "sdr") else 3, limit=100)
    saved = msp.solve(model, method, iterations=100, output="depot.policy")
    find = family.find_scaling

    def shifted(*arguments):
        rows, columns, grounded = find(*arguments)
        return rows / 8, columns * 32, grounded

    monkeypatch.setattr(family, "find_scaling", shifted)
    resumed = msp.solve(model, method, iterations=1, resume="depot.policy")
    assert resumed.objective == pytest.approx(saved.objective, rel=0.01)


def test_sd_resumes_where_the_first_stage_cannot_do_nothing():
    def build(stage, t):
        plant = stage.state("plant", initial=0, lower=3, upper=9)
        hired = stage.variable("hired", lower=0)
        if t:
            stage.constraint(hired + plant.incoming >= stage.random("load", msp.Discrete([4, 6])))
        stage.cost(5 * hired if t else plant.outgoing)

    model = msp.Model(msp.LinearGraph(2), build)
    msp.solve(model, "sd", iterations=40, output="plant.policy")
    resumed = msp.solve(model, "sd", iterations=1, resume="plant.policy")
    assert resumed.objective == pytest.approx(6)
    assert msp.Policy.load("plant.policy", model).estimate(10).mean == pytest.approx(6)


@pytest.mark.parametrize("method", [msp.SDLP(), msp.MSD()])
def test_a_run_whose_tables_have_unknown_units_is_learned_again(method):
    whole, resumed = (start(depot(3), method) for _ in range(2))
    for _ in range(11):
        whole.iterate()
    resumed.resume({"paths": 10})
    resumed.iterate()
    assert (resumed.paths, resumed.in_sample) == (11, pytest.approx(whole.in_sample))


@pytest.mark.parametrize(("method", "stages"), [(msp.SD(), 2), (msp.SDLP(), 3), (msp.MSD(), 3)])
@pytest.mark.parametrize("solves", [0, 1, 2, 7])
def test_a_run_may_end_in_any_stage_solve(method, stages, solves, monkeypatch):
    trainer, fresh = (start(depot(stages), method) for _ in range(2))
    left = iter(range(solves))
    with monkeypatch.context() as patch:
        patch.setattr(Deadline, "check", lambda _: next(left))
        with pytest.raises(StopIteration):
            [trainer.iterate() for _ in range(20)]
    trainer.finish(hurried=True)
    fresh.resume(trainer.memory())
    fresh.iterate()
    fresh.finish(hurried=False)
    assert np.isfinite(fresh.objective)
