import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.lp.exact import solve_lp
from jaxmsp.methods.extensive.form import extensive_optimum, solve_extensive
from jaxmsp.model.extensive import extensive_form
from jaxmsp.runtime import hosts
from random_models import LAKE_OPTIMUM, lake, random_model

RISKS = [None, (0.5, 0.25), (1, 0.4)]


def lake_in_units(water, money, gas_limit=None, penalty=0):
    def build(stage, t):
        level = stage.state("level", initial=70 * water, lower=0, upper=120 * water)
        release, spill = stage.variable("release", lower=0), stage.variable("spill", lower=0)
        gas, unmet = stage.variable("gas", lower=0, upper=gas_limit), stage.variable("unmet", lower=0)
        rain = stage.random("rain", msp.Discrete([10 * water, 45 * water, 90 * water]))
        stage.constraint(level.outgoing == level.incoming + rain - release - spill)
        stage.constraint(release + gas + unmet == 80 * water)
        stage.cost(money * ([20, 35, 30, 60][t] * gas + (100 + penalty) * unmet))

    return msp.Model(msp.LinearGraph(4), build).problem


def one_stage(build, sense="min"):
    return msp.Model(msp.LinearGraph(1), lambda stage, _: build(stage), sense).problem


@pytest.mark.parametrize(("risk", "optimum"), list(zip(RISKS, [LAKE_OPTIMUM, 4031.25, 5169.444444])))
@pytest.mark.parametrize(("water", "money"), [(1, 1), (1e-10, 1), (1, 1e-12), (1e9, 1e9), (1e8, 1e-11)])
def test_units_do_not_matter(water, money, risk, optimum):
    assert extensive_optimum(lake_in_units(water, money), risk) / (water * money) == pytest.approx(optimum, rel=1e-9)


@pytest.mark.parametrize("risk", RISKS)
def test_an_unused_steep_penalty_and_a_huge_bound_change_nothing(risk):
    steep = lake_in_units(1, 1, gas_limit=1e15, penalty=1e9)
    assert extensive_optimum(steep, risk) == pytest.approx(extensive_optimum(lake().problem, risk), rel=1e-9)


def test_a_rare_outcome_with_a_large_cost_counts():
    def build(stage):
        need = stage.random("need", msp.Discrete([0, 1], [1 - 1e-12, 1e-12]))
        stage.cost(1e12 * stage.variable("x", lower=need, upper=2) + stage.variable("y", lower=1, upper=2))

    assert extensive_optimum(one_stage(build)) == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize("graph", ["chain", "markov", "tree"])
@pytest.mark.parametrize("seed", range(4))
def test_scaling_and_sense_leave_random_models_unchanged(graph, seed):
    options = {"graph": graph, "recourse": seed % 2 == 0, "degenerate": seed >= 2}
    plain, mirrored = random_model(seed, **options), random_model(seed, badly_scaled=True, sense="max", **options)
    for risk in RISKS:
        assert extensive_optimum(mirrored.problem, risk) == pytest.approx(-extensive_optimum(plain.problem, risk))
    assert extensive_optimum(plain.problem, (0.7, 1)) == pytest.approx(extensive_optimum(plain.problem))


def test_nested_risk_agrees_with_a_recursion():
    edges = {"a": {"b": 0.5, "c": 0.3}, "b": {"c": 0.9}, "c": {}}
    first, chances = {"a": 0.6, "b": 0.4}, [0.2, 0.8]
    costs = {"a": [1, 4], "b": [9, -2], "c": [0, 7]}
    risks = {"a": (0.5, 0.3), "b": (0.4, 0), "c": (0, 1), "root": (0.8, 0.5)}

    def cost_to_go(successors, weight, tail):
        branches = [
            (cost + cost_to_go(edges[node], *risks[node]), edge * chance)
            for node, edge in successors.items()
            for cost, chance in zip(costs[node], chances)
        ]
        if not branches:
            return 0
        values, masses = np.array(sorted(branches, reverse=True)).T
        shares = masses / masses.sum()
        worst = values @ np.diff(np.minimum(shares.cumsum(), tail), prepend=0) / tail if tail else values[0]
        return masses.sum() * ((1 - weight) * values @ shares + weight * worst)

    def build(stage, node):
        stage.cost(stage.random("cost", msp.Discrete(costs[node], chances)))

    problem = msp.Model(msp.Graph(edges, first), build).problem
    assert extensive_optimum(problem, list(risks.values())) == pytest.approx(cost_to_go(first, *risks["root"]))


def test_the_solution_is_feasible_in_the_users_units():
    form = extensive_form(random_model(0, badly_scaled=True).problem)
    solution = solve_extensive(form)
    activity = form.matrix @ solution.values
    assert np.all((activity >= form.row_lower - 1e-7) & (activity <= form.row_upper + 1e-7))
    assert form.cost @ solution.values + form.constant == pytest.approx(solution.objective)


@pytest.mark.parametrize(("least", "status"), [(0, "unbounded"), (3, "infeasible")])
@pytest.mark.parametrize("risk", RISKS[:2])
def test_infeasible_is_told_from_unbounded(least, status, risk):
    def build(stage):
        x = stage.variable("x", shape=2)
        stage.constraint(x.sum() >= least)
        stage.constraint(x.sum() <= 2)
        stage.cost(x[0])

    with pytest.raises(msp.NoOptimumError, match=status) as caught:
        extensive_optimum(one_stage(build), risk)
    assert caught.value.status == status


def test_a_model_without_variables():
    assert extensive_optimum(one_stage(lambda stage: stage.cost(3), "max")) == 3
    with pytest.raises(msp.NoOptimumError, match="infeasible"):
        extensive_optimum(one_stage(lambda stage: stage.constraint(stage.random("w", msp.Discrete([1, 2])) <= 1)))


def test_a_time_limit_leaves_no_bound():
    result = msp.solve(random_model(0), "extensive", time_limit=0)
    assert (result.status, result.lower_bound, result.upper_bound) == ("time_limit", None, None)


def test_hosts_meet_equally_often_however_long_highs_takes(monkeypatch):
    def meetings(polls):
        topics = []

        def slow(lp, check):
            for _ in range(polls):
                check()
            return solve_lp(lp)

        monkeypatch.setattr("jaxmsp.methods.extensive.form.solve_lp", slow)
        monkeypatch.setattr(hosts, "gather", lambda value, topic="": topics.append(topic) or [value])
        assert msp.solve(random_model(0), "extensive").status == "optimal"
        return topics

    assert meetings(1) == meetings(7)


def test_the_deadline_of_another_host_abandons_the_solve(monkeypatch):
    def gather(value, topic=""):
        return [value, True if topic == "polled deadline" else value]

    monkeypatch.setattr(hosts, "gather", gather)
    assert msp.solve(random_model(0), "extensive", time_limit=1000).status == "time_limit"
