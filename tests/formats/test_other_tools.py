"""Files as other tools write them, which is not always as their format's description says."""

from pathlib import Path

import pytest

import jaxmsp as msp
from formats.sof_documents import NEWSVENDOR_PROFIT, newsvendor, saved

CORE = (
    "NAME farm\nROWS\n N  OBJ\n L  land\n L  sale\nCOLUMNS\n X land 1 OBJ 1\n Y sale 1 OBJ 3\n"
    "RHS\n RHS land 9\nBOUNDS\nENDATA\n"
)


def optimum(path):
    return msp.solve(msp.read(path), "extensive").objective


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("head", "value"),
    [
        ("*SENSE:Maximize\n", 18),
        ("OBJSENSE\n MAX\n", 18),
        ("*SENSE:Minimize\n", 0),
        ("OBJSENSE\n MIN\n", 0),
        ("*SENSE:Maximize\nOBJSENSE\n MIN\n", 0),
    ],
)
def test_pulps_two_ways_to_give_the_sense(head, value):
    Path("farm.mps").write_text(head + CORE)
    Path("farm.tim").write_text("TIME farm\nPERIODS\n X land T1\n Y sale T2\nENDATA\n")
    Path("farm.sto").write_text("STOCH farm\nINDEP DISCRETE\n RHS sale 2 T2 0.5\n RHS sale 4 T2 0.5\nENDATA\n")
    assert optimum("farm.sto") == pytest.approx(value)


@pytest.mark.parametrize("version", [(0, 3), (1, 0)])
def test_sddp_jl_names_the_root(version):
    document = newsvendor() | {"version": dict(zip(("major", "minor"), version))}
    document["root"]["name"] = "0"
    assert optimum(saved(document)) == pytest.approx(NEWSVENDOR_PROFIT)


def test_early_sddp_jl_writes_a_scenarios_steps_as_pairs():
    new = newsvendor()
    document = {
        "version": {"major": 0, "minor": 1},
        "root": {"name": "0", "state_variables": {"stock": {"initial_value": 0}}},
        "nodes": {
            "2": new["subproblems"]["sell"] | {"realizations": new["nodes"]["day"]["realizations"]},
            "1": new["subproblems"]["buy"] | {"realizations": [{"probability": 1, "support": {}}]},
        },
        "edges": [{"from": "0", "to": "1", "probability": 1}, {"from": "1", "to": "2", "probability": 1}],
        "test_scenarios": [[["1", {}], ["2", {"demand": 8}]]],
    }
    policy = msp.solve(msp.read(saved(document)), backend="highs").policy
    assert policy.simulate("validation").totals == pytest.approx([1.5 * 8 - 10])


def test_right_sides_that_sddp_jl_wrote_over_each_other_are_explained():
    document = newsvendor()
    document["subproblems"]["sell"]["random_variables"] = ["_SDDPjl_rhs__"] * 2
    with pytest.raises(msp.InputError, match="Name these constraints in Julia"):
        msp.read(saved(document))


@pytest.mark.parametrize(("part", "name"), [("function", "Variable"), ("set", "GreaterThan")])
def test_a_type_in_another_letter_case_is_not_called_nonlinear(part, name):
    document = newsvendor()
    document["subproblems"]["buy"]["subproblem"]["constraints"][0][part]["type"] = name.upper()
    with pytest.raises(msp.InputError, match=f'must be spelt "{name}"'):
        msp.read(saved(document))
