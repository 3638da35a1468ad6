"""Leftovers are sold and orders have no limit, so no constant lies below the cost-to-go."""

from dataclasses import replace

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.methods.extensive.form import extensive_optimum
from jaxmsp.passes.floors import affine_floors
from jaxmsp.runtime.deadline import DeadlinePassed
from jaxmsp.stages.lower_bounds import interval_lower_bounds, solved_lower_bounds
from jaxmsp.stages.stages import Stages, open_context

LAST = 3


def depot(seed, is_lattice=False, salvage=1.0):
    """Prices are random or follow the node. Leftovers fetch `salvage` times the lowest price on average."""
    rng = np.random.default_rng(seed)
    goods, money = 10.0 ** rng.integers(-3, 6, 2)
    demands, rebates = rng.uniform(0, 50, (LAST + 1, 2)) * goods, rng.uniform(0, 5, 2)

    def build(stage, label):
        t, regime = label if is_lattice else (label, 0)
        stock, owed = stage.state("stock", initial=7 * goods, lower=0), stage.state("owed", initial=0, lower=0)
        order = stage.state("order", initial=0, lower=0, upper=0 if t == LAST else None)
        sent, demand = stage.variable("sent", lower=0), stage.random("demand", msp.Discrete(demands[t]))
        stage.constraint(stock.outgoing == stock.incoming + order.incoming - sent)
        stage.constraint(owed.outgoing == owed.incoming + demand - sent)
        price = stage.random("price", msp.Discrete([20 - rebates[regime], 20 + rebates[regime]]))
        if t == LAST:
            stage.cost(money * (40 * owed.outgoing - salvage * price * stock.outgoing + 3 * goods))
        else:
            stage.cost(money * ((price + rebates[regime]) * order.outgoing + 9 * owed.outgoing))

    moves = [[1.0], *(rng.dirichlet([2, 2], 1 if t == 0 else 2) for t in range(LAST))]
    return msp.Model(msp.MarkovGraph(moves) if is_lattice else msp.LinearGraph(LAST + 1), build)


def stages_of(problem):
    return Stages(problem, open_context(msp.Backend("highs")))


def floors_of(stages):
    return affine_floors(stages, [msp.Expectation()] * len(stages.problem.nodes))


@pytest.mark.parametrize("is_lattice", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_floors_lie_below_the_cost_to_go_at_any_state(seed, is_lattice):
    problem, rng = depot(seed, is_lattice).problem, np.random.default_rng(seed)
    floors = floors_of(stages_of(problem))
    assert set(floors) == set(np.flatnonzero(interval_lower_bounds(problem) == -np.inf))
    for number, floor in floors.items():
        state = rng.uniform(0, 1, 3) * problem.initial[0] * 10.0 ** rng.integers(0, 4, 3)
        value = extensive_optimum(replace(problem, first=problem.nodes[number].successors, initial=state))
        assert floor[0] + floor[1:] @ state <= value + 1e-9 * abs(value)


@pytest.mark.parametrize("options", [{}, {"risk": msp.CVaR(0.5)}, {"method": msp.SDDP(cuts="multi")}], ids=str)
def test_a_run_has_a_bound_at_once_and_reaches_the_optimum(options):
    model = depot(1, is_lattice=not options, salvage=0.7 if "risk" in options else 0.99)
    optimum = msp.solve(model, "extensive", risk=options.get("risk", msp.Expectation())).objective
    assert msp.solve(model, iterations=2, backend="highs", **options).lower_bound <= optimum + 1e-7 * abs(optimum)
    assert msp.solve(model, gap=1e-6, backend="highs", **options).objective == pytest.approx(optimum, rel=1e-5)


def test_an_unbounded_model_gets_no_floor():
    assert floors_of(stages_of(depot(0, salvage=1.5).problem)) == {}


def test_deriving_bounds_ends_at_the_deadline():
    stages = stages_of(depot(0).problem)
    with stages.context.deadline.until(0.0):
        with pytest.raises(DeadlinePassed):
            floors_of(stages)
        with pytest.raises(DeadlinePassed):
            solved_lower_bounds(stages.problem, 0.0, stages.context.deadline.check)
