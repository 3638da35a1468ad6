import csv
from dataclasses import replace

import numpy as np
import pytest

import jaxmsp as msp
from whole_lakes import Lake

HALVES = np.arange(12) + 0.5


def barely_trained(lake, copies=None, **options):
    return msp.solve(lake.model(copies), "sddp", iterations=1, risk=lake.risk, backend="highs", **options)


def exact(lake, table):
    after = lake.exact()[1]
    return np.array([np.diff(after[node]) for node in table.values.index])


@pytest.mark.parametrize(
    "lake",
    [
        Lake.drawn(0, steps=6, markets=2),
        Lake.drawn(1, steps=6, risk=msp.CVaR(0.2, 0.5)),
        Lake.drawn(2, steps=12, discount=0.9),
    ],
    ids=["markets", "risk", "for ever"],
)
def test_every_cell_is_within_its_error_of_a_dynamic_program(lake):
    table = msp.water_values(barely_trained(lake), "level", HALVES)
    true = exact(lake, table)
    assert table.settled
    assert table.values.to_numpy() == pytest.approx(true, rel=0.01)
    assert (abs(table.values - true) <= table.errors + 1e-6).all(axis=None)


def test_a_kink_has_the_value_of_the_next_unit_and_a_full_lake_that_of_the_last():
    lake = Lake.drawn(0, steps=4)
    table = msp.water_values(barely_trained(lake), "level", [*range(13), 14])
    assert table.values.to_numpy()[:, :13] == pytest.approx(exact(lake, table)[:, [*range(12), 11]])
    assert table.values[14].isna().all()


def test_one_lake_of_two_has_the_values_of_one_alone_and_the_policy_stays():
    lake = Lake.drawn(0, steps=4)
    result = barely_trained(lake, copies=2)
    before = result.policy.cost_to_go((0, 0), {"level": [11, 11]}).value
    table = msp.water_values(result, "level[1]", HALVES, others={"level[0]": 3})
    assert table.values.to_numpy() == pytest.approx(exact(lake, table), rel=0.01)
    assert (table.others["level[0]"] == 3).all()
    assert result.policy.cost_to_go((0, 0), {"level": [11, 11]}).value == before


@pytest.mark.filterwarnings("ignore:After .* laps")
def test_two_lakes_on_a_cycle_are_within_their_errors_at_kinks():
    lake = Lake.drawn(0, steps=3, discount=0.8, size=8)
    table = msp.water_values(msp.solve(lake.model(2), iterations=2), "level[0]", range(8), laps=32)
    true = exact(lake, table)
    assert table.values.to_numpy() == pytest.approx(true, rel=0.03)
    assert (abs(table.values - true) <= table.errors + 1e-6).all(axis=None)


def test_coarse_cuts_do_not_pass_for_exact_ones():
    prices, levels = np.linspace(30, 10, 1500), np.arange(20.5, 1480, 100)

    def build(stage, t):
        level = stage.state("level", initial=0, lower=0, upper=len(prices))
        sold = stage.variable("sold", shape=len(prices) if t == 2 else 1, lower=0, upper=float(t == 2))
        stage.constraint(level.outgoing <= level.incoming + 3 - sold.sum())
        stage.cost((prices[: sold.size] * sold).sum())

    result = msp.solve(msp.Model(msp.LinearGraph(3), build, sense="max"), iterations=1, backend="highs")
    table = msp.water_values(result, "level", levels)
    assert (abs(table.values.loc[0] - prices[levels.astype(int) + 6]) <= table.errors.loc[0] + 1e-6).all()


def test_other_states_stand_at_their_means_under_the_policy():
    result = msp.solve(Lake.drawn(0, steps=4).model(2), backend="highs")
    means = result.policy.simulate(500)["level"][:, :3, 1].mean(axis=0)
    assert msp.water_values(result, "level[0]", [6.5]).others["level[1]"].to_numpy() == pytest.approx(means, abs=0.6)


def test_the_cuts_of_other_data_are_not_believed():
    lake = Lake.drawn(0, steps=4)
    poor = replace(lake, prices=dict.fromkeys(lake.prices, 1.0))
    barely_trained(poor, copies=2, output="poor.policy")
    table = msp.water_values(msp.Policy.load("poor.policy", lake.model(2), "highs"), "level[0]", HALVES)
    assert table.values.to_numpy() == pytest.approx(exact(lake, table), rel=0.01)


def test_a_level_without_a_future_has_no_value():
    def build(stage, t):
        level = stage.state("level", initial=8, lower=0, upper=10)
        sold = stage.variable("sold", lower=2)
        stage.constraint(level.outgoing == level.incoming - sold)
        stage.cost(-(t + 1) * sold)

    result = msp.solve(msp.Model(msp.LinearGraph(3), build), backend="highs")
    values = msp.water_values(result, "level", [1, 3, 5]).values
    np.testing.assert_allclose(values, [[np.nan, np.nan, 3], [np.nan, 3, 3]])


def test_too_few_laps_are_warned_of():
    with pytest.warns(msp.JaxmspWarning, match="After 3 laps"):
        table = msp.water_values(barely_trained(Lake.drawn(0, steps=2, discount=0.7)), "level", HALVES, laps=3)
    assert not table.settled


def test_the_file_and_the_picture_hold_every_cell_and_names_stay_text():
    pytest.importorskip("matplotlib")
    lake = Lake({"=$a_$": {"b": 1.0}, "b": {}}, {"=$a_$": 3.0, "b": 5.0}, np.array([0]), np.array([1.0]))
    table = msp.water_values(barely_trained(lake), "level", [2.5, 0.5])
    table.write_csv("values.csv")
    with open("values.csv") as file:
        rows = [(row["node"], float(row["level"]), float(row["value"])) for row in csv.DictReader(file)]
    assert rows == [("'=$a_$", 2.5, 5), ("'=$a_$", 0.5, 40)]
    figure = table.plot()
    figure.savefig("values.png")
    assert figure.axes[1].lines[0].get_xydata().tolist() == [[0.5, 40], [2.5, 5]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("levle", [1]), "levle"),
        (("level", [1]), r'Name one of its elements, such as "level\[0\]"'),
        (("level[0]", []), "levels must be"),
        (("level[0]", "low"), "levels must be"),
        (("level[0]", [20]), "None of the levels"),
        (("level[0]", [1], {"level[1]": 13}), "outside its bounds"),
        (("level[0]", [1], {"lake": 1}), "lake"),
        (("level[0]", [1, 2, 3], {"level[1]": [1, 2]}), "2 rows for 3 levels"),
    ],
)
def test_a_wrong_request_is_refused(arguments, message):
    with pytest.raises(msp.InputError, match=message):
        msp.water_values(barely_trained(Lake.drawn(0, steps=2), copies=2), *arguments)


def test_a_kink_just_above_a_level_is_in_its_error():
    lake = Lake({"a": {"b": 1.0}, "b": {}}, {"a": 3.0, "b": 5.0}, np.array([0]), np.array([1.0]))
    with pytest.warns(msp.JaxmspWarning, match="1 of 2 water values .* lie at kinks"):
        table = msp.water_values(barely_trained(lake), "level", [0.999, 2.5])
    assert table.values.loc["a"].tolist() == pytest.approx([40, 5])
    assert table.errors.loc["a"].tolist() == pytest.approx([35, 0], abs=1e-6)
    assert not table.settled
