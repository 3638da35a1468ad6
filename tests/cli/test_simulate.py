import json
from pathlib import Path

import pandas as pd
import pytest

import jaxmsp as msp
from formats.sof_documents import NEWSVENDOR_PROFIT, newsvendor, saved


@pytest.fixture
def simulate(jaxmsp):
    policy = msp.solve(msp.read(saved(newsvendor())), backend="highs").policy
    policy.save("news.policy")
    policy.write_cuts("cuts.json")

    def run(options, policy="--policy news.policy"):
        return jaxmsp("simulate", "news.sof.json", *f"{policy} --backend highs {options}".split())

    return run


@pytest.mark.parametrize("policy", ["--policy news.policy", "--sddp-cuts cuts.json"])
def test_the_estimate(simulate, policy):
    run = simulate("--paths 50 --json", policy)
    assert run.code == 0, run.err
    assert json.loads(run.out)["estimate"] == pytest.approx({"mean": NEWSVENDOR_PROFIT, "half_width": 0, "paths": 50})
    assert "1,000 paths" in simulate("", policy).out


def test_series_in_and_files_out(simulate):
    Path("days.csv").write_text("Path;Stage;Demand\na;0;\na;1;8,5\nb;0;\nb;1;12\n")
    run = simulate("--series days.csv --csv out.csv --plot out.png --keep sold --keep supply")
    assert "independent" in run.out, run.err
    table = pd.read_csv("out.csv").query("stage == 1")
    assert table["sold"].tolist() == pytest.approx([8.5, 10], rel=1e-14)
    assert table["dual:supply"].tolist() == [0, 1.5]
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_validation_and_the_result_file(simulate):
    report = json.loads(simulate("--validation --result-file result.json --plot out.svg --json").out)
    assert (report["paths"], report["estimate"], report["total"]) == (1, None, pytest.approx(3.5))
    assert len(json.loads(Path("result.json").read_text())["scenarios"]) == 1


def test_an_infeasible_path_gives_no_estimate(simulate):
    Path("days.csv").write_text("path,demand\na,\na,-1\nb,\nb,12\n")
    run = simulate("--series days.csv --json")
    assert (run.code, json.loads(run.out)["estimate"], json.loads(run.out)["infeasible_paths"]) == (0, None, 1)
    assert "Node day is infeasible" in run.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--paths 0", "at least 1"),
        ("--paths 5 --validation", "not allowed with"),
        ("--series missing.csv", "missing.csv"),
        ("--result-file r.json", "needs --validation"),
        ("--csv nowhere/out.csv", "cannot be written"),
        ("--csv news.policy", "does not write over it"),
        ("--plot out.doc", "must end in"),
        ("--csv out.csv --keep sould", 'closest name is "sold"'),
        ("--policy news.sof.json", "news.sof.json"),
    ],
)
def test_bad_input(simulate, options, message):
    run = simulate(options)
    assert (run.code, run.out) == (2, "")
    assert message in run.err


def test_solve_uses_the_risk_of_a_model_unless_told_otherwise(jaxmsp):
    Path("mine.py").write_text("from jaxmsp.examples.portfolio import model, risk\n")

    def objective(model, *options):
        return json.loads(jaxmsp("solve", model, "--method", "extensive", "--json", *options).out)["objective"]

    assert [objective("example:portfolio"), objective("mine.py")] == pytest.approx([106.5532428] * 2)
    assert objective("mine.py", "--cvar-tail", 1) == pytest.approx(126.5167973)


def test_solve_takes_a_future_bound_and_draws_its_progress(jaxmsp):
    options = "--backend highs --iterations 2 --future-bound -5 --plot run.png"
    run = jaxmsp("solve", "example:inventory", *options.split())
    assert "future bound that you gave" in run.out
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")
