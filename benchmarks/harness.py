"""What the benchmarks share: the public models, and the baseline of one warm-started HiGHS solve after another."""

from __future__ import annotations

import os
import resource
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import jaxmsp as msp
from jaxmsp.analysis.bench import Specimen
from jaxmsp.backends.highs.loader import WarmHighs, active_or_loaded


def locate(name: str) -> Path:
    if not (folder := os.environ.get("JAXMSP_INSTANCES")):
        sys.exit("Set JAXMSP_INSTANCES to the folder of public models, with sof/ and smps/ in it.")
    return next(Path(folder, "sof").glob(f"{name}.sof.json*"), Path(folder, "smps", name))


def is_present(name: str) -> bool:
    return bool(os.environ.get("JAXMSP_INSTANCES")) and locate(name).exists()


def read(name: str) -> msp.Model:
    with warnings.catch_warnings(action="ignore", category=msp.JaxmspWarning):
        return msp.read(locate(name))


def peak_megabytes() -> float:
    """Of this process, so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def running_seconds(result: msp.Result) -> float:
    return result.seconds["total"] - result.seconds["compile"]


def with_range(values: Sequence[float], form: str) -> str:
    """Their median, with the least and the largest."""
    return f"{np.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def highs_loop_rate(specimen: Specimen, count: int) -> float:
    """LPs a second of a bare loop on one thread: it changes only what differs, and certifies nothing."""
    highs = WarmHighs(specimen.family, active_or_loaded)
    highs.solve(specimen.cost_to_go, specimen.family.lanes(*specimen.lanes(8)))
    lanes, start = specimen.family.lanes(*specimen.lanes(count)), time.perf_counter()
    with np.errstate(invalid="ignore"):
        highs.solve(specimen.cost_to_go, lanes)
    return count / (time.perf_counter() - start)
