"""The baseline of the races solves the same problem as jaxmsp."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmsp as msp

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


@pytest.mark.parametrize(("name", "size"), [("regions", {"plants": 3}), ("grid", {"buses": 8, "lakes": 2})])
def test_the_baseline_reaches_the_optimum_of_the_extensive_form(name, size, tmp_path):
    model = runpy.run_path(str(BENCHMARKS / f"{name}.py"))[name](stages=3, outcomes=3, **size)
    msp.write(model, tmp_path / "model.sof.json")
    command = [sys.executable, BENCHMARKS / "baseline.py", tmp_path / "model.sof.json", "--iterations", "80"]
    report = json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1])
    assert report["lower_bound"] == pytest.approx(msp.solve(model, "extensive").objective, rel=1e-6)
