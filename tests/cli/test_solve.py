"""`jaxmsp solve` from end to end, in a process of its own."""

import json
import subprocess
import sys

import pytest

import jaxmsp as msp
from formats.sof_documents import NEWSVENDOR_PROFIT, constraint, newsvendor, saved, stage, variable
from jaxmsp.cli.progress import describe
from jaxmsp.examples import load


def solve(document, options):
    command = [sys.executable, "-m", "jaxmsp", "solve", saved(document), *options.split()]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300)


def test_the_optimum_is_proven():
    done = solve(newsvendor(), "--json --gap 1e-7 --paths 2 --verify 1 --simulate 50")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["status"], result["sense"], result["estimate"]["paths"]) == ("optimal", "max", 50)
    assert [result[key] for key in ("objective", "lower_bound", "upper_bound")] == pytest.approx(
        [NEWSVENDOR_PROFIT] * 3
    )
    assert result["first_stage"] == pytest.approx({"kept": 10})
    assert result["verify"]["checked"] > 0


def test_risk_reaches_the_solver_and_the_summary_shows_the_result():
    document = newsvendor()
    stage(document, "buy")["constraints"].append(constraint(variable("kept"), "EqualTo", value=12))
    done = solve(document, "--backend highs --cvar-weight 0.5 --cvar-tail 0.25")
    assert done.stdout.startswith("news: optimal"), done.stderr
    objective = next(line for line in done.stdout.splitlines() if line.startswith("Objective")).split()[1]
    assert float(objective) == pytest.approx(1.5 * (0.5 * 11.2 + 0.5 * 10) - 12)


def test_an_infeasible_model_exits_with_3():
    document = newsvendor()
    stage(document, "sell")["constraints"].append(constraint(variable("sold"), "GreaterThan", lower=12))
    done = solve(document, "--json --backend highs")
    assert (done.returncode, json.loads(done.stdout)["status"]) == (3, "infeasible")
    assert "day" in done.stderr


def test_a_setting_of_another_method_is_refused():
    done = solve(newsvendor(), "--method extensive --paths 4")
    assert (done.returncode, done.stdout) == (2, "")
    assert "paths" in done.stderr


@pytest.mark.parametrize(("method", "word"), [("sddp", "bound"), ("sdlp", "in-sample estimate")])
def test_the_progress_line_calls_only_a_bound_a_bound(method, word):
    last = msp.solve(load("newsvendor"), method, iterations=3, backend="highs").history[-1]
    assert f"  {word} {last.objective:.8g}" in describe(last)
