"""Plain models whose data differ widely in size, each with an optimum that can be worked out by hand."""

import numpy as np
import pytest

import jaxmsp as msp


def assert_proven(result, optimum):
    assert result.status == "optimal"
    assert result.lower_bound <= optimum * (1 + 1e-7) and result.upper_bound >= optimum * (1 - 1e-7)
    assert all(step.objective is None or step.objective <= optimum * (1 + 1e-7) for step in result.history)


@pytest.mark.parametrize("method", ["auto", "bounds"])
@pytest.mark.parametrize("room", [1e12, 1e14, 1e15, 1e20, 1e30])
def test_a_steep_fine_and_endless_room_make_the_largest_order_best(method, room):
    def build(stage, t):
        beds = stage.state("beds", initial=0, lower=0, upper=room)
        if t == 0:
            return stage.cost(2 * beds.outgoing)
        turned_away = stage.variable("turned_away", lower=0)
        stage.constraint(turned_away >= stage.random("patients", msp.Discrete([17, 41, 73])) - beds.incoming)
        stage.cost(1e6 * turned_away)

    assert_proven(msp.solve(msp.Model(msp.LinearGraph(2), build), method, backend="highs"), 146)


def test_tiers_of_penalties_do_not_hide_a_saving_of_cents():
    tiers = np.array([2, 1e3, 5e5, *[4e8] * 6])

    def build(stage, t):
        tank = stage.state("tank", initial=0, lower=0)
        bought, missed = stage.variable("bought", lower=0), stage.variable("missed", lower=0, shape=len(tiers))
        stage.constraint(tank.outgoing == tank.incoming + bought + missed.sum() - 10)
        stage.cost([0.01, 0.04, 0.02][t] * bought + tiers @ missed)

    assert_proven(msp.solve(msp.Model(msp.LinearGraph(3), build)), 0.3)


def test_a_trickle_is_paid_for_beside_rivers():
    rivers = np.array([2e9, 2e9, 1e9, 3e6, 4e3])

    def build(stage, _):
        lake = stage.state("lake", initial=3e10, lower=0, upper=5e10)
        canals, well = stage.variable("canals", lower=0, shape=len(rivers)), stage.variable("well", lower=0)
        stage.constraint(lake.incoming - lake.outgoing == canals.sum() + well)
        stage.constraint(canals >= rivers)
        stage.constraint(well >= stage.random("village", msp.Discrete([0.5, 2.5])))
        stage.cost(400 * well)

    assert_proven(msp.solve(msp.Model(msp.LinearGraph(4), build)), 4 * 400 * 1.5)


@pytest.mark.parametrize("seed", range(4))
def test_a_least_flow_of_litres_from_a_lake_of_cubic_kilometres(seed):
    """The lake must end as full as it began, so each stage burns gas for what the rain leaves of its demand."""
    rng = np.random.default_rng(seed)
    start, rain = rng.uniform(4e9, 8e9), rng.uniform(1e9, 3e9, 3)

    def build(stage, t):
        lake = stage.state("lake", initial=start, lower=0, upper=2e10)
        turbined, gas, ladder = (stage.variable(name, lower=0) for name in ("turbined", "gas", "ladder"))
        stage.constraint(lake.outgoing == lake.incoming + stage.random("rain", msp.Discrete(rain)) - turbined - ladder)
        stage.constraint(1e-8 * turbined + gas >= 100)
        stage.constraint(ladder >= 0.05)
        if t == 2:
            stage.constraint(lake.outgoing >= start)
        stage.cost(7 * gas)

    assert_proven(msp.solve(msp.Model(msp.LinearGraph(3), build)), 3 * 7 * (100 - 1e-8 * rain.mean()))


