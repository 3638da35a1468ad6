"""No command loses a file, starts work that cannot be saved, or lets a name pass for something else."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import highspy
import pytest

import jaxmsp as msp
from jaxmsp.cli import progress

FARM = {
    "farm.mps": "ROWS\n N C\n L R1\n G R2\nCOLUMNS\n X C 1 R1 1\n X R2 1\n Y C 3 R2 1\nRHS\n RHS R1 9\nENDATA\n",
    "farm.tim": "PERIODS\n X R1 T1\n Y R2 T2\nENDATA\n",
    "farm.sto": "INDEP DISCRETE\n RHS R2 2 T2 0.5\n RHS R2 4 T2 0.5\nENDATA\n",
}


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def shop(name="stock", size=1):
    def build(stage, t):
        stock = stage.state(name, initial=0, lower=0, upper=40)
        buy = stage.variable("buy", lower=0, shape=size).sum()
        stage.constraint(
            stock.outgoing == stock.incoming + buy - stage.random("w", msp.Discrete([1, 2]), shape=size)[0]
        )
        stage.cost((2 + t) * buy)

    return msp.Model(msp.LinearGraph(2), build, name=name)


@pytest.mark.parametrize(
    "command",
    [
        "convert farm.sto farm.mps",
        "convert farm.tim link.mps",
        "convert farm.json farm.json",
        "solve farm.sto --output farm.tim",
        "solve farm.tim --output farm.sto",
        "solve farm.sto --resume policy.svg --plot policy.svg",
        "solve farm.sto --output both.svg --plot both.svg",
        "simulate farm.sto --policy policy.svg --csv farm.mps",
        "simulate farm.sto --policy policy.svg --plot policy.svg",
        "simulate farm.sto --policy policy.svg --csv both.svg --plot both.svg",
    ],
)
def test_no_command_writes_over_what_it_reads_or_writes(jaxmsp, command):
    for name, text in FARM.items():
        Path(name).write_text(text)
    msp.write(msp.read("."), "farm.json")
    msp.solve(msp.read("."), backend="highs", output="policy.svg")
    Path("link.mps").symlink_to("farm.mps")
    before, run = contents(), jaxmsp(*command.split())
    assert (run.code, contents()) == (2, before)
    assert "write over it" in run.err or "two results" in run.err


SCRIPT = """
import pandas as pd
import jaxmsp as msp
from shop_prices import PRICE

def build(stage, t):
    demand = stage.random("demand", msp.Discrete(pd.read_csv("demand.csv")["demand"]))
    stage.cost(PRICE * stage.variable("buy", lower=demand))

