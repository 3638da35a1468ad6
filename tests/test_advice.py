import ast
import re
from pathlib import Path

import pytest

import jaxmsp as msp
from jaxmsp.advice import CHOICES, worded
from jaxmsp.cli import main
from jaxmsp.examples import load
from jaxmsp.methods import METHODS


@pytest.mark.parametrize(
    ("message", "in_python"),
    [
        ("Use --method msd or --method sddp.", 'Use method="msd" or method="sddp".'),
        ("Give --samples a count, or --time-limit.", "Give samples= a count, or time_limit=."),
        ("Only with --replications 3, as (--cuts multi)", 'Only with replications=3, as (cuts="multi")'),
        ("Use --relax-integers or --device cpu", 'Use read(..., relax_integers=True) or Backend(device="cpu")'),
        ('my --seed.csv: "a --seed" and x--seed', 'my --seed.csv: "a --seed" and x--seed'),
    ],
)
def test_flags_become_arguments(message, in_python):
    assert str(msp.InputError(message)) == str(msp.JaxmspWarning(message)) == in_python


def test_each_reader_gets_its_own_words(capfd):
    assert main(["solve", "example:newsvendor", "--method", "sd", "--stop-at-bound", "0"]) == 2
    assert "Use --iterations or --time-limit." in capfd.readouterr().err
    with pytest.raises(msp.InputError, match=r"Use iterations= or time_limit=\."):
        msp.solve(load("newsvendor"), "sd", stop_at_bound=0)
    notes = msp.solve(load("newsvendor"), "extensive", samples=2).notes
    assert "(samples=)" in " ".join(notes)


def test_every_flag_that_the_library_names_has_its_argument():
    package = Path(msp.__file__).parent
    for file in package.rglob("*.py"):
        if file.parent.name != "cli":
            tree = ast.parse(file.read_text(encoding="utf-8"))
            docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
            for node in ast.walk(tree):
                if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
                    for flag in set(re.findall(r"(?<![^\s(])--[a-z][a-z-]+", node.value)) - {"--json"}:
                        assert worded(flag) != flag, file
    assert all(re.fullmatch(CHOICES["method"], name) for name in METHODS)
