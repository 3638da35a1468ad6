from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.methods.extensive.form import extensive_optimum
from jaxmsp.runtime.compiler import COMPILER
from random_models import LAKE_OPTIMUM, lake, random_model

RISKS = {"mean": (None, None), "cvar": (msp.CVaR(0.3, 0.6), (0.6, 0.3)), "worst": (msp.WorstCase(), (1, 0))}
GRAPHS = ["chain", "markov", "tree"]


def assert_brackets(result, exact):
    """At every iteration, for a minimum."""
    slack = 1e-7 * (1 + abs(exact))
    for progress in result.history:
        assert progress.objective is None or progress.objective <= exact + slack
        assert progress.policy_bound is None or progress.policy_bound >= exact - slack
    assert result.status == "optimal"
    assert (result.lower_bound, result.upper_bound) == pytest.approx((exact, exact), rel=2e-6, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("recourse", [True, False])
@pytest.mark.parametrize("graph", GRAPHS)
def test_sddp_finds_the_extensive_optimum(graph, recourse, seed):
    model = random_model(seed, graph=graph, recourse=recourse, degenerate=seed == 4, badly_scaled=seed == 5)
    assert_brackets(msp.solve(model, gap=1e-6), extensive_optimum(model.problem))


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("method", ["sddp", "doasa", "cupps", "and", "resa", "bounds", msp.SDDP(cuts="multi")], ids=str)
def test_every_method_brackets_the_optimum_under_every_risk(method, graph, risk):
    seed = list(RISKS).index(risk) + 3 * GRAPHS.index(graph)
    randomness = ("rhs",) if seed % 2 else ("rhs", "cost", "bounds", "matrix")
    model, (measure, pair) = random_model(seed, graph=graph, recourse=seed % 3 > 0, randomness=randomness), RISKS[risk]
    result = msp.solve(model, method, gap=1e-6, risk=measure, backend="highs", iterations=1500)
    assert_brackets(result, extensive_optimum(model.problem, pair))


def test_a_maximum_swaps_the_bounds():
    model = random_model(2, sense="max")
    result, exact = msp.solve(model, iterations=1, backend="highs"), extensive_optimum(model.problem)
    assert result.lower_bound < exact < result.upper_bound == result.objective


def test_stored_duals_stand_in_for_the_outcomes_that_are_not_solved():
    result = msp.solve(lake(), "cupps", backend="highs", gap=1e-7)
    assert result.lp_solves["pool"] > 0
    assert result.objective == pytest.approx(LAKE_OPTIMUM)


def test_sampled_outcomes_converge_when_costs_are_random():
    model = random_model(1, randomness=("cost", "matrix"))
    result = msp.solve(model, msp.DOASA(outcomes=1), backend="highs", gap=1e-6, iterations=300)
    assert result.lp_solves["pool"] > 0
    assert_brackets(result, extensive_optimum(model.problem))


def test_a_fixed_scenario_can_stall_short_of_the_optimum_and_that_is_not_convergence():
    results = [msp.solve(lake(), msp.DOASA(scenarios=1, outcomes=3), seed=s, backend="highs") for s in range(4)]
    worst = min(results, key=lambda result: result.objective)
    assert worst.objective < 0.99 * LAKE_OPTIMUM
    assert worst.status == "stopped"
    assert "fixed scenarios" in worst.reason


def test_a_trust_region_saves_iterations_where_states_are_many():
    def build(stage, t):
        rng = np.random.default_rng(0)
        stock = stage.state("stock", shape=12, initial=0, lower=0, upper=1000)
        if t == 0:
            stage.cost(rng.uniform(1, 2, 12) @ stock.outgoing)
        else:
            demand = stage.random("demand", msp.Discrete(rng.uniform(5, 15, (20, 12))), shape=12)
            short = stage.variable("short", shape=12, lower=0)
            stage.constraint((np.eye(12) + 0.3 * np.eye(12, k=1)) @ stock.incoming + short >= demand)
            stage.cost(4 * short.sum())

    model = msp.Model(msp.LinearGraph(2), build)
    exact = extensive_optimum(model.problem)
    plain, held = (
        msp.solve(model, msp.SDDP(cuts="single", regularise=r), gap=1e-3, backend="highs") for r in (False, True)
    )
    assert held.iterations < 0.7 * plain.iterations
    assert held.lower_bound <= exact <= held.upper_bound <= 1.001 * exact
    assert held.policy.decide(0)["stock"] == pytest.approx([held.first_stage[f"stock[{i}]"] for i in range(12)])


def test_a_tree_of_a_thousand_nodes_takes_a_batch_for_each_depth(monkeypatch):
    def build(stage, label):
        stock = stage.state("stock", initial=0, lower=0, upper=5)
        buy = stage.variable("buy", lower=0)
        stage.constraint(stock.outgoing == stock.incoming + buy - 1 - label % 2)
        stage.cost((1 + label % 3) * buy)

    edges = {n: {2 * n: 0.5, 2 * n + 1: 0.5} if n < 512 else {} for n in range(1, 1024)}
    model, programs = msp.Model(msp.Graph(edges, first=1), build), len(COMPILER.programs)
    result = msp.solve(model, gap=1e-7)
    assert result.objective == pytest.approx(extensive_optimum(model.problem))
    assert len(result.policy._stages.solvers) == 10
    assert len(COMPILER.programs) - programs <= 2


def test_a_seed_repeats_a_run_and_the_bound_never_falls():
    from jaxmsp.examples import load

    first, again, other = (msp.solve(load("hydrothermal"), iterations=15, seed=seed) for seed in (3, 3, 4))
    assert first.objective == again.objective != other.objective
    assert all(a.objective <= b.objective for a, b in pairwise(first.history))
    assert first.fallbacks == 0


def test_a_small_tree_is_followed_as_soon_as_sampling_finds_nothing():
    demands, chances, risk = np.array([4, 6, 8, 40]), np.array([0.3, 0.4, 0.29, 0.01]), msp.CVaR(0.1, 0.5)

    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0)
        ordered, short = stage.variable("ordered", lower=0, upper=10), stage.variable("short", lower=0)
        demand = stage.random("demand", msp.Discrete(demands, chances))
        stage.constraint(stock.outgoing == stock.incoming + ordered + short - demand)
        stage.cost(2 * ordered + 0.3 * stock.outgoing + 50 * short)

    stocks, values = np.arange(150), np.zeros(150)
    needs = stocks - stocks[:, None, None] + demands[:, None]  # (stock, demand, stock that is left)
    costs = np.where(needs < 0, np.inf, np.maximum(2 * needs, 50 * needs - 480) + 0.3 * stocks)
    for _ in range(8):
        values = np.array([risk(least, chances) @ least for least in (costs + values).min(axis=2)])
    result = msp.solve(msp.Model(msp.LinearGraph(8), build), risk=risk, backend="highs")
    assert (result.status, result.objective) == ("optimal", pytest.approx(values[0], rel=1e-4))
    assert sum(result.lp_solves.values()) < 4**8 / 4


