"""A policy follows the recorded values of its fitted processes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmsp as msp

pytestmark = pytest.mark.filterwarnings("ignore:.*underrate the risk", "ignore:The policy has no cuts")


def record(seed=0, months=12 * 14 + 3):
    """It ends in March, so a model starts in April. "north" is skewed, and "south" can be negative."""
    rng, wetness = np.random.default_rng(seed), np.zeros((months, 2))
    for month in range(1, months):
        wetness[month] = 0.7 * wetness[month - 1] + rng.normal(0, 0.5, 2)
    columns = {"north": 40 * np.exp(wetness[:, 0]), "south": 10 * wetness[:, 1]}
    return pd.DataFrame(columns, pd.date_range("1990-01-01", periods=months, freq="MS"))


def lake(process, graph):
    def build(stage, t):
        level = stage.state("level", initial=70, lower=0, upper=120)
        gas = stage.variable("gas", lower=0)
        stage.constraint(level.outgoing <= level.incoming + stage.process("inflow", process, t).sum() + gas - 60)
        stage.cost((20 + t) * gas)

    return msp.solve(msp.Model(graph, build), iterations=2, backend="highs", future_bound=0).policy


@pytest.fixture(scope="module")
def policy():
    process = msp.PeriodicAR.fit(record(), order=2)
    assert process.multiplies.tolist() == [True, False]
    return lake(process, msp.LinearGraph(14))


def from_april(frame, year, months=14):
    return frame[f"{year}-04-01" :].to_numpy()[:months]


def test_each_year_of_a_record_is_a_path_from_the_period_of_the_first_stage(policy):
    frame, years = record(seed=1), list(range(1990, 2003))
    frame[["south", "north"]].to_csv("inflows.csv")
    wanted = np.array([from_april(frame, year) for year in years])
    for given in ({"inflow": frame}, {"inflow": "inflows.csv"}, "inflows.csv", {"inflow": [frame.south, frame.north]}):
        simulation = policy.simulate(given)
        assert simulation["inflow"] == pytest.approx(wanted)
        assert list(simulation.labels) == np.unique(simulation.table()["path"]).tolist() == years
    assert policy.simulate({"inflow": wanted}).totals == pytest.approx(simulation.totals)
    assert policy.simulate({"inflow_noise": simulation["inflow_noise"]})["inflow"] == pytest.approx(wanted)


def test_a_later_start_takes_a_later_period(policy):
    simulation = policy.simulate(
        {"inflow": record()}, start=3, state={"level": 5, "inflow_lags": [9, 9, 0, 0]}, stages=2
    )
    assert simulation["inflow"][0] == pytest.approx(from_april(record(), 1990)[3:5])


def test_years_with_gaps_are_named_and_left_out(policy):
    frame = record()
    frame.loc["1995-05-01", "south"] = np.nan
    with pytest.warns(msp.JaxmspWarning, match="start in 1994, 1995 have gaps"):
        assert len(policy.simulate({"inflow": frame}).labels) == 11


def test_a_simulations_own_file_follows_its_noise_and_says_if_the_values_differ(policy):
    simulation = policy.simulate(2)
    simulation.write_csv("paths.csv")
    assert policy.simulate("paths.csv").totals == pytest.approx(simulation.totals)
    with pytest.warns(msp.JaxmspWarning, match="follows the noise"):
        policy.simulate({"inflow": simulation["inflow"] + 1, "inflow_noise": simulation["inflow_noise"]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.rename(columns={"south": "east"}), r'needs the column\(s\) "north", "south", but'),
        (lambda frame: frame[:15], "needs 14 steps in a row from period 4 of 12"),
        (lambda frame: frame[::3], "has 4 periods a year, but its process has 12"),
        (lambda frame: -frame, 'Path 1990, stage 0: the value at site "north" is negative'),
        (lambda frame: np.full((14, 2), np.nan), r'needs a number for the random value "inflow\[0\]"'),
    ],
)
def test_a_record_that_does_not_fit_is_refused(policy, change, message):
    with pytest.raises(msp.InputError, match=message):
        policy.simulate({"inflow": change(record())})


def test_decide_takes_the_value_that_was_seen(policy):
    state = {"level": [10, 100], "inflow_lags": [30, 50, -4, 2]}
    assert policy.decide(5, state, {"inflow": [25, -3]})["inflow"] == pytest.approx(np.array([[25, -3]] * 2))
    assert policy.decide(0, random={"inflow": [[1, 2], [3, 4]]})["inflow"] == pytest.approx(np.array([[1, 2], [3, 4]]))
    with pytest.raises(msp.InputError, match="not both"):
        policy.decide(0, random={"inflow": [1, 2], "inflow_noise": [1, 0]})


def test_a_cycle_needs_a_length_and_a_lone_site_no_axis():
    north = record().north
    policy = lake(msp.PeriodicAR.fit(north, order=0), msp.LinearGraph(12, 0.8, loop=0))
    with pytest.raises(msp.InputError, match="never ends"):
        policy.simulate({"inflow": north})
    paths = policy.simulate({"inflow": north}, stages=30)["inflow"][..., 0]
    assert paths[1] == pytest.approx(from_april(north, 1991, 30))
    assert policy.simulate({"inflow": paths}, stages=30)["inflow"][..., 0] == pytest.approx(paths)
    assert policy.decide(0, random={"inflow": 7})["inflow"] == pytest.approx([7])


def test_a_chain_finds_its_own_nearest_nodes():
    chain, fresh = msp.MarkovChain.fit(record().north[:-3], states=3), record(seed=2).north[:-3]

    def build(stage, label):
        held, sold = stage.state("held", initial=3, lower=0, upper=3), stage.variable("sold", lower=0, upper=1)
        stage.constraint(held.outgoing == held.incoming - sold)
        stage.cost(stage.process("price", chain, label) * sold)

    policy = msp.solve(msp.Model(chain.graph, build, sense="max"), iterations=25, backend="highs").policy
    paths = fresh.to_numpy().reshape(-1, 12)
    wanted = policy.simulate({"price": paths, "node": chain.nearest(paths)})
    Path("paths.csv").write_text("\n".join(",".join(map(str, row)) for row in paths))
    for given in (paths, fresh, "paths.csv"):
        simulation = policy.simulate({"price": given})
        assert simulation.nodes.tolist() == wanted.nodes.tolist()
        assert simulation.totals == pytest.approx(wanted.totals)
    arguments = {"held": 2}, {"price": paths[0, 4]}
    assert policy.decide(4, *arguments).cost_to_go == policy.decide(wanted.nodes[0, 4], *arguments).cost_to_go
    with pytest.raises(msp.InputError, match="Stage 4 has several nodes"):
        policy.decide(4, {"held": 2})
