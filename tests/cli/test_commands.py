"""Everything that the command line does without solving."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from formats.sof_documents import NEWSVENDOR_PROFIT, constraint, newsvendor, saved, stage, variable
from jaxmsp import __version__
from jaxmsp.cli import convert
from jaxmsp.examples import descriptions
from jaxmsp.formats import read
from jaxmsp.methods.extensive.form import extensive_optimum

SCRIPT = """\
import os
import jaxmsp as msp
from prices import PRICE

def build(stage, t):
    print("from print")
    os.write(1, b"from below Python")
    stage.cost(PRICE * stage.variable("x", lower=t + 1))

model = msp.Model(msp.LinearGraph(2), build)
if __name__ == "__main__":
    raise RuntimeError
"""


@pytest.mark.parametrize("arguments", ["", "--help", "--version", "solve --help", "convert --help"])
def test_help_loads_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "jaxmsp", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"jax", "scipy", "numpy", "rich", "highspy"}
    assert done.stdout.startswith(f"jaxmsp {__version__}" if arguments == "--version" else "usage: jaxmsp")


@pytest.mark.parametrize(
    "option",
    [
        *("--gap -1e-3", "--gap nan", "--iterations 0", "--iterations 2.5", "--time-limit 0", "--stop-at-bound inf"),
        *("--paths 0", "--seed -1", "--samples some", "--samples 0", "--sampling grid", "--cuts double"),
        *("--cvar-weight 1.5", "--cvar-tail 0", "--cvar-weight 0.5", "--lipschitz 0", "--simulate 1", "--verify 2"),
        *("--method magic", "--backend magic", "--device tpu", "--precision 16", "--replications 0", "--magic"),
    ],
)
def test_a_bad_option_is_named(jaxmsp, option):
    run = jaxmsp("solve", saved(newsvendor()), "--json", *option.split())
    assert (run.code, run.out) == (2, "")
    assert option.split()[0] in run.err.splitlines()[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.sof.json"], "absent.sof.json: there is no such file"),
        (["absent.py"], "absent.py: cannot be read"),
        (["cut.sof.json"], "cut.sof.json, line"),
        (["integer.sof.json", "--method", "bounds"], "--relax-integers"),
        (["integer.sof.json", "--time", "a.tim"], "belong to SMPS"),
        (["example:absent"], "absent"),
        (["example:hydrothermal", "--relax-integers"], "applies to model files"),
        ([""], "MODEL is empty"),
    ],
)
def test_a_bad_model_is_named(jaxmsp, arguments, message):
    document = newsvendor()
    stage(document, "buy")["constraints"].append(constraint(variable("kept"), "Integer"))
    Path("cut.sof.json").write_text(saved(document, "integer.sof.json").read_text()[:500])
    run = jaxmsp("solve", *arguments, "--json")
    assert (run.code, run.out) == (2, "")
    assert run.err.startswith("jaxmsp: error: ")
    assert message in run.err


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def f():\n    return 1 / 0\nf()", "mine.py, line 2: ZeroDivisionError"),
        ("\nmodel = (", "mine.py, line 2: SyntaxError"),
        ("import sys\nsys.exit(0)", "mine.py, line 2: SystemExit"),
        ("import jaxmsp\njaxmsp.Model(4, print)", "mine.py, line 2: A model needs"),
        ("", "mine.py: it defines no `model`"),
        ("model = 4", "mine.py: its `model` is of type int"),
    ],
)
def test_a_failing_script_is_reported_in_one_line(jaxmsp, source, message):
    Path("mine.py").write_text(source)
    run = jaxmsp("solve", "./mine.py", "--json")
    assert (run.code, run.out, run.err.count("\n")) == (2, "", 1)
    assert message in run.err


def test_a_script_imports_its_neighbours_and_prints_to_stderr(jaxmsp):
    Path("my models").mkdir()
    Path("my models/prices.py").write_text("PRICE = 7")
    Path("my models/mine.py").write_text(SCRIPT, encoding="utf-8-sig")
    run = jaxmsp("convert", "my models/mine.py", "out.sof.json")
    assert (run.code, run.out) == (0, "")
    assert "from print" in run.err
    assert "from below Python" in run.err
    assert extensive_optimum(read("out.sof.json").problem) == pytest.approx(21)


def test_a_warning_is_one_plain_line(jaxmsp):
    document = newsvendor()
    document["nodes"]["day"]["realizations"][0]["probability"] = 0.39
    run = jaxmsp("convert", saved(document), "out.sof.json")
    warning, _ = run.err.splitlines()
    assert warning.startswith("jaxmsp: warning: news.sof.json: the probabilities")
    assert extensive_optimum(read("out.sof.json").problem) == pytest.approx(NEWSVENDOR_PROFIT)


@pytest.mark.parametrize("out", ["out.txt", "absent/out.json", "absent/out.mps"])
def test_convert_names_what_it_cannot_write(jaxmsp, out):
    run = jaxmsp("convert", saved(newsvendor()), out)
    assert run.code == 2
    assert f"{Path(out)}: " in run.err


BEYOND_THE_FORMAT = ("example:hidden_demand", "example:price_memory")


def test_every_listed_example_converts(jaxmsp):
    names = [line.split()[0] for line in jaxmsp("examples").out.splitlines()]
    assert names == [f"example:{name}" for name in descriptions()]
    for name in names:
        run = jaxmsp("convert", name, "out.sof.json", "--samples", 2)
        if name in BEYOND_THE_FORMAT:
            assert run.code == 2 and "StochOptFormat does not take" in run.err
            continue
        assert run.code == 0
        assert max(node.noise.count for node in read("out.sof.json").problem.nodes) <= 2


@pytest.mark.parametrize(
    ("failure", "code", "message"),
    [(KeyboardInterrupt, 130, "interrupted"), (MemoryError, 2, "out of memory"), (KeyError, 1, "internal error")],
)
def test_no_failure_prints_a_traceback(jaxmsp, monkeypatch, failure, code, message):
    def fail(options):
        raise failure

    monkeypatch.setattr(convert, "run", fail)
    monkeypatch.delenv("JAXMSP_DEBUG", raising=False)
    run = jaxmsp("convert", "in.json", "out.json")
    assert run.code == code
    assert message in run.err


def test_a_closed_pipe_ends_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([sys.executable, "-m", "jaxmsp", "examples"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")
