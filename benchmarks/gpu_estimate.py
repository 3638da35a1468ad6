"""An estimate of an H100's time to a race's bound, for several widths of a pass. Nothing runs on a GPU.

The GPU's schedule runs here in lock step, which gives the waves and the pivots of each step. The launches come from the
passes as they are compiled for an H100. Compiling, and the host's work between passes, are left out. Give the names of
races, or none for two small ones; a race of real size takes hours in lock step on a CPU.
"""

import os
import sys
from dataclasses import replace

os.environ |= {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_PLATFORMS": "cpu"}

import numpy as np

import jaxmsp as msp
from harness import read
from jaxmsp.analysis.gpu_programs import Cost, Program, lock_step_passes
from jaxmsp.backends.kernels.simplex import Simplex
from jaxmsp.methods.cutting_plane.doasa import Automatic
from jaxmsp.runtime.placement import Placement
from jaxmsp_kernels.simplex.pivoting import PIVOTS_IN_LOCK_STEP
from races import BOUNDS

WIDTHS = 16, 50, 128
LAUNCH, ROUND_TRIP, BANDWIDTH = 4e-6, 20e-6, 2e12  # assumed: seconds, seconds, and bytes in a second


def seconds(cost: Cost) -> float:
    return cost.launches * LAUNCH + cost.round_trips * ROUND_TRIP


def batches_until(model: msp.Model, bound: float, paths: int) -> tuple[int, np.ndarray]:
    """The iterations, and for each batch its waves, its turns of pivots, and the bytes that those rewrite."""
    batches, run = [], Simplex._run

    class InLockStep(Automatic):
        def start(self, task):
            task.context.placement = Placement(task.context.placement.devices, lock_step=True)
            return super().start(task)

        def schedule(self, passes):
            return replace(super().schedule(passes), on_device=False)  # the same steps, where they can be counted

    def counted(backend, plan, rows, requests):
        answers = run(backend, plan, rows, requests)
        waves = np.array_split(answers[:, 1], -(-len(answers) // plan.width))
        turns = sum(1 + wave.max() // PIVOTS_IN_LOCK_STEP for wave in waves)
        batches.append(
            (len(waves), turns, turns * PIVOTS_IN_LOCK_STEP * len(waves[0]) * 16 * backend.form.system.size**2)
        )
        return answers

    Simplex._run = counted
    try:
        iterations = msp.solve(model, InLockStep(paths=paths), backend="simplex", stop_at_bound=bound).iterations
    finally:
        Simplex._run = run
    return iterations, np.array(batches)


print(f"{'':12}{'paths':>6}{'iterations':>11}{'waves':>8}{'pivots':>9}{'estimated s':>13}")
for name in sys.argv[1:] or ["brazil-12", "cascade-30"]:
    model = read(name)
    program = Program(*lock_step_passes(model, "simplex", WIDTHS[1])[1])
    step, wave, turn = (seconds(program.turn(scope)) for scope in ("stages", "waves", "rounds"))
    for paths in WIDTHS:
        iterations, batches = batches_until(model, BOUNDS[name], paths)
        waves, turns, traffic = batches.sum(axis=0)
        total = len(batches) * step + (waves - len(batches)) * wave + (turns - waves) * turn + traffic / BANDWIDTH
        print(
            f"{name:12}{paths:6}{iterations:11}{waves:8.0f}{turns * PIVOTS_IN_LOCK_STEP:9.0f}{total:13.2f}", flush=True
        )
