"""The seconds until the whole interval of the estimated gap lies within 1% of the bound, compiling included."""

from __future__ import annotations

import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jaxmsp as msp
from harness import read, with_range
from jaxmsp.training.result import Progress

MODELS = "brazil-12", "jade-52"
NEAR, RUNS = 0.01, 3


class Reached(Exception):
    pass


def watch(progress: Progress) -> None:
    """It is no rule, since one would switch the default stop off."""
    gap = progress.gap_estimate
    if gap and gap.mean + gap.half_width <= NEAR * abs(progress.objective):
        raise Reached(progress.iteration, progress.seconds, progress.objective, gap)


def one_run(name: str, seed: int) -> tuple[int, float, float]:
    """The iterations, the seconds, and the upper end of the gap's interval as a share of the bound."""
    try:
        result = msp.solve(read(name), progress=watch, simulate=2, seed=seed)
        found = result.iterations, result.seconds["total"], result.objective, result.gap_estimate
    except Reached as reached:
        found = reached.args
    iterations, seconds, bound, gap = found
    return iterations, seconds, (gap.mean + gap.half_width) / bound


def main() -> None:
    """Each run has a process of its own, so that it compiles."""
    for name in sys.argv[1:] or MODELS:
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            iterations, seconds, gaps = zip(*pool.map(one_run, [name] * RUNS, range(RUNS)))
        figures = f"{with_range(seconds, '.1f')} s, {with_range(iterations, '.0f')} iterations"
        print(f"{name}: {figures}, gap at most {with_range(gaps, '.2%')}", flush=True)


if __name__ == "__main__":
    main()
