import itertools
import time

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxmsp as msp
from jaxmsp.runtime.placement import Placement
from jaxmsp.stages.proximal import solver as proximal_module
from jaxmsp.stages.proximal.solver import Proximal, cut_rows
from jaxmsp.stages.proximal.term import ProximalTerm
from jaxmsp.stages.stages import Stages, open_context

INTERCEPTS, SLOPES = np.array([100.0, 60.0, -5.0]), np.array([[-9.0], [-3.0], [0.0]])
SIZE, MONEY = 8.0, 16.0


def rows(count=3, constant=0.0, feasibility=()):
    return cut_rows(np.column_stack([INTERCEPTS + constant, SLOPES])[:count], np.reshape(feasibility, (-1, 2)))


def build(stage, t):
    stock = stage.state("stock", initial=0, lower=0, upper=30)
    bought = stage.variable("bought", lower=0, upper=20)
    used = stage.random("used", msp.Discrete([1, 4]))
    stage.constraint(stock.outgoing == stock.incoming + bought - used)
    stage.cost(2 * bought + 0.5 * stock.incoming)


def solve(backend, states, cuts, centres, weights, lock_step=False, deadline=np.inf):
    context = open_context(msp.Backend(backend))
    context.placement = Placement(context.placement.devices, lock_step)
    stages = Stages(msp.Model(msp.LinearGraph(2), build).problem, context)
    proximal, values = Proximal(stages.solver(0)), stages.values(0, np.full((len(states), 1), 4.0))
    terms = [ProximalTerm(np.array([c]), np.array([SIZE]), MONEY, weight) for c, weight in zip(centres, weights)]
    with context.deadline.until(deadline), context.deadline.postponed():
        step = proximal.solve(np.array(states)[:, None], values, cuts, terms)
    return step, context.counts


@pytest.mark.parametrize(("backend", "lock_step"), [("auto", False), ("auto", True), ("highs", False)])
@pytest.mark.parametrize("constant", [0, 1e9])
def test_steps_match_a_scalar_search(backend, lock_step, constant):
    states, centres, weights, counts = [5.0, 0.0, 9.0], [2.0, 15.0, 6.0], [1.0, 30.0, 0.01], [3, 2, 3]
    cuts = [rows(count, constant) for count in counts]
    step, solves = solve(backend, states, cuts, centres, weights, lock_step)

    assert solves["highs" if backend == "highs" else "ipm"] == 3
    assert solves["fallback"] == 0
    for lane, (state, centre, count) in enumerate(zip(states, centres, counts)):
        curvature = weights[lane] * MONEY / SIZE**2

        def value(x, state=state, count=count):
            return 2 * (x + 4 - state) + 0.5 * state + (INTERCEPTS + SLOPES[:, 0] * x)[:count].max()

        best = minimize_scalar(
            lambda x, c=centre, k=curvature, f=value: f(x) + k / 2 * (x - c) ** 2,
            bounds=(max(state - 4, 0), state + 16),
            options={"xatol": 1e-9},
        ).x
        assert step.outgoing[lane, 0] == pytest.approx(best, abs=1e-4)
        assert step.value[lane] - constant == pytest.approx(value(best), abs=1e-4)
        assert step.multipliers[lane].sum() == pytest.approx(1, abs=1e-5)
        pull = step.multipliers[lane] @ SLOPES[:count, 0] + curvature * (best - centre)
        assert step.slope[lane, 0] == pytest.approx(0.5 + pull, abs=1e-3)


def test_a_feasibility_cut_holds():
    at_most_3 = [-3.0, 1.0]
    step, _ = solve("auto", [5.0], [rows(feasibility=at_most_3)], [10.0], [1.0])
    assert step.outgoing[0, 0] == pytest.approx(3)


def test_an_infeasible_lane_gives_a_feasibility_cut():
    step, solves = solve("auto", [40.0, 5.0], [rows()] * 2, [2.0, 2.0], [1.0, 1.0])
    assert step.feasible.tolist() == [False, True]
    assert 40 - step.violation[0] / step.slope[0, 0] == pytest.approx(34)
    assert solves["fallback"] == 1


@pytest.mark.parametrize("spoil", [lambda point: 0 * point, lambda point: point + np.array([1, 0, 0])])
def test_a_kernel_that_claims_a_poor_or_infeasible_point_is_not_believed(monkeypatch, spoil):
    right, _ = solve("auto", [5.0], [rows()], [2.0], [1.0])
    kernel = proximal_module.jaxmsp_proximal

    def lying(*arguments):
        point, *rest = kernel(*arguments)
        return spoil(point), *rest

    monkeypatch.setattr(proximal_module, "jaxmsp_proximal", lying)
    step, solves = solve("auto", [5.0], [rows()], [2.0], [1.0])
    assert solves["fallback"] == 1
    assert (step.outgoing[0, 0], step.cost[0]) == pytest.approx((right.outgoing[0, 0], right.cost[0]), abs=1e-4)


def test_the_last_resort_solves_the_same_problem(monkeypatch):
    arguments = "highs", [5.0, 0.0], [rows(constant=1e9)] * 2, [2.0, 15.0], [1.0, 30.0]
    right, _ = solve(*arguments)
    monkeypatch.setattr(Proximal, "_by_highs", lambda *_: None)
    step, solves = solve(*arguments)
    assert solves["fallback"] == 2
    assert step.outgoing == pytest.approx(right.outgoing, abs=1e-4)
    assert np.array(step.multipliers) == pytest.approx(np.array(right.multipliers), abs=1e-4)


def test_a_step_that_outlasts_the_deadline_is_taken_without_its_term(monkeypatch):
    """The LP alone buys until the cuts fall by less than the price, at a stock of 65 / 3, which it cannot reach."""
    arguments = "highs", [5.0], [rows()], [2.0], [30.0]
    assert solve(*arguments, deadline=0.0)[0].outgoing[0, 0] < 4
    monkeypatch.setattr(time, "perf_counter", itertools.count(0.0, 5.0).__next__)
    assert solve(*arguments)[0].outgoing[0, 0] < 4
    assert solve(*arguments, deadline=0.0)[0].outgoing[0, 0] == pytest.approx(21)


def test_the_kernel_settles_steps_among_many_nearly_parallel_cuts(instances, monkeypatch):
    """On ssn, 90 cuts meet at each step from about the 150th iteration."""
    monkeypatch.setattr(Proximal, "_by_highs", lambda *_: pytest.fail("The kernel's answer had no certificate."))
    result = msp.solve(msp.read(instances / "smps" / "ssn"), "sd", iterations=250)
    assert result.lp_solves["ipm"] == 251
