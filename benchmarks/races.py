"""Races jaxmsp against baseline.py to a fixed lower bound, as whole processes, and prints a Markdown table.

The generated models need only this repository. The public ones join in if they are in the folder JAXMSP_INSTANCES.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import jaxmsp as msp
from grid import grid
from harness import is_present, locate, with_range
from regions import regions

BASELINE = Path(__file__).with_name("baseline.py")
GENERATED = {"regions": regions, "grid": grid}
BOUNDS = {
    "regions": 950e3,
    "grid": 2.47e6,
    "brazil-12": 20.40e6,
    "brazil-12-wide": 19.8e6,
    "brazil-12-lagged": 24.9e6,
    "brazil-120": 179e6,
    "cascade-30": 406.42,
    "jade-52": 360e6,
    "plants-24": 18.5e6,
    "plants-24-lagged": 16.6e6,
    "plants-60-lagged": 33.3e6,
    "weather-12": 143e6,
    "jade-52:long": 360.74e6,
    "plants-24:long": 20.45e6,
}
TIMES = ("Model", "Baseline, s", "Cold, s", "Warm, s", "Speed-up, cold", "Speed-up, warm")
SOURCES = ("More cores", "Fewer LPs solved", "Less time for each", "LPs only bounded, %")


class Finish(NamedTuple):
    seconds: float
    solved: int  # LPs
    bounded: int = 0  # LPs that took a stored dual, or stopped at a limit on pivots


def model_file(name: str, folder: str) -> Path:
    """A generated model is written to the folder first."""
    if name not in GENERATED:
        return locate(name.removesuffix(":long"))
    path = Path(folder, f"{name}.sof.json")
    msp.write(GENERATED[name](), path)
    return path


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
    seconds, output = run([BASELINE, model, "--seed", seed], bound, {})
    report = json.loads(output.splitlines()[-1])
    require_bound("The baseline", report, bound)
    return Finish(seconds, report["lp_solves"])


def run_jaxmsp(model: Path, bound: float, seed: int, cache: str) -> Finish:
    command = ["-m", "jaxmsp", "solve", model, "--seed", seed, "--json"]
    seconds, output = run(command, bound, {"JAX_COMPILATION_CACHE_DIR": cache})
    report = json.loads(output)
    require_bound("jaxmsp", report, bound)
    bounded = report["lanes_bounded"]
    return Finish(seconds, sum(report["lp_solves"].values()) - bounded, bounded)


def run_cold_and_warm(model: Path, bound: float, seed: int) -> tuple[Finish, Finish]:
    """The warm run has another seed, so that it cannot gain from repeating the cold one."""
    with tempfile.TemporaryDirectory() as cache:
        return run_jaxmsp(model, bound, seed, cache), run_jaxmsp(model, bound, seed + 1, cache)


@contextmanager
def on_one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def sources(baseline: Finish, warm: Finish, alone: Finish) -> list[float]:
    """Three factors whose product is the warm speed-up, and the percentage of `alone`'s LPs that were only bounded."""
    fewer = baseline.solved / alone.solved
    factors = alone.seconds / warm.seconds, fewer, baseline.seconds / alone.seconds / fewer
    return [*factors, 100 * alone.bounded / (alone.solved + alone.bounded)]


def race(name: str, bound: float, seed: int, with_sources: bool) -> list[float]:
    """One run's figures for a row of the table."""
    with tempfile.TemporaryDirectory() as folder:
        model = model_file(name, folder)
        baseline = run_baseline(model, bound, seed)
        cold, warm = run_cold_and_warm(model, bound, seed)
        row = [finish.seconds for finish in (baseline, cold, warm)]
        row += [baseline.seconds / finish.seconds for finish in (cold, warm)]
        if with_sources:
            with on_one_core():
                _, alone = run_cold_and_warm(model, bound, seed)
            row += sources(baseline, warm, alone)
    return row


def main() -> None:
    available = [name for name in BOUNDS if name in GENERATED or is_present(name.removesuffix(":long"))]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=available, help=f"any of {', '.join(BOUNDS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=3, help="of each race, with other seeds, for a median and a range")
    parser.add_argument("--share", type=float, default=1.0, help="race to this share of each bound, for a quick try")
    parser.add_argument("--sources", action="store_true", help="also run on one core, and split the warm speed-up")
    options = parser.parse_args()
    if unknown := [name for name in options.models if name not in available]:
        parser.error(f"there is no race or no file for {', '.join(unknown)}; choose from {', '.join(available)}")
    if options.sources and not hasattr(os, "sched_setaffinity"):
        parser.error("--sources needs Linux, to keep a process on one core")
    columns = TIMES + SOURCES if options.sources else TIMES
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|", flush=True)
    for name in options.models:
        seeds = range(options.seed, options.seed + 2 * options.runs, 2)
        runs = [race(name, options.share * BOUNDS[name], seed, options.sources) for seed in seeds]
        print(f"| `{name}` | {' | '.join(with_range(figures, '.1f') for figures in zip(*runs))} |", flush=True)


if __name__ == "__main__":
    main()
