"""Going on from a policy in hand, from another initial state, and with a file whose keys are in another order."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp import examples
from jaxmsp.policy.files import archive
from saved_models import reservoir, train


@pytest.mark.parametrize(
    ("method", "name"),
    [("sddp", "battery"), ("bounds", "inventory"), ("sd", "newsvendor"), ("sdlp", "production"), ("msd", "battery")],
)
def test_a_result_in_hand_resumes_as_its_file_does_and_stays_as_it_was(method, name):
    model = examples.load(name)
    first = train(model, method, iterations=2, output="a.policy")
    wanted = train(model, method, iterations=1, resume="a.policy")
    for earlier in (first, first.policy):
        resumed = train(model, method, iterations=1, resume=earlier)
        assert (resumed.objective, resumed.notes) == (pytest.approx(wanted.objective), wanted.notes)
    first.policy.save("b.policy")
    with zipfile.ZipFile("a.policy") as before, zipfile.ZipFile("b.policy") as after:
        assert all(before.read(member) == after.read(member) for member in before.namelist())


def test_what_cannot_be_resumed_is_refused():
    with pytest.raises(msp.InputError, match="no policy to go on from"):
        train(reservoir(), resume=train(reservoir(), "extensive"))
    first = train(reservoir(), iterations=1)
    with pytest.raises(msp.InputError, match="policy of another model"):
        train(reservoir(gas_name="oil"), resume=first)
    with pytest.raises(msp.InputError, match="trained on other data"):
        train(reservoir((45, 11, 90), initial=80), resume=first)


@pytest.mark.parametrize("method", ["auto", "bounds", msp.SDDP(cuts="multi")])
@pytest.mark.parametrize("sense", ["min", "max"])
def test_a_rolling_horizon_proves_the_optimum_of_each_start(method, sense):
    train(reservoir(sense=sense, initial=50), method, output="a.policy")
    for initial in (120, 70):
        model = reservoir(sense=sense, initial=initial)
        result = train(model, method, gap=1e-7, resume="a.policy", output="a.policy")
        assert (result.status, result.objective) == ("optimal", pytest.approx(train(model, "extensive").objective))


def test_a_cycles_cuts_fall_with_a_lower_bound_that_held_only_for_the_old_start():
    def model(gift):
        def build(stage, t):
            cash = stage.state("cash", initial=gift, lower=0, upper=1 if t else None)
            stage.constraint(cash.outgoing <= cash.incoming)
            stage.cost(-cash.incoming if t else 0)

        return msp.Model(msp.LinearGraph(2, 0.5, loop=0), build)

    small = train(model(1), iterations=10)
    assert small.lower_bound == pytest.approx(-2 / 3, rel=1e-3)
    large, optimum = train(model(50), iterations=10, resume=small), -25 - 1 / 6
    assert all(at.objective <= optimum + 1e-6 for at in large.history)
    assert large.lower_bound == pytest.approx(optimum, rel=1e-3)


def test_a_sequential_method_says_that_the_start_has_changed():
    first = train(reservoir((45, 40, 90)), "sdlp", iterations=2)
    with pytest.raises(msp.InputError, match="the initial state has changed"):
        train(reservoir((45, 40, 90), initial=80), "sdlp", resume=first)


def test_a_file_that_records_neither_its_start_nor_its_nodes_needs_the_same_start():
    train(reservoir(), iterations=1, output="a.policy")
    header, arrays = archive.read("a.policy")
    del header["training"]["initial"]
    archive.write("a.policy", header, {name: array for name, array in arrays.items() if "contents/" not in name})
    train(reservoir(), iterations=1, resume="a.policy")
    with pytest.raises(msp.InputError, match="does not record the initial state"):
        train(reservoir(initial=80), resume="a.policy")


def shuffled(value, rng):
    if isinstance(value, dict):
        return {key: shuffled(value[key], rng) for key in rng.permutation(list(value)).tolist()}
    return [shuffled(item, rng) for item in value] if isinstance(value, list) else value


@pytest.mark.parametrize("name", ["battery", "hydrothermal"])
def test_the_order_of_a_files_keys_changes_nothing(name):
    msp.write(examples.load(name), "plain.sof.json", samples=3)
    document = json.loads(Path("plain.sof.json").read_text())
    Path("mixed.sof.json").write_text(json.dumps(shuffled(document, np.random.default_rng(1))))
    plain, mixed = msp.read("plain.sof.json"), msp.read("mixed.sof.json")
    first = train(plain, iterations=1, samples=2, output="a.policy")
    assert train(mixed, iterations=1, samples=2).objective == first.objective
    resumed = [train(model, iterations=1, samples=2, resume="a.policy").objective for model in (plain, mixed)]
    assert resumed[0] == resumed[1] != first.objective
    totals = [msp.Policy.load("a.policy", model, "highs").simulate(3).totals.tolist() for model in (plain, mixed)]
    assert totals[0] == totals[1]


def test_a_policy_that_numbers_the_nodes_as_the_file_lists_them_still_opens():
    msp.write(reservoir(), "plain.sof.json")
    document = json.loads(Path("plain.sof.json").read_text())
    document["nodes"] = dict(reversed(document["nodes"].items()))
    Path("reversed.sof.json").write_text(json.dumps(document))
    model = msp.read("reversed.sof.json")
    first = train(msp.Model.of(model.problem.as_listed()), gap=1e-9, output="a.policy")
    assert train(model, iterations=1, resume="a.policy").objective == pytest.approx(first.objective)
    decision = msp.Policy.load("a.policy", model, "highs").decide("0")
    assert decision.cost + decision.cost_to_go == pytest.approx(first.objective)