def test_the_default_rule_does_not_stop_early_on_real_data(instances):
    """Half a year of Brazil, with all its outcomes. A long run that solves every one of them passes 1.66e6."""
    year = msp.read(instances / "sof/brazil-12.sof.json.gz").problem
    nodes = (*year.nodes[:5], replace(year.nodes[5], successors={}))
    result = msp.solve(msp.Model.of(replace(year, nodes=nodes, validation=(), as_listed=None)))
    assert result.status == "converged"
    assert result.lanes_bounded > 0
    assert 0.997 * 1.66e6 <= result.lower_bound <= result.estimate.mean + 2 * result.estimate.half_width
    assert result.fallbacks <= 1e-4 * sum(result.lp_solves.values())


def test_ten_times_the_stages_need_no_more_compilations(instances):
    msp.solve(msp.read(instances / "sof/brazil-12.sof.json.gz"), iterations=3)
    assert msp.solve(msp.read(instances / "sof/brazil-120.sof.json.gz"), iterations=3).seconds["compile"] == 0


@pytest.mark.filterwarnings("ignore::jaxmsp.JaxmspWarning")
@pytest.mark.parametrize(("name", "optimum"), [("cargo-4node-16", 423.0125), ("fxm-3-6", 18615.42901)])
def test_public_models_with_many_states(instances, name, optimum):
    """In the first, a step of the trust region finds no new cut. The second needs dozens of feasibility cuts."""
    result = msp.solve(msp.read(instances / "smps" / name), gap=1e-6, iterations=60)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))
