"""Integers in model files, read and written."""

import json
from pathlib import Path

import highspy
import pytest

import jaxmsp as msp
from formats.sof_documents import affine, constraint, newsvendor, saved, stage, variable
from integer_models import reference, workshop
from jaxmsp.cli import main
from jaxmsp.formats import write


def optimum(path, **options):
    result = msp.solve(msp.read(path, **options), gap=1e-7, backend="highs")
    assert result.status == "optimal"
    return pytest.approx(result.objective)


def test_stochoptformat_keeps_the_integers():
    write(workshop(2), "shop.sof.json")
    assert msp.solve(msp.read("shop.sof.json"), "extensive").objective == pytest.approx(reference(workshop(2)))
    assert reference(msp.read("shop.sof.json", relax_integers=True)) < reference(workshop(2)) - 1


def test_mps_keeps_the_integers_and_their_infinite_bounds():
    def build(stage, _):
        free, above = stage.variable("free", integer=True), stage.variable("above", lower=0, integer=True)
        stage.constraint(2 * free >= -7)
        stage.constraint(2 * above <= 11)
        stage.cost(free - above)

    write(msp.Model(msp.LinearGraph(1), build), "whole.mps")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel("whole.mps")
    highs.run()
    assert highs.getInfo().objective_function_value == -3 - 5


def test_an_incoming_state_that_must_be_whole():
    document = newsvendor()
    stage(document, "buy")["constraints"].append(constraint(variable("kept"), "LessThan", upper=2.5))
    stage(document, "sell")["constraints"].append(constraint(variable("held"), "Integer"))
    assert optimum(saved(document)) == 1
    assert optimum(saved(document), relax_integers=True) == 1.25


def test_a_function_in_an_integer_set_is_refused():
    document = newsvendor()
    stage(document, "buy")["constraints"].append(constraint(affine(kept=2), "Integer"))
    with pytest.raises(msp.InputError, match=r"takes a variable, not the function 2\*kept"):
        msp.read(saved(document))


def shop(marked, bounds):
    """Buy X at 1 now or Y at 3 two periods later, to meet a demand of 0.5 or 2.25."""
    columns = " X COST 1 SPACE 1\n X DEMAND 1\n"
    if marked:
        columns = f" M 'MARKER' 'INTORG'\n{columns} M 'MARKER' 'INTEND'\n"
    Path("shop.cor").write_text(
        f"NAME SHOP\nROWS\n N COST\n L SPACE\n L IDLE\n G DEMAND\nCOLUMNS\n{columns} W IDLE 1\n Y COST 3 DEMAND 1\n"
        f"RHS\n RHS SPACE 10\nBOUNDS\n{bounds}\nENDATA\n"
    )
    Path("shop.tim").write_text("TIME SHOP\nPERIODS\n X SPACE T1\n W IDLE T2\n Y DEMAND T3\nENDATA\n")
    Path("shop.sto").write_text("STOCH SHOP\nINDEP DISCRETE\n RHS DEMAND 0.5 T3 0.5\n RHS DEMAND 2.25 T3 0.5\nENDATA\n")
    return "shop.cor"


@pytest.mark.parametrize(
    ("marked", "bounds", "whole", "relaxed"),
    [
        (True, "", 2.375, 2.25),
        (False, " UI B X 5", 2.375, 2.25),
        (False, " LI B X 2.5", 3, 2.5),
        (False, " BV B X", 2.875, 2.875),
        (False, " BV B Y", 2.25, 2.25),
    ],
)
def test_smps(marked, bounds, whole, relaxed):
    assert optimum(shop(marked, bounds)) == whole
    assert optimum(shop(marked, bounds), relax_integers=True) == relaxed


def test_the_command_takes_the_kind_of_cuts(capfd):
    assert main(["solve", shop(True, ""), "--integer-cuts", "lagrangian", "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["objective"] == pytest.approx(2.375)
    assert main(["solve", shop(True, ""), "--integer-cuts", "relaxed", "--method", "extensive"]) == 2
    assert "--integer-cuts does not apply" in capfd.readouterr().err
