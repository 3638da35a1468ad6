"""Races jaxmsp against baseline.py to a fixed lower bound, as whole processes, and prints a Markdown table.

The generated models need only this repository. The public ones join in when JAXMSP_INSTANCES names their folder.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jaxmsp as msp
from grid import grid
from harness import locate
from regions import regions

GENERATED = {"regions": regions, "grid": grid}
BOUNDS = {
    "regions": 950e3,
    "grid": 2.47e6,
    "brazil-12": 20.40e6,
    "brazil-12-wide": 19.8e6,
    "brazil-12-lagged": 24.9e6,
    "brazil-120": 179e6,
    "jade-52": 360e6,
    "plants-24": 18.5e6,
    "plants-24-lagged": 16.6e6,
}
COLUMNS = (
    "Model",
    "Bound",
    "Baseline",
    "Cold",
    "Warm",
    "Speed-up, cold and warm",
    "Baseline's LPs",
    "Our LPs, solved and only bounded",
)


class Finish(NamedTuple):
    seconds: float
    solved: int  # LPs
    bounded: int = 0  # LPs that took a stored dual, or stopped at a limit on pivots


def run(command: list[object], bound: float, environment: dict[str, str]) -> tuple[float, str]:
    """The seconds that a Python process takes to stop at the bound, and what it prints."""
    words, start = [sys.executable, *map(str, command), "--stop-at-bound", str(bound)], time.perf_counter()
    process = subprocess.run(words, env=os.environ | environment, capture_output=True, text=True)
    if process.returncode:
        sys.exit(f"{process.stderr}\n{' '.join(words)} ended with code {process.returncode}.")
    return time.perf_counter() - start, process.stdout


def require_bound(runner: str, report: dict, bound: float) -> None:
    if report["lower_bound"] is None or report["lower_bound"] < bound:
        sys.exit(f"{runner} stopped at {report['lower_bound']}, short of the bound {bound}.")


def run_baseline(model: Path, bound: float, seed: int) -> Finish:
    seconds, output = run([Path(__file__).with_name("baseline.py"), model, "--seed", seed], bound, {})
    report = json.loads(output.splitlines()[-1])
    require_bound("The baseline", report, bound)
    return Finish(seconds, report["lp_solves"])


def run_jaxmsp(model: Path, bound: float, seed: int, cache: Path) -> Finish:
    command = ["-m", "jaxmsp", "solve", model, "--seed", seed, "--json"]
    seconds, output = run(command, bound, {"JAX_COMPILATION_CACHE_DIR": str(cache)})
    report = json.loads(output)
    require_bound("jaxmsp", report, bound)
    bounded = report["lanes_bounded"]
    return Finish(seconds, sum(report["lp_solves"].values()) - bounded, bounded)


def race(name: str, bound: float, seed: int) -> list[str]:
    """One row of the table. The warm run has another seed, so that it cannot gain from repeating the cold one."""
    with tempfile.TemporaryDirectory() as folder:
        if name in GENERATED:
            model = Path(folder, f"{name}.sof.json")
            msp.write(GENERATED[name](), model)
        else:
            model = locate(name)
        baseline = run_baseline(model, bound, seed)
        cold = run_jaxmsp(model, bound, seed, Path(folder, "cache"))
        warm = run_jaxmsp(model, bound, seed + 1, Path(folder, "cache"))
    times = [f"{finish.seconds:.1f} s" for finish in (baseline, cold, warm)]
    speed_ups = f"{baseline.seconds / cold.seconds:.1f} and {baseline.seconds / warm.seconds:.1f}"
    counts = [f"{baseline.solved:,}", f"{warm.solved:,} and {warm.bounded:,}"]
    return [f"`{name}`", f"{bound:,.0f}", *times, speed_ups, *counts]


def main() -> None:
    available = list(BOUNDS if os.environ.get("JAXMSP_INSTANCES") else GENERATED)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=available, help=f"any of {', '.join(BOUNDS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1.0, help="race to this share of each bound, for a quick try")
    options = parser.parse_args()
    if unknown := [name for name in options.models if name not in BOUNDS]:
        parser.error(f"there is no race for {', '.join(unknown)}; choose from {', '.join(BOUNDS)}")
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|", flush=True)
    for name in options.models:
        print(f"| {' | '.join(race(name, options.share * BOUNDS[name], options.seed))} |", flush=True)


if __name__ == "__main__":
    main()
