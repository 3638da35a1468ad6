import json
from pathlib import Path

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp import examples
from jaxmsp.policy.files import saving, sddp_jl
from jaxmsp.stages.stages import open_context
from saved_models import RISK, reservoir, train

pytestmark = pytest.mark.filterwarnings("ignore::jaxmsp.JaxmspWarning")
PAPERS = np.array([[0.0], [50.0], [200.0]])


def read(document, model=None):
    Path("cuts.json").write_text(document if isinstance(document, str) else json.dumps(document))
    problem = (model or examples.load("newsvendor")).problem
    return sddp_jl.stages_of_cuts("cuts.json", problem, open_context(msp.Backend("highs")))


def written(stages):
    sddp_jl.write_cuts("cuts.json", stages)
    return json.loads(Path("cuts.json").read_text())


def cut(intercept, slope, at=None, **more):
    state = {} if at is None else {"state": {"papers": at}}
    return {"intercept": intercept, "coefficients": {"papers": slope}, **state, **more}


def test_the_intercept_is_the_height_at_the_state_and_a_maximum_is_not_negated():
    document = written(train(examples.load("newsvendor")).policy._stages)
    demands, chances = np.array([40, 60, 80, 100, 140]), np.array([0.1, 0.25, 0.3, 0.25, 0.1])
    cuts = [found for found in document[0]["single_cuts"] if found["coefficients"]["papers"]]  # a lower bound is flat
    assert len(cuts) > 1
    for found in cuts:
        papers = found["state"]["papers"]
        assert found["intercept"] == pytest.approx(0.25 * papers + 2.25 * chances @ np.minimum(demands, papers))
        assert 0.25 - 1e-9 <= found["coefficients"]["papers"] <= 2.5 + 1e-9
    assert document[1] == {"node": "1", "single_cuts": [], "multi_cuts": [], "risk_set_cuts": []}


def test_cuts_are_read_with_and_without_a_state():
    stages = read([{"node": "0", "single_cuts": [cut(0, 2.5), cut(200, 0.25, at=100)]}])
    assert -stages.costs_to_go[0].values(PAPERS) == pytest.approx([0, 125, 225])


def test_single_and_multi_cuts_of_one_node_both_count():
    multi = [cut(0, 2, realization=1), cut(100, 0, realization=2)]
    stages = read([{"node": "0", "single_cuts": [cut(150, 0)], "multi_cuts": multi, "risk_set_cuts": [[0.75, 0.25]]}])
    assert -stages.costs_to_go[0].values(PAPERS) == pytest.approx([25, 100, 150])
    assert stages.bound(0, np.zeros((1, 1)), np.empty((1, 0))).outgoing[0, 0] == pytest.approx(125 / 1.5)


@pytest.mark.parametrize("cuts", ["single", "multi"])
@pytest.mark.parametrize("name", ["newsvendor", "inventory", "battery"])
def test_cuts_come_back_with_the_same_heights(name, cuts):
    model = examples.load(name)
    stages = train(model, msp.SDDP(cuts=cuts), iterations=3, risk=RISK).policy._stages
    for old, new in zip(stages.costs_to_go, read(written(stages), model).costs_to_go, strict=True):
        assert new.values(old.points.array) == pytest.approx(old.values(old.points.array), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("cuts", ["single", "multi"])
def test_the_file_obeys_the_schema(instances, cuts):
    jsonschema, schema = pytest.importorskip("jsonschema"), instances.parent / "schemas" / "cuts.schema.json"
    if not schema.exists():
        pytest.skip("the schema is not beside the public models")
    document = written(train(reservoir(), msp.SDDP(cuts=cuts)).policy._stages)
    assert list(jsonschema.Draft202012Validator(json.loads(schema.read_text())).iter_errors(document)) == []
    assert document[0][f"{cuts}_cuts"]


def test_what_cannot_be_exchanged_is_said():
    with pytest.warns(msp.JaxmspWarning, match="no feasibility cuts, so those of node"):
        written(train(reservoir()).policy._stages)
    with pytest.warns(msp.JaxmspWarning, match="no cuts for node 0"):
        read([])


def test_foreign_cuts_never_seed_a_bound():
    model = examples.load("newsvendor")
    saving.save("a.policy", model.problem, read([{"node": "0", "single_cuts": [cut(1, 0)]}]))
    with pytest.raises(msp.InputError, match=r"a\.policy: these cuts are not known to be valid"):
        train(model, resume="a.policy")


@pytest.mark.parametrize(
    ("document", "complaint"),
    [
        ('[{"node": ', "not JSON"),
        ({"node": "0"}, "not SDDP.jl's cuts"),
        ([{"node": "7"}], "no such node"),
        ([{"node": "0"}, {"node": "0"}], "listed twice"),
        ([{"node": "0"}, {"node": "1", "single_cuts": [cut(1, 1)]}], "nothing follows it"),
        ([{"node": "0", "single_cuts": [{"intercept": 1, "coefficients": {"x": 1}}]}], 'state "papers"'),
        ([{"node": "0", "single_cuts": [cut(np.nan, 1)]}], "finite number"),
        ([{"node": "0", "single_cuts": [7]}], "lacks intercept"),
        ([{"node": "0", "multi_cuts": [cut(1, 1, realization=3)], "risk_set_cuts": [[1, 0]]}], "realization"),
        ([{"node": "0", "multi_cuts": [cut(1, 1, realization=1)], "risk_set_cuts": [[1, 0]]}], "not every part"),
    ],
)
def test_a_wrong_file_is_refused_by_name(document, complaint):
    with pytest.raises(msp.InputError, match=f"cuts.json.*{complaint}"):
        read(document)


def tanks(graph):
    def build(stage, label):
        tank = stage.state("tank", initial=[3, 5], lower=0, upper=9, shape=2)
        bought = stage.variable("bought", lower=0, shape=2)
        stage.constraint(tank.outgoing == tank.incoming + bought - 4)
        stage.cost((1 + np.sum(label)) * ([1, 10] @ bought))

    return msp.Model(graph, build)


@pytest.mark.parametrize(
    ("graph", "first", "labels"),
    [
        (msp.LinearGraph(2), 0, ["1", "2"]),
        (msp.MarkovGraph([[1], [[0.5, 0.5]]]), (0, 0), ["(1, 1)", "(2, 1)", "(2, 2)"]),
    ],
)
def test_nodes_and_elements_may_count_from_one(graph, first, labels):
    model, cuts = tanks(graph), [{"intercept": 88, "coefficients": {"tank[2]": -20, "tank[1]": -2}}]
    document = [{"node": label, "single_cuts": cuts if label == labels[0] else []} for label in reversed(labels)]
    Path("cuts.json").write_text(json.dumps(document))
    policy = msp.Policy.from_cuts("cuts.json", model, "highs")
    assert policy.cost_to_go(first, {"tank": [1, 2]}).value == pytest.approx(46)

    policy.write_cuts("back.json", from_one=True)
    back = json.loads(Path("back.json").read_text())
    assert [entry["node"] for entry in back] == labels
    assert back[0]["single_cuts"][0]["coefficients"] == cuts[0]["coefficients"]


@pytest.mark.parametrize("labels", ["12", "1234"])
def test_a_file_from_one_with_other_nodes_is_not_read_out_of_step(labels):
    with pytest.raises(msp.InputError, match="count its nodes from 1"):
        read([{"node": label} for label in labels], tanks(msp.LinearGraph(3)))
