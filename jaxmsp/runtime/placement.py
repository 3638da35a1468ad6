"""Moving arrays to and from the devices, and sharding a batch among those of this host."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmsp.runtime import hosts
from jaxmsp.runtime.compiler import COMPILER, Source

LANES = "lanes"  # the name of the mesh's one axis
CPU_MEMORY = 2**30  # what a kernel may use where the device does not say


class Placement:
    """Where arrays go: each device gets its own lanes and memory, and a copy of the rest."""

    def __init__(self, devices: Sequence[Any], lock_step: bool | None = None) -> None:
        """`lock_step` solves many lanes at once, as on a GPU, even on a CPU."""
        self.devices, self.platform = tuple(devices), devices[0].platform
        everywhere = hosts.total(f"{self.platform} devices", len(devices))
        self.name = self.platform if everywhere == 1 else f"{self.platform} x{everywhere}"
        self.lock_step = self.platform != "cpu" if lock_step is None else lock_step
        self.mesh = Mesh(np.array(devices), (LANES,)) if len(devices) > 1 else None
        self.in_place = not self.lock_step and self.mesh is None
        self._copied: Any = NamedSharding(self.mesh, PartitionSpec()) if self.mesh else devices[0]
        self._split: Any = NamedSharding(self.mesh, PartitionSpec(LANES)) if self.mesh else self._copied
        limit = (devices[0].memory_stats() or {}).get("bytes_limit", 4 * CPU_MEMORY)
        self.memory = hosts.least(f"{self.platform} memory", limit) // 4

    def copy(self, tree: Any) -> Any:
        return self._put(tree, self._copied)

    def split(self, tree: Any) -> Any:
        return self._put(tree, self._split)

    def lend(self, array: Any, split: bool = False) -> Any:
        """An argument that changes from call to call. One CPU reads it in place, which saves most of a small call."""
        return array if self.in_place else self._put(array, self._split if split else self._copied)

    def fetch(self, tree: Any) -> Any:
        """Arrays that are the same on all devices, in NumPy."""
        if self.in_place and isinstance(tree, jax.Array):
            return np.asarray(tree)
        return jax.device_get(jax.tree.map(lambda part: part.addressable_data(0), tree) if self.mesh else tree)

    def call(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """Run a small kernel on this host's first device, from NumPy arrays to one."""

        device = self.devices[0]

        def jaxmsp_call(*arguments: Any) -> Any:  # the cache knows our programs by their names
            return function(*arguments)

        with jax.enable_x64():
            arguments = arrays if device == jax.local_devices()[0] and self.in_place else jax.device_put(arrays, device)
            program = COMPILER.compiled(
                Source((function, device), lambda: jax.jit(jaxmsp_call), arguments, self.platform)
            )
            return jax.device_get(program(*arguments))

    def jitted(self, program: Callable[..., Any], plans: tuple) -> Any:
        """`program(*plans, exchange, shared, memory, own)` for all devices. It returns a result, which must be the same
        on each, and its new memory. `exchange` joins the arrays of all devices along their first axis."""

        def exchange(tree: Any) -> Any:
            return jax.lax.all_gather(tree, LANES, tiled=True) if self.mesh else tree

        def jaxmsp_step(shared: Any, memory: Any, own: Any) -> tuple[Any, Any]:
            return program(*plans, exchange, shared, memory, own)

        if not self.mesh:
            return jax.jit(jaxmsp_step, donate_argnums=1)
        same, own = PartitionSpec(), PartitionSpec(LANES)
        sharded = jax.shard_map(
            jaxmsp_step, mesh=self.mesh, in_specs=(same, own, own), out_specs=(same, own), check_vma=False
        )
        return jax.jit(sharded, donate_argnums=1)

    def source(self, program: Callable[..., Any], plans: tuple, *arguments: Any) -> Source:
        return Source((program, plans, self.devices), lambda: self.jitted(program, plans), arguments, self.platform)

    def run(self, program: Callable[..., Any], plans: tuple, *arguments: Any) -> Any:
        with jax.enable_x64():
            return COMPILER.compiled(self.source(program, plans, *arguments))(*arguments)

    def _put(self, tree: Any, sharding: Any) -> Any:
        with jax.enable_x64():
            return jax.device_put(tree, sharding)


def power_above(count: int, base: int) -> int:
    """The least power of `base` that is at least `count`."""
    power = 1
    while power < count:
        power *= base
    return power
