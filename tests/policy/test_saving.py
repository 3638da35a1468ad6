import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp import examples
from jaxmsp.policy.files import archive, saving
from jaxmsp.stages.stages import Stages, open_context
from saved_models import RISK, reservoir, train

VERSION_1 = Path(__file__).with_name("reservoir-1.policy")
LEVELS = np.linspace(0, 120, 25)[:, None]


def load(path, model):
    return msp.Policy.load(path, model, "highs")._stages


def active_rows(cost_to_go):
    return sorted(cost_to_go.rows.array[cost_to_go.active()].tolist())


@pytest.mark.parametrize("cuts", ["single", "multi"])
@pytest.mark.parametrize("name", ["reservoir", "inventory", "newsvendor", "battery"])
def test_a_loaded_policy_has_every_row_and_the_same_heights(name, cuts):
    model = reservoir() if name == "reservoir" else examples.load(name)
    trained = train(model, msp.SDDP(cuts=cuts), iterations=3, risk=RISK, output="a.policy").policy._stages
    loaded = load("a.policy", model)
    assert len(set(loaded.costs_to_go)) == len(set(trained.costs_to_go))
    for old, new in zip(trained.costs_to_go, loaded.costs_to_go, strict=True):
        assert sorted(old.rows.array.tolist()) == sorted(new.rows.array.tolist())
        assert (old.bounded, old.select, len(old.origins)) == (new.bounded, new.select, len(new.origins))
        assert new.values(old.points.array) == pytest.approx(old.values(old.points.array), rel=1e-12, abs=1e-9)


def test_a_pinned_first_stage_belongs_to_the_policy():
    model = examples.load("newsvendor")
    result = train(model, msp.SDDP(regularise=True), iterations=2, output="a.policy")
    decided = load("a.policy", model).decide_start()
    assert decided.outgoing[0, 0] == pytest.approx(result.first_stage["papers"])
    assert train(model, resume="a.policy").objective == pytest.approx(100.5)


def test_the_file_of_version_1_still_loads():
    costs_to_go = load(VERSION_1, reservoir()).costs_to_go
    assert [(cost_to_go.parts, len(cost_to_go.origins)) for cost_to_go in costs_to_go] == [
        (3, 1),
        (3, 1),
        (3, 1),
        (0, 0),
    ]
    heights = [cost_to_go.values(np.array([[60.0]]))[0] for cost_to_go in costs_to_go]
    assert heights == pytest.approx([872.75, 467.625, -487.5, 0.0])


def test_the_file_of_version_1_still_resumes_to_the_optimum():
    """This also fixes the fingerprints, and the order of the outcomes that the parts stand for."""
    optimum = msp.solve(reservoir(), "extensive", risk=RISK).objective
    resumed = train(reservoir(), msp.SDDP(cuts="multi"), risk=RISK, resume=VERSION_1, gap=1e-9)
    assert (resumed.status, resumed.lower_bound) == ("optimal", pytest.approx(optimum, rel=1e-9))


def test_thousands_of_nodes_take_two_members():
    def build(stage, _):
        stage.cost(stage.state("x", initial=0, lower=0).outgoing)

    model = msp.Model(msp.LinearGraph(2000), build)
    saving.save("a.policy", model.problem, Stages(model.problem, open_context(msp.Backend("highs"))))
    with zipfile.ZipFile("a.policy") as file:
        assert file.namelist() == ["policy.json", "arrays.bin"]
    assert [cost_to_go.bounded for cost_to_go in saving.read("a.policy", model.problem).costs_to_go] == [
        False
    ] * 1999 + [True]


def test_other_data_can_be_simulated_but_another_structure_cannot():
    expected = load(VERSION_1, reservoir()).costs_to_go[0].values(LEVELS)
    assert (load(VERSION_1, reservoir(rain=(50, 20, 60))).costs_to_go[0].values(LEVELS) == expected).all()
    for other in (reservoir(sense="max"), reservoir(gas_name="coal"), examples.load("newsvendor")):
        with pytest.raises(msp.InputError, match=r'reservoir-1\.policy: .* another model: "reservoir"'):
            load(VERSION_1, other)


def test_no_damage_goes_unnoticed():
    whole, problem, refused = VERSION_1.read_bytes(), reservoir().problem, 0
    expected = [active_rows(cost_to_go) for cost_to_go in saving.read(VERSION_1, problem).costs_to_go]
    places = [*range(100), *range(100, len(whole), 37), *range(len(whole) - 200, len(whole))]
    flipped = [whole[:place] + bytes([whole[place] ^ 0x81]) + whole[place + 1 :] for place in places]
    for data in flipped + [whole[:place] for place in places[::5]]:
        Path("a.policy").write_bytes(data)
        try:
            costs_to_go = saving.read("a.policy", problem).costs_to_go
        except msp.InputError as error:
            assert str(error).startswith("a.policy: ")
            refused += 1
        else:  # the byte was one that means nothing, such as a date
            assert [active_rows(cost_to_go) for cost_to_go in costs_to_go] == expected
    assert refused > len(places) / 2


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda header: header.update(version=3), "format version 3.*newer jaxmsp"),
        (lambda header: header.pop("structure"), "'structure' is missing"),
        (lambda header: header["arrays"]["cuts"].update(shape=[10**15]), "cuts lies outside"),
        (lambda header: header["arrays"]["cuts"].update(shape=[-1]), "impossible shape"),
        (lambda header: header["arrays"]["cuts"].update(type="object"), "does not hold numbers"),
    ],
)
def test_a_wrong_header_is_refused(change, complaint):
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile("a.policy", "w") as new:
        header = json.loads(old.read("policy.json"))
        change(header)
        new.writestr("policy.json", json.dumps(header))
        new.writestr("arrays.bin", old.read("arrays.bin"))
    with pytest.raises(msp.InputError, match=f"a.policy: .*{complaint}"):
        load("a.policy", reservoir())


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [("cuts", 0, np.nan), ("owners", 0, 7), ("nodes", 0, 9), ("mixtures", 0, -1)]
    + [("futures", (0, column), 10**12) for column in (0, 1, 3, 4, 5, 6, 7, 8)],
)
def test_wrong_arrays_are_refused(name, place, value):
    header, arrays = archive.read(VERSION_1)
    arrays[name][place] = value
    archive.write("a.policy", header, arrays)
    with pytest.raises(msp.InputError, match=r"a\.policy: the policy is damaged"):
        load("a.policy", reservoir())


def test_a_missing_or_foreign_file_is_refused():
    with pytest.raises(msp.InputError, match=r"a\.policy: cannot be read"):
        load("a.policy", reservoir())
    Path("a.policy").write_text("[]")
    with pytest.raises(msp.InputError, match=r"a\.policy: this is not a policy"):
        load("a.policy", reservoir())
