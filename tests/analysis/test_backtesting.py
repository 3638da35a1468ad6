"""The benchmarks of a back-test, against hand-made plans and against what must hold on any model."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxmsp as msp
from jaxmsp.cli import main
from random_models import random_model

PRICES, RAINS = np.array([50, 35, 61, 42.0]), [10, 45, 90]


def lake(graph=None, sign=1):
    def build(stage, t):
        level = stage.state("level", initial=70, lower=0, upper=120)
        gas, rain = stage.variable("gas", lower=0), stage.random("rain", msp.Discrete(RAINS))
        stage.constraint(level.outgoing <= level.incoming + rain + gas - 80)
        stage.cost(sign * PRICES[t] * gas)

    return msp.Model(graph or msp.LinearGraph(4, 0.9), build, sense="min" if sign > 0 else "max")


def plan(level, rains, prices):
    """The cost and the first gas of the lake's deterministic LP, whose columns are the gas and then the levels."""
    eye = np.eye(len(rains))
    matrix, sides = np.hstack([-eye, eye - np.eye(len(rains), k=-1)]), np.array(rains) - 80 + level * eye[0]
    bounds = [(0, None)] * len(rains) + [(0, 120)] * len(rains)
    found = optimize.linprog(np.r_[prices, 0 * prices], matrix, sides, bounds=bounds)
    return found.fun, found.x[0]


@pytest.mark.parametrize("sign", [1, -1])
def test_both_benchmarks_agree_with_plans_made_by_hand(sign):
    rains, prices = np.random.default_rng(0).uniform(10, 90, (5, 4)), PRICES * 0.9 ** np.arange(4)
    policy = msp.solve(lake(sign=sign), backend="highs").policy
    test = msp.backtest(policy, {"rain": pd.DataFrame(rains, range(1990, 1995))})
    for year, path in enumerate(rains, 1990):
        level, total = 70, 0
        for t, rain in enumerate(path):
            gas = plan(level, [rain, *[np.mean(RAINS)] * (3 - t)], prices[t:])[1]
            level, total = min(level + rain + gas - 80, 120), total + prices[t] * gas
        assert sign * test.totals.loc[year].to_numpy()[1:] == pytest.approx([plan(70, path, prices)[0], total])
    assert test.totals["policy"].to_numpy() == pytest.approx(policy.simulate({"rain": rains}).totals)
    paired = stats.ttest_rel(test.totals["policy"], test.totals["rolling forecast"]).confidence_interval()
    mean, half_width = test.differences.loc["rolling forecast"]
    assert (mean - half_width, mean + half_width) == pytest.approx(paired)
    assert len(test.plot().axes) == 2
    assert "rolling forecast" in str(test)
    test.differences["half_width"] = 5012.3
    assert "± 5012 (95%)" in str(test)


@pytest.mark.parametrize(
    ("seed", "graph", "stages", "method"),
    [(0, "chain", None, "sddp"), (1, "markov", None, "sddp"), (2, "cycle", 3, "sddp"), (3, "chain", 2, "multi")],
)
def test_nothing_beats_perfect_foresight(seed, graph, stages, method):
    model, method = (
        random_model(seed, graph=graph, badly_scaled=True),
        msp.SDDP(cuts="multi") if method == "multi" else method,
    )
    policy = msp.solve(model, method, iterations=8, backend="highs").policy
    drawn = policy.simulate(3, stages=stages)
    test = msp.backtest(policy, {"noise": drawn["noise"], "node": drawn.nodes.tolist()}, stages=stages)
    totals = test.totals.to_numpy()
    assert np.isfinite(totals).all()
    assert (totals[:, [0, 2]] >= totals[:, [1]] - 1e-7 * np.abs(totals[:, [1]])).all()


def test_a_path_that_is_cut_short_pays_for_the_state_that_it_leaves():
    policy = msp.solve(lake(), gap=1e-9, backend="highs").policy
    test = msp.backtest(policy, {"rain": [[rain] for rain in RAINS]}, stages=1)
    optimum = msp.solve(lake(), "extensive").objective
    assert test.totals.mean().to_numpy()[:2] == pytest.approx([optimum] * 2)
    assert "ends before the model does" in str(test).replace("\n", " ")


def test_the_command_reads_a_record_and_writes_each_year(capsys):
    dates = pd.date_range("2001-01-01", periods=40, freq="QS")
    pd.Series(np.random.default_rng(0).uniform(20, 90, 40), dates, name="river").to_csv("record.csv")
    Path("model.py").write_text("""
import jaxmsp as msp
process = msp.PeriodicAR.fit("record.csv", order=1)
def build(stage, t):
    level, gas = stage.state("level", initial=70, lower=0, upper=120), stage.variable("gas", lower=0)
    stage.constraint(level.outgoing <= level.incoming + stage.process("inflow", process, t).sum() + gas - 80)
    stage.cost([20, 35, 30, 60, 40][t] * gas)
model = msp.Model(msp.LinearGraph(5), build)
""")

    def run(command):
        assert main(f"{command} model.py --backend highs --json".split()) == 0
        return json.loads(capsys.readouterr().out)

    run("solve --iterations 3 --output a.policy")
    test = run("backtest --policy a.policy --paths record.csv --csv totals.csv")
    assert test["paths"] == pd.read_csv("totals.csv")["year"].tolist() == list(range(2001, 2010))
    assert "only one in 2 as independent" in " ".join(test["notes"])
    simulated = run("simulate --policy a.policy --paths inflow=record.csv")
    assert simulated["estimate"]["mean"] == pytest.approx(np.mean(test["totals"]["policy"]))


def test_an_indifferent_forecast_keeps_free_water_but_does_not_hedge_by_the_policys_cuts():
    """At the mean rain of 10, a lake of 5 needs 5 of gas now or later, and a lake of 20 could spill half."""

    def build(stage, t):
        level, gas = stage.state("level", initial=0, lower=0, upper=30), stage.variable("gas", lower=0, upper=10)
        short, rain = stage.variable("short", lower=0), stage.random("rain", msp.Discrete([0, 20] if t else [5]))
        stage.constraint(level.outgoing <= level.incoming + rain + gas + short - 20 * t)
        stage.cost(gas + 100 * short)

    policy = msp.solve(msp.Model(msp.LinearGraph(2), build), backend="highs").policy
    totals = msp.backtest(policy, {"rain": [[5, 0], [20, 0]]}).totals
    assert totals["policy"][0] == pytest.approx(15)
    assert totals["rolling forecast"].tolist() == pytest.approx([10 + 500, totals["policy"][1]])
