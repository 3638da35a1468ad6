"""Simulation of brazil-12: the default backend beside HiGHS, and peak memory by the number of paths.

JAXMSP_INSTANCES=FOLDER python benchmarks/simulation.py
"""

from __future__ import annotations

import argparse
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import jaxmsp as msp
from harness import locate, peak_megabytes
from jaxmsp.policy.policy import Policy


def compare_backends(model: msp.Model, saved: Path, paths: int) -> None:
    """Each backend first follows a few other paths, so that compiling is not timed."""
    seconds = {}
    for backend in ("auto", "highs"):
        policy = Policy.load(saved, model, backend)
        policy.estimate(10, seed=1)
        start = time.perf_counter()
        estimate = policy.estimate(paths)
        seconds[backend] = time.perf_counter() - start
        print(
            f"{backend:6} {paths:,} paths, {seconds[backend]:.2f} s: {estimate.mean:,.0f} ± {estimate.half_width:,.0f}"
        )
    print(f"The default backend is {seconds['highs'] / seconds['auto']:.1f} times as fast.")


def peaks_by_paths(file: Path, saved: Path, counts: list[int]) -> list[float]:
    """The process's peak so far, after an estimate on each number of paths."""
    policy, peaks = Policy.load(saved, msp.read(file)), []
    for paths in counts:
        policy.estimate(paths)
        peaks.append(peak_megabytes())
    return peaks


def train(file: Path, saved: Path, iterations: int) -> None:
    msp.solve(msp.read(file), iterations=iterations, output=saved)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=200, help="of training")
    parser.add_argument("--paths", type=int, default=10_000, help="for the comparison of backends")
    parser.add_argument("--memory-paths", type=int, nargs="+", default=[10_000, 30_000, 100_000])
    options = parser.parse_args()
    file, counts = locate("brazil-12"), sorted(options.memory_paths)

    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder, "brazil-12.policy")
        # A process for each task, so that the peak of training does not hide that of simulating.
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
            fresh.submit(train, file, saved, options.iterations).result()
            peaks = fresh.submit(peaks_by_paths, file, saved, counts).result()
        compare_backends(msp.read(file), saved, options.paths)
    for paths, peak in zip(counts, peaks):
        print(f"Peak memory with {paths:>9,} paths: {peak:,.0f} MB")


if __name__ == "__main__":
    main()
