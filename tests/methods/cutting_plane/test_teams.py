"""Teams that own stretches of the stages, against the extensive form."""

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp import examples
from random_models import random_model
from scheduled import LARGE_TREE, scheduled


def in_teams(teams, cores=None, **changes):
    return scheduled(cores=cores, teams=teams, **LARGE_TREE, **changes)()


def shop(stages, seed=0, chain=False):
    """Two stocks with a rare rush, at a discount."""
    rng = np.random.default_rng(seed)
    prices, uses = rng.uniform(1, 9, (stages, 2, 2)), rng.uniform(0, 3, (stages, 2, 2)) * [[1], [3]]

    def build(stage, node):
        t, regime = node if chain else (node, 0)
        stock = stage.state("stock", shape=2, initial=2, lower=0, upper=[9, 12])
        bought, short = stage.variable("bought", shape=2, lower=0), stage.variable("short", shape=2, lower=0)
        use = uses[t, regime] if chain else stage.random("use", msp.Discrete(uses[t], [0.9, 0.1]))
        stage.constraint(stock.outgoing == stock.incoming + bought + short - use)
        stage.constraint(bought.sum() <= 5)
        stage.cost(prices[t, regime] @ bought + 40 * short.sum())

    moves = [[[0.5, 0.5]]] + [[[0.9, 0.1], [0.4, 0.6]]] * (stages - 1)
    return msp.Model(msp.MarkovGraph(moves) if chain else msp.LinearGraph(stages, discount=0.95), build)


@pytest.mark.parametrize(
    ("model", "risk", "teams"),
    [
        (random_model(0, badly_scaled=True, sense="max"), msp.CVaR(0.3, 0.6), 2),
        (random_model(2, recourse=False), None, 2),
        (random_model(3, recourse=False), msp.WorstCase(), 2),
        (shop(7), msp.CVaR(0.2, 0.5), 3),
        (shop(6, chain=True), None, 4),
    ],
)
def test_the_bound_reaches_the_extensive_form_and_never_passes_it(model, risk, teams):
    optimum, sign = msp.solve(model, "extensive", risk=risk).objective, model.problem.sign
    backend = msp.Backend("highs", verify=0.05)
    result = msp.solve(model, in_teams(teams), backend=backend, risk=risk, iterations=40, workers=4)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert sign * (result.objective - optimum) <= 1e-9 * abs(optimum)
    assert 0.02 < result.verify.checked / result.lp_solves["highs"] < 0.1  # the teams' checks and lanes are counted


@pytest.mark.parametrize("has_recourse", [True, False])
def test_teams_close_the_gap_of_binary_states(has_recourse):
    def build(stage, t):
        on = stage.state("on", shape=2, initial=0, lower=0, upper=1, integer=True)
        started, made = stage.variable("started", shape=2, lower=0), stage.variable("made", shape=2, lower=0)
        short = stage.variable("short", lower=0, upper=99 * has_recourse)
        stage.constraint([made <= [7, 4] * on.outgoing, made >= [3, 1] * on.outgoing])
        stage.constraint(started >= on.outgoing - on.incoming)
        stage.constraint(started.sum() <= 1.5)  # so only the relaxation can start from nothing and meet a peak
        stage.constraint(made.sum() + short >= stage.random("demand", msp.Discrete([2, 8 if t % 2 else 5])))
        stage.cost(started @ [9, 5] + made @ [2, 3 + t % 3] + on.outgoing @ [4, 1] + 20 * short)

    model = msp.Model(msp.LinearGraph(6), build)
    optimum = msp.solve(model, "extensive").objective
    result = msp.solve(model, in_teams(3), backend="highs", iterations=20, workers=3)
    assert result.lower_bound == pytest.approx(optimum, rel=1e-6)


def test_stages_of_alternating_shapes_get_teams():
    def build(stage, t):
        stock, bought = stage.state("stock", initial=0, lower=0, upper=6), stage.variable("bought", lower=0)
        stage.constraint(stock.outgoing == stock.incoming + bought - stage.random("use", msp.Discrete([1, 2, 3])))
        stage.cost((1 + t % 3) * bought)
        if t % 4 == 2:
            extra = stage.variable("extra", lower=0)
            stage.constraint(extra >= bought - 1)
            stage.cost(extra)

    levels, values = np.arange(7), np.zeros(7)
    for t in reversed(range(14)):  # a dynamic program, whose optimum lies on whole levels
        bought = levels - levels[:, None, None] + np.array([1, 2, 3])[:, None]
        costs = (1 + t % 3) * bought + (t % 4 == 2) * np.maximum(bought - 1, 0) + values
        values = np.where(bought >= 0, costs, np.inf).min(axis=2).mean(axis=1)
    result = msp.solve(msp.Model(msp.LinearGraph(14), build), msp.SDDP(), backend="highs", iterations=40, workers=2)
    assert result.schedule.teams == 2
    assert result.lower_bound == pytest.approx(values[0], rel=1e-6)


def test_the_first_iteration_of_many_teams_learns_of_the_last_stage():
    def build(stage, t):
        stock, bought = stage.state("stock", initial=0, lower=0, upper=50), stage.variable("bought", lower=0)
        short = stage.variable("short", lower=0)
        need = (t == 23) * stage.random("need", msp.Discrete([4, 8]))
        stage.constraint(stock.outgoing == stock.incoming + bought + short - need)
        stage.constraint(bought <= (t == 0) * 50)
        stage.cost(bought + 10 * short)

    result = msp.solve(msp.Model(msp.LinearGraph(24), build), in_teams(8), backend="highs", iterations=1, workers=8)
    assert 5.99 < result.lower_bound <= 8  # one pass shows the mean need of 6, and the optimum is 8


