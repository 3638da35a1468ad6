"""Each backend's time and steps for a lane at a trained stage, in CPU time.

Give the names of models, or none for all.
HiGHS appears twice: from the basis of the lane before, as it is usually run, and with a basis for each outcome.
`gpu_programs.py weather-12` gives the launches of the kernels on an H100.
"""

from __future__ import annotations

import sys
import time
from functools import partial

import numpy as np

import jaxmsp as msp
from grid import grid
from harness import read, with_range
from jaxmsp.analysis.bench import Specimen
from jaxmsp.backends.choice import SIMPLEX_BASIS
from jaxmsp.backends.highs.loader import WarmHighs, active_or_loaded
from jaxmsp_kernels.core.answers import has_bound

GAP, STATES, OUTCOMES, RUNS = 1e-6, 4, 8, 3
MODELS = {  # each with its iterations of training
    "jade-52": (lambda: read("jade-52"), 30),
    "plants-24": (lambda: read("plants-24"), 30),
    "weather-12": (lambda: read("weather-12"), 5),
    "grid": (grid, 20),
    "grid-60": (lambda: grid(buses=60, stages=6), 10),
    "grid-1300": (lambda: grid(buses=1300, lakes=40, stages=4, outcomes=8), 3),
}


def batches(specimen: Specimen) -> list[tuple[np.ndarray, np.ndarray]]:
    """The same outcomes at one state after another, as in training."""
    values = specimen.lanes(OUTCOMES)[1]
    return [(specimen.lanes(OUTCOMES)[0], values) for _ in range(1 + STATES)]


def from_the_lane_before(specimen: Specimen, lanes: list) -> tuple[float, float, float]:
    highs, pivots = WarmHighs(specimen.family, active_or_loaded), []
    highs.solve(specimen.cost_to_go, specimen.family.lanes(*lanes[0]))
    highs._warm._bases = None
    start = time.process_time()
    for states, values in lanes[1:]:
        pivots += list(highs.solve(specimen.cost_to_go, specimen.family.lanes(states, values)).iterations)
    return 1e3 * (time.process_time() - start) / len(pivots), np.median(pivots), 0.0


def measured(name: str, specimen: Specimen, lanes: list) -> tuple[float, float, float]:
    """The milliseconds for a lane, its median steps, and the share of the lanes that fail."""
    backend, family = specimen.solver(msp.Backend(name)).backend, specimen.family

    def solve(batch: tuple) -> np.ndarray:
        return backend.solve(np.zeros(OUTCOMES, int), *batch, family.accuracy(GAP), False, np.inf)

    solve(lanes[0])
    start = time.process_time()
    answer = family.shape.unpack(np.concatenate([solve(batch) for batch in lanes[1:]]))
    milliseconds = 1e3 * (time.process_time() - start) / len(answer.solved)
    return milliseconds, np.median(answer.iterations), np.mean(~has_bound(answer.solved))


def main() -> None:
    for name in sys.argv[1:] or MODELS:
        model, iterations = MODELS[name]
        specimen = Specimen.of(model(), iterations)
        runs, auto = [batches(specimen) for _ in range(RUNS)], specimen.solver(msp.Backend())
        print(f"{name}, {specimen}; auto takes {auto.best_backend}")
        print(f"{'':24}{'ms a lane':>28}{'median steps':>14}{'failed':>8}")
        names = ["highs", *["simplex"] * (auto.basis_size <= 2 * SIMPLEX_BASIS), "ipm", "pdhg"]
        solvers = {"highs, the lane before": from_the_lane_before} | {name: partial(measured, name) for name in names}
        for label, measure in solvers.items():
            times, steps, failed = zip(*(measure(specimen, lanes) for lanes in runs))
            shown = "" if label.startswith("highs") else f"{np.median(steps):.0f}"
            print(f"  {label:22}{with_range(times, '.2f'):>28}{shown:>14}{np.mean(failed):8.0%}", flush=True)


if __name__ == "__main__":
    main()
