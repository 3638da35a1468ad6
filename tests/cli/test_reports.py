"""What `solve` prints, for results that are made by hand."""

import json
import math
import sys
from dataclasses import dataclass, replace

import numpy as np
import pytest

from formats.sof_documents import newsvendor, saved
from jaxmsp.cli import solve
from jaxmsp.cli.progress import progress_display
from jaxmsp.errors import NoOptimumError
from jaxmsp.policy.estimate import Estimate
from jaxmsp.training.result import Progress, Result, summary


@dataclass
class Checks:
    checked: int
    max_error: float


RESULT = Result(
    status="iteration_limit",
    reason="The limit of 40 iterations was reached.",
    objective=20412345.678,
    lower_bound=20412345.678,
    upper_bound=None,
    estimate=Estimate(20.5e6, 1.25e5, 4000),
    first_stage={"flow[/bold]": np.float64(3.5), "spill\x1b[2J": -0.0},
    lp_solves={"pool": np.int64(1000), "simplex": 2000, "ipm": 0, "pdhg": 0, "highs": 3},
    fallbacks=3,
    verify=Checks(300, 2e-11),
    sense="min",
    method="sddp",
    device="cpu",
    iterations=40,
    seconds={"total": 12.34, "compile": 4.0},
    notes=("The bound is the sample's.",),
)
PROGRESS = Progress(12, 4.0, 1234.5, None, Estimate(1300, 20, 50), 80_000, "[gpu]")


@pytest.fixture
def solve_gives(jaxmsp, monkeypatch):
    def run(outcome, *options):
        def stand_in(model, options):
            print("noise from a library")
            if isinstance(outcome, Exception):
                raise outcome
            return outcome

        monkeypatch.setattr(solve, "_solve", stand_in)
        return jaxmsp("solve", saved(newsvendor()), *options)

    return run


def test_the_summary_holds_everything_a_reader_needs():
    assert summary(RESULT, "lake").text().splitlines() == [
        "lake: iteration limit",
        "The limit of 40 iterations was reached.",
        "",
        "Objective    20412345.68 (minimised)",
        "Lower bound  20412345.68",
        "Upper bound  not proven",
        "Estimate     20500000 ± 125000 (95%, 4,000 paths)",
        "Method       sddp on cpu, 40 iterations",
        "Time         12.3 s, of which 4.0 s compiling",
        "LPs solved   3,003 (pool 1,000, simplex 2,000, highs 3)",
        "Fallbacks    3 LPs went to HiGHS after a kernel failed on them",
        "Verified     300 LPs against HiGHS, largest relative error 2.0e-11",
        "",
        "First stage",
        "  flow[/bold]  3.5",
        "  spill\\x1b[2J    0",
        "",
        "Note: The bound is the sample's.",
    ]


def test_a_lane_that_was_only_bounded_is_not_shown_as_solved(capsys):
    text = str(replace(RESULT, lanes_bounded=900))
    assert "LPs solved   2,103 (pool 100, simplex 2,000, highs 3)\nLPs bounded  900" in text
    assert replace(RESULT, lanes_bounded=900).to_json()["lanes_bounded"] == 900
    with progress_display() as display:
        display(replace(PROGRESS, lanes_bounded=60_000))
    assert " 5,000 LPs/s" in capsys.readouterr().err


def test_a_long_first_stage_shows_the_first_that_are_not_zero():
    text = str(replace(RESULT, first_stage={f"x{i}": float(i % 2) for i in range(100)}))
    assert "x23" in text
    assert "x22" not in text
    assert "88 more are not shown" in text


def test_json_is_strict_and_alone(solve_gives):
    run = solve_gives(replace(RESULT, upper_bound=math.inf), "--json", "--stop-at-bound", "-4e6")
    found = json.loads(run.out, parse_constant=pytest.fail)
    assert (run.code, found["upper_bound"], found["lp_solves"]["pool"]) == (0, None, 1000)
    assert found["estimate"] == {"mean": 20.5e6, "half_width": 1.25e5, "paths": 4000}


def test_an_interrupted_run_prints_its_result(solve_gives):
    run = solve_gives(replace(RESULT, status="interrupted", objective=None, first_stage=None))
    assert run.code == 130
    assert run.out.startswith("news: interrupted")


def test_no_optimum_keeps_the_keys_of_a_result(solve_gives):
    run = solve_gives(NoOptimumError("infeasible", "Node day is infeasible."), "--json")
    found = json.loads(run.out)
    assert (run.code, found["status"], found["sense"], found["objective"]) == (3, "infeasible", "max", None)
    assert found.keys() == RESULT.to_json().keys()
    assert "Node day is infeasible." in run.err


def test_a_log_gets_ever_fewer_lines(capsys):
    with progress_display() as display:
        for seconds in range(200):
            display(replace(PROGRESS, seconds=seconds))
    lines = capsys.readouterr().err.splitlines()
    assert [int(line.split()[2]) for line in lines] == [2, 4, 8, 16, 32, 64, 124, 184]
    assert lines[1] == "iteration 12  4 s  bound 1234.5  estimate 1300 ± 20  20,000 LPs/s  [gpu]"


def test_a_terminal_gets_a_live_line_without_markup(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    with progress_display() as display:
        display(replace(PROGRESS, seconds=1.0))
    out, err = capsys.readouterr()
    assert out == ""
    assert "80,000 LPs/s  [gpu]" in err
