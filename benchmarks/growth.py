"""How an iteration's time and the peak memory grow with outcomes, stages, paths and cuts. Each run is a process."""

from __future__ import annotations

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import jaxmsp as msp
from harness import peak_megabytes, read


def run(name: str, iterations: int, paths: int | None, samples: int | None = None) -> tuple[np.ndarray, float]:
    """The seconds of each iteration but the first, which compiles, and the peak memory. No `paths` is the default."""
    method = msp.SDDP(paths=paths) if paths else "auto"
    result = msp.solve(read(name), method, iterations=iterations, samples=samples)
    return np.diff([progress.seconds for progress in result.history]), peak_megabytes()


def apart(*arguments: object) -> tuple[np.ndarray, float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(run, *arguments).result()


def main() -> None:
    pairs = {
        "outcomes": (("brazil-12-wide", 30, 2, 100), ("brazil-12-wide", 30, 2, 1000)),
        "stages": (("brazil-12", 100, 2), ("brazil-120", 100, 2)),
        "paths": (("brazil-12", 30, 2), ("brazil-12", 30, 20)),
    }
    for what, runs in pairs.items():
        (few, less), (many, more) = (apart(*arguments) for arguments in runs)
        memory = f"{more / less:.1f} times the memory ({more:.0f} MB)"
        print(f"10 times the {what}: {many.mean() / few.mean():.1f} times an iteration's time, {memory}", flush=True)
    for paths in (2, None):
        seconds = apart("brazil-12", 2020, paths)[0]
        early, late = np.median(seconds[180:220]), np.median(seconds[1980:])
        print(f"iteration 2,000, {paths or 'default'} paths: {late / early:.1f} times iteration 200 ({early:.3f} s)")


if __name__ == "__main__":
    main()
