"""Whole passes, compiled by XLA's GPU compiler. They need the `cuda` extra, but no GPU."""

import json
import os
import re
import subprocess
import sys
from importlib.metadata import distributions

import pytest

HAS_CUDA = any(re.fullmatch(r"jax.cuda\d+.plugin", found.name) for found in distributions())
pytestmark = pytest.mark.skipif(not HAS_CUDA, reason="the cuda extra is not installed")

# JAX reads its environment once, so the compiler runs in a process of its own.
CENSUS = """
import json, re, sys
import jaxmsp as msp
from jaxmsp.analysis.gpu_programs import Program, lock_step_passes
from jaxmsp.examples import load
model, kernel, precision, scope = sys.argv[1:]
model = load(model) if model == "hydrothermal" else msp.read(model)
program = Program(*lock_step_passes(model, kernel, 16, precision)[1])
print(json.dumps({
    "turn": program.turn(scope),
    "rebuilds": [bool(re.search("known_trip_count", loop)) for loop in program.loops("rebuilding")],
    "leaves_the_device": bool(re.search(r"callback|outfeed|infeed|lapack", program.text)),
    "single_products": re.findall(r"= \\(?f32.*(?: dot\\(|cublas\\S*(?:gemm|matmul)).*", program.text),
}))
"""
LOOPS = {"simplex": "rounds", "ipm": "iterations", "pdhg": "steps"}


def census(model, kernel, precision="float64"):
    settings = os.environ | {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", CENSUS, str(model), kernel, precision, LOOPS[kernel]]
    done = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    return json.loads(done.stdout)


@pytest.mark.parametrize("kernel", LOOPS)
@pytest.mark.parametrize("size", ["small", "real"])
def test_a_whole_pass_compiles_and_its_inner_loop_asks_the_host_at_most_once(request, kernel, size):
    model = "hydrothermal" if size == "small" else request.getfixturevalue("instances") / "sof/plants-24.sof.json.gz"
    found = census(model, kernel)
    launches, round_trips = found["turn"]
    assert launches > 0
    assert round_trips <= 1
    assert not found["leaves_the_device"]
    if kernel == "simplex":
        assert found["rebuilds"] == [False]  # a loop that runs only if a lane asks


def test_float32_products_are_not_rounded_to_ten_bits(instances):
    products = census(instances / "sof/plants-24.sof.json.gz", "ipm", "float32")["single_products"]
    assert products  # XLA makes each a fused dot or a call to cuBLAS
    assert all(re.search(r"operand_precision\W+highest\W+highest", product, re.IGNORECASE) for product in products)