def test_paths_that_pass_from_team_to_team_cost_what_the_policy_does():
    model = shop(7, seed=1)
    result = msp.solve(model, in_teams(3, first_paths=40, most_paths=40), backend="highs", iterations=30, workers=3)
    recent = result.history[-1].estimate
    assert recent.paths > 200
    assert abs(recent.mean - msp.solve(model, "extensive").objective) < 2 * recent.half_width


@pytest.mark.parametrize(
    ("method", "backend"),
    [
        (in_teams(2), "highs"),
        (scheduled(device="apart", on_device=True, teams=1, most_paths=2, **LARGE_TREE)(), "simplex"),
    ],
    ids=["teams", "on the device"],
)
def test_one_pass_carries_a_feasibility_cut_back_to_the_first_stage(method, backend):
    def build(stage, t):
        stock, bought = stage.state("stock", initial=0, lower=0, upper=30), stage.variable("bought", lower=0, upper=3)
        stage.constraint(stock.outgoing == stock.incoming + bought - stage.random("use", msp.Discrete([1, 2])))
        stage.constraint(stock.outgoing >= (8 if t == 7 else 0))  # which takes one more unit in every stage
        stage.cost((10 - t) * bought)

    model = msp.Model(msp.LinearGraph(8), build)
    result = msp.solve(model, method, backend=backend, iterations=3, workers=2)
    assert result.history[-1].objective == pytest.approx(msp.solve(model, "extensive").objective)
    assert np.isfinite(result.policy.simulate(20).totals).all()


@pytest.mark.parametrize("backend", ["simplex", "highs"])
def test_the_cores_change_no_bit(backend):
    def trained(cores):
        result = msp.solve(examples.load("hydrothermal"), in_teams(2, cores), backend=backend, iterations=8, workers=4)
        return [step.objective for step in result.history], result.lp_solves

    assert trained(1) == trained(4)


def test_the_cores_change_no_bit_of_an_integer_run():
    def trained(cores):
        return msp.solve(examples.load("commitment"), scheduled(cores=cores)(), iterations=3, workers=3).objective

    assert trained(1) == trained(3)


def test_the_teams_follow_the_workers_and_the_stages_but_not_the_backend():
    def schedule(workers, backend):
        return msp.solve(shop(25), backend=backend, iterations=1, workers=workers).to_json()["schedule"]

    one = schedule(1, "highs")
    assert [schedule(workers, "highs")["teams"] for workers in (1, 2, 16)] == [1, 2, 4]
    assert schedule(1, "auto") | {"backends": None} == one | {"backends": None}


def test_a_policy_stays_as_it_was_while_training_goes_on():
    policies, state = [], {"level": 3.0}

    class Keeping(msp.SDDP):
        def start(self, task):
            policies.append(super().start(task))
            return policies[0]

    def keep(_):
        policy = policies[0].policy()
        policies.append((policy, policy.cost_to_go(0, state).value))

    def build(stage, t):
        level, bought = stage.state("level", initial=3, lower=0, upper=12), stage.variable("bought", lower=0)
        stage.constraint(level.outgoing == level.incoming + bought - stage.random("use", msp.Discrete([1, 4, 6])))
        stage.cost((2 + t % 3) * bought + 0.3 * level.outgoing)

    msp.solve(msp.Model(msp.LinearGraph(14), build), Keeping(paths=1), backend="highs", iterations=6, progress=keep)
    values = [value for _, value in policies[1:]]
    assert values[0] < values[-1]
    assert [policy.cost_to_go(0, state).value for policy, _ in policies[1:]] == values


@pytest.mark.parametrize("workers", [0, 1.5, "2"])
def test_a_wrong_number_of_workers_is_refused(workers):
    with pytest.raises(msp.InputError, match="workers must be a whole number of at least 1"):
        msp.solve(examples.load("newsvendor"), workers=workers)


def test_the_borders_follow_the_milps():
    def build(stage, t):
        on = stage.state("on", initial=0, lower=0, upper=1, integer=t >= 5)
        made, short = stage.variable("made", lower=0), stage.variable("short", lower=0)
        started, demand = stage.variable("started", lower=0), stage.random("demand", msp.Discrete([1 + t % 3, 6]))
        stage.constraint([made <= 7 * on.outgoing, made >= 3 * on.outgoing, started >= on.outgoing - on.incoming])
        stage.constraint(made + short >= demand)
        stage.cost(9 * started + made + 3 * on.outgoing + 4 * short)

    class Watched(scheduled(teams=2, **LARGE_TREE)):
        def start(self, task):
            trainers.append(super().start(task))
            firsts.append(trainers[-1]._driver._borders.stretches[0].stop)
            return trainers[-1]

    model, trainers, firsts = msp.Model(msp.LinearGraph(9), build), [], []
    methods = Watched(), in_teams(2, cores=1)
    result, alone = (msp.solve(model, method, backend="highs", iterations=30, workers=2) for method in methods)
    assert trainers[0]._driver._borders.stretches[0].stop > firsts[0]
    assert result.objective == alone.objective
    assert 0.98 < result.objective / msp.solve(model, "extensive").objective <= 1 + 1e-9
