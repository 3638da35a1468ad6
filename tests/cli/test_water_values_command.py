import json
from pathlib import Path

import pytest

MODEL = """
import jaxmsp as msp

def build(stage, t):
    level = stage.state("level", initial=2, lower=0, upper=10)
    sold = stage.variable("sold", lower=0, upper=4)
    stage.constraint(level.outgoing <= level.incoming + stage.random("rain", msp.Discrete([0, 4])) - sold)
    stage.cost([1, 6][t] * sold)

model = msp.Model(msp.LinearGraph(2), build, sense="max")
"""


@pytest.fixture(autouse=True)
def lake():
    Path("lake.py").write_text(MODEL)


def test_the_only_state_is_tabulated_across_its_bounds(jaxmsp):
    run = jaxmsp("water-values", "lake.py", "--json", "--csv", "values.csv")
    table = json.loads(run.out)
    assert (run.code, table["levels"], table["values"]) == (0, list(range(11)), [pytest.approx([3] * 4 + [0] * 7)])
    assert len(Path("values.csv").read_text().splitlines()) == 12


def test_a_saved_policy_brings_its_risk_measure(jaxmsp):
    jaxmsp("solve", "lake.py", "--cvar-tail", 0.5, "--output", "lake.policy")
    run = jaxmsp("water-values", "lake.py", "--policy", "lake.policy", "--levels", 1, 5)
    assert run.out.splitlines()[-2].split() == ["0", "6", "0"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["example:hydrothermal"], "Name one with --state"),
        (["lake.py", "--state", "levle"], '"level"'),
        (["lake.py", "--others", "3"], "NAME=VALUE"),
        (["lake.py", "--csv", "lake.py"], "does not write over it"),
    ],
)
def test_a_mistake_is_explained(jaxmsp, arguments, message):
    run = jaxmsp("water-values", *arguments)
    assert run.code == 2 and message in run.err
