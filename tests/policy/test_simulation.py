import csv
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmsp as msp
from formats.sof_documents import newsvendor, saved
from jaxmsp.examples import load
from random_models import lake


def trained(model):
    return msp.solve(model, backend="highs").policy


def test_the_record_obeys_the_model(lake_policy):
    simulation = lake_policy.simulate(300, seed=1)
    level = simulation["level"]
    before = np.c_[np.full(300, 70), level[:, :-1]]
    assert list(simulation) == ["level", "release", "spill", "gas", "rain"]
    assert level == pytest.approx(before + simulation["rain"] - simulation["release"] - simulation["spill"])
    assert simulation.costs == pytest.approx(simulation["gas"] * [20, 35, 30, 60], rel=1e-12, abs=1e-9)
    assert simulation.totals == pytest.approx(simulation.costs.sum(axis=1))
    assert simulation.nodes[7].tolist() == [0, 1, 2, 3]


def test_only_chosen_names_are_kept(lake_policy):
    everything, some, costs = (lake_policy.simulate(20, keep=keep) for keep in (None, ["gas", "water"], ()))
    assert (list(some), list(some.duals), list(costs), list(costs.duals)) == (["gas"], ["water"], [], [])
    assert some["gas"] == pytest.approx(everything["gas"])
    assert costs.totals == pytest.approx(everything.totals)
    with pytest.raises(KeyError, match="level"):
        some["level"]
    with pytest.raises(msp.InputError, match='closest name is "gas"'):
        lake_policy.simulate(2, keep=["gass"])


def test_what_a_path_lacks_is_nan():
    def build(stage, label):
        size = {"start": 1, "long": 2, "short": 0, "end": 3}[label]
        if size:
            stage.cost(stage.variable("x", shape=size, lower=size).sum())

    edges = {"start": {"long": 0.4, "short": 0.4}, "long": {"end": 0.5}, "short": {}, "end": {}}
    simulation = trained(msp.Model(msp.Graph(edges, "start"), build)).simulate(30)
    long = simulation.nodes[:, 1] == "long"
    nan = np.nan
    np.testing.assert_allclose(simulation["x"][long][0], [[1, nan, nan], [2, 2, nan], [3, 3, 3]])
    assert np.isnan(simulation["x"][~long, 1:]).all()
    assert simulation.nodes[~long][0].tolist() == ["start", "short", None]
    assert simulation.totals == pytest.approx(np.where(long, 1 + 0.8 * 4 + 0.4 * 9, 1))
    assert len(pd.DataFrame(simulation.table())) == 60 + long.sum()


def test_another_distribution():
    def shop(demands):
        def build(stage, t):
            stage.cost(stage.variable("sold", lower=stage.random("demand", msp.Discrete(demands))))

        return msp.Model(msp.LinearGraph(2), build)

    policy = trained(shop([1, 2]))
    assert set(policy.simulate(50, model=shop([7, 9, 11]))["sold"].ravel()) == {7, 9, 11}
    with pytest.raises(msp.InputError, match='does not fit the model "lake"'):
        policy.simulate(5, model=lake())


def test_the_table_and_its_file_agree_and_replay(lake_policy):
    simulation = lake_policy.simulate(25)
    table = pd.DataFrame(simulation.table())
    simulation.write_csv("out.csv")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv", dtype={"node": str}), table, check_dtype=False)
    assert table.pivot(index="path", columns="stage", values="dual:water").values == pytest.approx(
        simulation.duals["water"]
    )
    assert lake_policy.simulate("out.csv").totals == pytest.approx(simulation.totals)


def test_a_name_never_becomes_a_formula():
    def build(stage, label):
        stage.cost(stage.variable("=1+1", lower=-2) + stage.variable("path", lower=3))

    trained(msp.Model(msp.Graph({"@home": {}}, "@home"), build)).simulate(1).write_csv("out.csv")
    (row,) = csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines())
    assert (row["node"], row["'=1+1"], row["path"], row["path_2"]) == ("'@home", "-2.0", "3.0", "0")


def test_the_result_file():
    policy = trained(msp.read(saved(newsvendor())))
    assert policy.simulate("validation").totals == pytest.approx([3.5])
    policy.write_result("result.json")
    ((morning, day),) = json.loads(Path("result.json").read_text())["scenarios"]
    assert (morning["objective"], day["objective"]) == pytest.approx((-10, 13.5))
    assert (day["primal"]["sold"], day["primal"]["demand"]) == pytest.approx((9, 9))
    with pytest.raises(msp.InputError, match="no validation scenarios"):
        trained(load("newsvendor")).write_result("result.json")


@pytest.mark.parametrize("name", ["electric", "news_vendor"])
def test_the_result_file_meets_its_schema(instances, name):
    jsonschema, schema = pytest.importorskip("jsonschema"), instances.parent / "schemas" / "sof-result.schema.json"
    if not schema.exists():
        pytest.skip("there are no schemas beside the public models")
    model = msp.read(instances / "sof" / f"{name}.sof.json")
    trained(model).write_result("result.json")
    document = json.loads(Path("result.json").read_text())
    jsonschema.Draft7Validator(json.loads(schema.read_text())).validate(document)
    assert len(document["scenarios"]) == len(model.problem.validation) > 0
    assert re.fullmatch("[0-9a-f]{64}", document["problem_sha256_checksum"])


def test_a_policy_comes_back_from_both_kinds_of_file(lake_policy):
    lake_policy.save("lake.policy")
    lake_policy.write_cuts("cuts.json")
    for policy in (
        lake_policy.load("lake.policy", lake(), "highs"),
        lake_policy.from_cuts("cuts.json", lake(), "highs"),
    ):
        assert policy.estimate(500).mean == pytest.approx(lake_policy.estimate(500).mean, rel=0.01)
        assert policy.decide(0, random={"rain": 45}).cost_to_go > 0
