"""The host's own work for a lane, when the passes of `brazil-12` stay on the device and lanes run in lock step."""

import time

import jax
import numpy as np

from harness import read
from jaxmsp.analysis.gpu_programs import lock_step_passes
from jaxmsp.runtime.compiler import COMPILER

PATHS, ITERATIONS = 64, 10

passes, rng = lock_step_passes(read("brazil-12"), "simplex", PATHS), np.random.default_rng(0)
placement, counts, on_device = passes.lattice.placement, passes.lattice.context.counts, []
run = placement.run


def timed(*arguments):
    """Dispatching and running the program is the device's time."""
    start = time.perf_counter()
    results = jax.block_until_ready(run(*arguments))
    on_device.append(time.perf_counter() - start)
    return results


placement.run, on_host = timed, []
for _ in range(ITERATIONS):
    start, compiling, lanes = time.perf_counter(), COMPILER.seconds, counts.total()
    passes.iterate(rng)
    passes._passes.solve_root()
    if COMPILER.seconds == compiling:
        on_host.append((time.perf_counter() - start - on_device[-1]) / (counts.total() - lanes))
print(f"{PATHS} paths, {counts.total() // ITERATIONS:,} lanes an iteration, {counts['fallback']} fallbacks")
print(f"host: {1e6 * np.median(on_host):.3f} µs a lane (median of {len(on_host)} iterations that compiled nothing)")