@pytest.mark.parametrize("backend", ["highs", "simplex"])
def test_a_penalty_that_is_paid_beside_one_that_only_breaks_ties(backend):
    inflows = np.random.default_rng(4).uniform(1, 14, (4, 2, 2))

    def build(stage, t):
        pond = stage.state("pond", shape=2, initial=[14, 6], lower=[8, 2], upper=[40, 12])
        used, spilled = stage.variable("used", shape=2, lower=0, upper=15), stage.variable("spilled", shape=2, lower=0)
        blackout, coal = stage.variable("blackout", lower=0), stage.variable("coal", lower=0, upper=6)
        leaving, inflow = used + spilled, stage.random("inflow", msp.Discrete(inflows[t]))
        stage.constraint(pond.outgoing[0] == 0.9995 * pond.incoming[0] + inflow[0] - leaving[0])
        stage.constraint(pond.outgoing[1] == 0.9998 * pond.incoming[1] + inflow[1] + leaving[0] - leaving[1])
        stage.constraint(0.7 * used[0] + 0.6 * used[1] + coal + blackout == 24)
        stage.cost(1e7 * blackout + 35 * coal + 1e-4 * spilled.sum())

    model = msp.Model(msp.LinearGraph(4), build)
    optimum = msp.solve(model, "extensive").objective
    assert optimum > 1e6
    assert_proven(msp.solve(model, backend=backend), optimum)


def test_a_marker_for_missing_data_makes_the_model_infeasible():
    def build(stage, t):
        silo = stage.state("silo", initial=30, lower=0, upper=30)
        eaten = stage.random("eaten", msp.Discrete([2, 9.9e24 if t == 2 else 4]))
        stage.constraint(silo.outgoing == silo.incoming - eaten)
        stage.cost(silo.outgoing)

    with pytest.raises(msp.NoOptimumError) as error:
        msp.solve(msp.Model(msp.LinearGraph(4), build))
    assert error.value.status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "bounds"])
@pytest.mark.parametrize("penalty", [1e14, 1e20])
def test_ordinary_costs_are_not_taken_for_rounding_where_huge_ones_are_the_majority(method, penalty):
    def build(stage, t):
        tank = stage.state("tank", initial=0, lower=0, upper=50 if method == "bounds" else None)
        bought, missed = stage.variable("bought", lower=0), stage.variable("missed", lower=0, shape=5)
        stage.constraint(tank.outgoing == tank.incoming + bought + missed.sum() - 10)
        stage.cost([0.01, 0.04, 0.02][t] * bought + penalty * missed.sum())

    assert_proven(msp.solve(msp.Model(msp.LinearGraph(3), build), method, backend="highs", iterations=30), 0.3)


@pytest.mark.parametrize("method", ["auto", "bounds"])
@pytest.mark.parametrize(("need", "no_limit"), [(0.001, 1e12), (1, 5e14)])
@pytest.mark.parametrize("written_as", ["range", "bounds", "rows", "state"])
def test_a_small_need_is_met_though_its_other_side_stands_for_no_limit(written_as, need, no_limit, method):
    def build(stage, t):
        owed = stage.state("owed", initial=need, lower=need, upper=need)
        supply = stage.variable("supply", lower=0)
        if written_as == "range":
            stage.constraint(supply.between(need, no_limit))
        elif written_as == "bounds":
            stage.constraint(supply >= stage.variable("use", lower=need, upper=no_limit))
        elif written_as == "rows":
            use = stage.variable("use", lower=need)
            stage.constraint([supply >= use, supply <= no_limit, use <= no_limit])
        else:
            stage.constraint((supply - owed.incoming).between(0, no_limit))
        stage.cost(3 * supply / need + stage.variable("fee", lower=2))

    assert_proven(msp.solve(msp.Model(msp.LinearGraph(2), build), method, backend="highs"), 10)


def test_a_milp_that_highs_cannot_solve_gives_no_bound_above_the_optimum():
    def build(stage, t):
        stage.state("idle", initial=0, lower=0, upper=0)
        sold, made = stage.variable("sold", lower=0, upper=1e12), stage.variable("made", lower=-1e12, upper=0.001)
        stage.constraint([sold <= made, sold <= 1e12])
        stage.cost(6 - 3000 * sold + stage.variable("fee", lower=2, upper=9, integer=True))

    result = msp.solve(msp.Model(msp.LinearGraph(2), build), "extensive")
    assert result.lower_bound is None or result.lower_bound <= 10 + 1e-6
