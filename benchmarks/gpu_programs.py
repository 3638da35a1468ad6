"""What a backward pass, compiled for an H100, does there: its launches and its round trips to the host.

It needs the `cuda` extra but no GPU, and times nothing. Give the names of public models, or none for `brazil-12`.
"""

import os
import sys

os.environ |= {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_PLATFORMS": "cpu"}

from harness import read
from jaxmsp.analysis.gpu_programs import Program, lock_step_passes
from jaxmsp_kernels.simplex.pivoting import PIVOTS_IN_LOCK_STEP

PATHS = 64
TURNS = {  # the loop that makes each kernel's steps, and the steps in one turn of it
    "simplex": ("pivot, with its share of the cut search", "rounds", PIVOTS_IN_LOCK_STEP),
    "ipm": ("interior-point iteration", "iterations", 1),
    "pdhg": ("PDHG step", "steps", 1),
}

for name in sys.argv[1:] or ["brazil-12"]:
    print(f"{name}, {PATHS} paths\n{'':42}{'launches':>9}{'round trips':>13}{'scratch MB':>12}")
    for kernel, (step, scope, steps) in TURNS.items():
        program = Program(*lock_step_passes(read(name), kernel, PATHS)[1])
        launches, round_trips = program.turn(scope)
        print(f"{step:42}{launches / steps:9.1f}{round_trips / steps:13.2f}{program.scratch_bytes / 2**20:12.0f}")
        if kernel == "simplex":
            around, trips = program.turn("waves")
            print(f"{'  a wave, with one turn of each inner loop':42}{around:9}{trips:13}", flush=True)
