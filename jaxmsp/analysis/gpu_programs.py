"""Compiling for an NVIDIA H100 on a machine without one, and counting what the program would do there.

This needs the `cuda` extra, and without a GPU also JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 and JAX_PLATFORMS=cpu in the
environment. Nothing runs, so it shows launches, round trips and memory, and never speed.
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from jaxmsp.backends.choice import Backend
from jaxmsp.cost_to_go.risk import measures_by_node
from jaxmsp.errors import InputError
from jaxmsp.methods.cutting_plane.doasa import SDDP
from jaxmsp.methods.cutting_plane.drivers import HostDriver
from jaxmsp.methods.cutting_plane.on_device import DeviceDriver, fits_the_device
from jaxmsp.model.builder import Model
from jaxmsp.passes.cut_generators import CutGenerator
from jaxmsp.passes.passes import Passes
from jaxmsp.runtime.placement import Placement
from jaxmsp.solving import solve
from jaxmsp.stages.cases import Cases
from jaxmsp.stages.context import Context
from jaxmsp.stages.stages import Stages

_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 3_350 * 10**9,
}
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = .*?[)}\]] ([a-z-]+)\(")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "add-dependency"}


class Cost(NamedTuple):
    launches: int  # kernels, library calls and copies
    round_trips: int  # times that the host must wait for a predicate


def lock_step_passes(model: Model, backend: str, paths: int, precision: str = "float64") -> list[tuple[Any, tuple]]:
    """The jitted forward and backward pass as a GPU runs them, with their arguments after one iteration in HiGHS."""
    policy = solve(model, SDDP(), backend="highs", iterations=1).policy
    assert policy is not None
    context = Context(Backend(backend, precision=precision), Placement(jax.devices()[:1], lock_step=True))
    stages = Stages(policy._stages.problem, context, policy._stages.costs_to_go)
    passes, method = Passes(Cases(stages, averaged=False), measures_by_node(stages.problem, None)), SDDP(paths=paths)
    driver = DeviceDriver(HostDriver(passes, CutGenerator(), method), paths) if fits_the_device(passes) else None
    if driver is None or not driver.lattice.is_ready:
        raise InputError("Only a chain or Markov lattice whose stages have one shape runs as one program.")
    return [
        (context.placement.jitted(call.scan, (call.plan,)), (call.given, driver.lattice.memory(call), call.paths))
        for call in driver.calls(method.schedule(passes))
    ]


class Program:
    """A jitted function, compiled for the H100."""

    def __init__(self, jitted: Any, arguments: tuple) -> None:
        facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
        facts += " cuda_compute_capability { major: 9 }"
        target = f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {facts} }}'
        device = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1").devices[0]
        there = jax.sharding.NamedSharding(jax.sharding.Mesh([device], ("h100",)), jax.sharding.PartitionSpec())
        with jax.enable_x64():
            shapes = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, part.dtype, sharding=there), arguments)
            compiled = jitted.lower(*shapes).compile({"xla_gpu_autotune_level": "0"})
        self.text: str = compiled.as_text()
        self.scratch_bytes: int = compiled.memory_analysis().temp_size_in_bytes
        blocks = re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", self.text, re.MULTILINE | re.DOTALL)
        self._computations = {name: body.splitlines() for name, body in blocks}

    def loops(self, scope: str) -> list[str]:
        """The loops that stand directly in a `jax.named_scope`."""
        named = re.compile(rf' while\(.*op_name="[^"]*\b{scope}\)*/while"')
        return [line for line in self.text.splitlines() if named.search(line)]

    def turn(self, scope: str) -> Cost:
        """One turn of the dearest loop in that scope. An inner loop of unknown length counts as one turn, and a branch
        as its dearest side."""
        return max(map(self._turn, self.loops(scope)))

    def _turn(self, loop: str) -> Cost:
        body = self._cost(*re.findall(r"body=%([\w.-]+)", loop))
        if "known_trip_count" in loop:
            return body
        test = self._cost(*re.findall(r"condition=%([\w.-]+)", loop))
        return Cost(body.launches + test.launches, body.round_trips + 1)

    def _cost(self, computation: str) -> Cost:
        costs = [self._of_instruction(line) for line in self._computations[computation]]
        return Cost(sum(cost.launches for cost in costs), sum(cost.round_trips for cost in costs))

    def _of_instruction(self, line: str) -> Cost:
        operation = found[1] if (found := _INSTRUCTION.match(line)) else "constant"
        if operation == "while":
            trips = int(known[1]) if (known := re.search(r'known_trip_count":\{"n":"(\d+)"', line)) else 1
            return Cost(*(trips * count for count in self._turn(line)))
        if operation == "conditional":
            names = re.findall(r"%([\w.-]+)", line.partition("branch_computations={")[2].partition("}")[0])
            dearest = max(map(self._cost, names))
            return Cost(dearest.launches, dearest.round_trips + 1)
        if operation == "call":
            return self._cost(*re.findall(r"to_apply=%([\w.-]+)", line))
        return Cost(int(operation not in _FREE and not operation.endswith("-done")), 0)