model = msp.Model(msp.LinearGraph(2), build)
"""


@pytest.mark.parametrize(
    "command", ["solve shop.py --output shop_prices.py", "simulate shop.py --policy shop.policy --csv demand.csv"]
)
def test_no_command_writes_over_what_a_python_model_reads(jaxmsp, command):
    inputs = {"shop.py": SCRIPT, "shop_prices.py": "PRICE = 3", "demand.csv": "demand\n1\n2\n"}
    for name, text in inputs.items():
        Path(name).write_text(text)
    for line, code in [("solve shop.py --output shop.policy", 0), (command, 2)]:
        run = jaxmsp(*line.split())
        del sys.modules["shop_prices"]  # as in a new process
        assert run.code == code
    assert "write over it" in run.err
    assert {name: Path(name).read_text() for name in inputs} == inputs


def test_python_keeps_a_models_own_files_too():
    for name, text in FARM.items():
        Path(name).write_text(text)
    before = contents()
    with pytest.raises(msp.InputError, match="does not write over it"):
        msp.write(msp.read("farm.sto"), "farm.mps")
    with pytest.raises(msp.InputError, match="read from that file"):
        msp.solve(msp.read("farm.sto"), output="farm.tim")
    assert contents() == before


@pytest.mark.parametrize(
    ("name", "samples", "complaint"),
    [("a.json", 10**6, "limited to"), ("a.mps", 10**4, "the limit is"), ("missing/a.json", 10, "cannot be written")],
)
def test_writing_checks_its_limits_before_it_samples(monkeypatch, name, samples, complaint):
    monkeypatch.setattr(msp.Samples, "applied_to", lambda *_: pytest.fail("it sampled"))
    with pytest.raises(msp.InputError, match=complaint):
        msp.write(shop(size=30), name, samples=samples)


def test_a_picture_with_too_many_panels_is_refused_before_simulating(jaxmsp, monkeypatch):
    msp.write(shop(size=30), "shop.json", samples=2)
    msp.solve(msp.read("shop.json"), backend="highs", output="a.policy")
    monkeypatch.setattr(msp.Policy, "simulate", lambda *_, **__: pytest.fail("it simulated"))
    keep = [word for number in range(30) for word in ("--keep", f"buy[{number}]")]
    run = jaxmsp("simulate", "shop.json", "--policy", "a.policy", "--plot", "a.svg", *keep)
    assert run.code == 2 and "panels, not 30" in run.err


def test_long_simulations_show_progress(jaxmsp, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_PAUSE", 0.0)
    options = "example:newsvendor", "--backend", "highs"
    closing = jaxmsp("solve", *options, "--simulate", 15_000, "--output", "a.policy")
    alone = jaxmsp("simulate", *options, "--paths", 15_000, "--policy", "a.policy")
    for run in (closing, alone):
        assert "simulating paths 10,001 to 15,000 of 15,000, stage 1" in run.err


def test_control_characters_are_spelt_out_in_bench_and_in_pictures(jaxmsp):
    name = "\x1b[31m<$a$>"
    msp.write(shop(name), "shop.json")
    run = jaxmsp("bench", "shop.json", "--backends", "highs", "--batches", 4, "--iterations", 2, "--seconds", 0.01)
    assert run.out.startswith(r"\x1b[31m<$a$>")
    policy = msp.solve(shop(name), backend="highs").policy
    for figure in (msp.plot_fans(policy.simulate(3), name), msp.plot_cost_to_go(policy, 0, {name: (0, 9)})):
        figure.savefig("a.svg")
        assert ElementTree.parse("a.svg").getroot().tag.endswith("svg")


def test_the_lp_file_of_a_diagnosis_reads_back_whatever_the_names():
    names = ["gen", "Bin", "st", "max", "bounds", "sos", "semi", "free", "integer", "inflow", "nano", "end", "2nd"]

    def build(stage, t):
        stage.constraint(sum(stage.variable(name, lower=0, upper=1) for name in names) >= 100, name="subject")

    with pytest.raises(msp.NoOptimumError):
        msp.solve(msp.Model(msp.LinearGraph(1), build), backend="highs")
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel("node-0.lp") == highspy.HighsStatus.kOk
    assert {f"_{name}" for name in names} <= set(highs.getLp().col_names_)


def test_a_platform_that_is_missing_is_named():
    command = [sys.executable, "-m", "jaxmsp", "solve", "example:newsvendor"]
    run = subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "nowhere"}, capture_output=True, text=True)
    assert run.returncode == 2 and 'JAX_PLATFORMS limits it to "nowhere"' in run.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of files")
def test_an_lp_that_a_full_disk_cuts_short_is_not_offered():
    Path("model.py").write_text(
        "import resource, jaxmsp as msp\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (40, 40))\n"
        "def build(stage, t):\n"
        "    stock = stage.state('stock', initial=0, lower=0, upper=5)\n"
        "    stage.constraint(stock.outgoing == stock.incoming + 4)\n"
        "model = msp.Model(msp.LinearGraph(2), build)\n"
    )
    command = [sys.executable, "-B", "-m", "jaxmsp", "solve", "model.py", "--backend", "highs"]
    run = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"TMPDIR": os.getcwd()})
    assert run.returncode == 3 and "The LP could not be written" in run.stderr
    assert not list(Path().glob("*.lp"))
