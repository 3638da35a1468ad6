"""The ladder's rung on the device: it pads, chunks and shards batches for a kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding
from jaxmsp_kernels.certificates import Accuracy
from jaxmsp_kernels.cholesky import LARGEST_BY_HAND
from jaxmsp_kernels.pool import empty_pool
from jaxmsp_kernels.step import Plan, Shared, backward_step

from jaxmsp.errors import InputError
from jaxmsp.future.cuts import Cuts
from jaxmsp.model.program import Floats, Ints
from jaxmsp.stage.cut_blocks import CutBlocks
from jaxmsp.stage.family import Family
from jaxmsp.stage.runtime import COMPILER
from jaxmsp.stage.templates import template

LANES = "lanes"  # the name of the mesh's one axis
CPU_BATCH = 256  # one size for all batches, so one compilation; padding is skipped, not solved
CPU_MEMORY = 2**30  # what a kernel may use where the device does not say
POOL_ENTRIES, POOL_BYTES = 128, 4 * 2**20
LARGEST_DENSE = 8 * 2**30  # bytes of one lane, beyond which a dense kernel refuses a stage


class Placement:
    """Where arrays go: each device gets its own lanes and memory, and a copy of the rest."""

    def __init__(self, devices: Sequence[Any], lock_step: bool | None = None) -> None:
        """`lock_step` solves many lanes at once, as on a GPU, even on a CPU."""
        self.devices, self.platform = tuple(devices), devices[0].platform
        self.name = self.platform if len(devices) == 1 else f"{self.platform} x{len(devices)}"
        self.lock_step = self.platform != "cpu" if lock_step is None else lock_step
        self.mesh = Mesh(np.array(devices), (LANES,)) if len(devices) > 1 else None
        self._copied: Any = NamedSharding(self.mesh, PartitionSpec()) if self.mesh else SingleDeviceSharding(devices[0])
        self._split: Any = NamedSharding(self.mesh, PartitionSpec(LANES)) if self.mesh else self._copied
        self._local = next(device for device in devices if device.process_index == jax.process_index())
        self.memory = (self._local.memory_stats() or {}).get("bytes_limit", 4 * CPU_MEMORY) // 4

    def copy(self, tree: Any) -> Any:
        return self._put(tree, self._copied)

    def split(self, tree: Any) -> Any:
        return self._put(tree, self._split)

    def fetch(self, array: Any) -> Floats:
        return jax.device_get(array.addressable_data(0) if self.mesh else array)

    def call(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """Run a small kernel on this host's first device, from NumPy arrays to one."""
        with jax.enable_x64():
            arguments = jax.device_put(arrays, self._local)
            program = COMPILER.compiled((function, self._local), lambda: jax.jit(function), arguments, self.platform)
            return jax.device_get(program(*arguments))

    def jitted(self, plan: Plan) -> Any:
        def jaxmsp_step(shared: Shared, memory: Any, batch: Any) -> tuple[Any, Any]:
            answers, memory = backward_step(plan, shared, memory, batch)
            return jax.lax.all_gather(answers, LANES, tiled=True) if self.mesh else answers, memory

        if not self.mesh:
            return jax.jit(jaxmsp_step, donate_argnums=1)
        same, own = PartitionSpec(), PartitionSpec(LANES)
        sharded = jax.shard_map(
            jaxmsp_step, mesh=self.mesh, in_specs=(same, own, own), out_specs=(same, own), check_vma=False
        )
        return jax.jit(sharded, donate_argnums=1)

    def _put(self, tree: Any, sharding: Any) -> Any:
        with jax.enable_x64():
            if sharding.is_fully_addressable:
                return jax.device_put(tree, sharding)
            return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), tree)


class KernelRung:
    def __init__(
        self, kernel: str, family: Family, futures: Sequence[Cuts], placement: Placement, single: bool
    ) -> None:
        self._family, self._placement, self._cuts = family, placement, CutBlocks(family, futures)
        shape = family.shape
        small = max(shape.rows, shape.links) <= LARGEST_BY_HAND
        dense = kernel == "simplex" or (kernel == "ipm" and small)
        self._plan = Plan(kernel, shape, 1, single=single, one_function=dense and not placement.lock_step)
        if self._lane_bytes(self._plan) > LARGEST_DENSE:
            raise InputError(f"A stage of {shape.rows:,} rows is too large for the {kernel} kernel. Use pdhg or highs.")
        memory = jax.tree.map(lambda part: np.concatenate([part] * len(placement.devices)), self._empty_memory())
        self._memory = placement.split(memory)
        self._shared = Shared(placement.copy(template(family, dense, pairs=kernel == "ipm")), None, None)  # type: ignore[arg-type]
        self._accuracy: Accuracy | None = None
        self._programs: dict[tuple, Any] = {}

    def solve(self, members: Ints, states: Floats, values: Floats, accuracy: Accuracy) -> Floats:
        """The packed answer of each lane."""
        plan, rows, requests = self._prepare(members, states, values, accuracy)
        chunk = rows * len(self._placement.devices)
        answers = [self._run(plan, rows, requests[start : start + chunk]) for start in range(0, len(requests), chunk)]
        return answers[0].copy() if len(answers) == 1 else np.concatenate(answers)

    def program(self, members: Ints, states: Floats, values: Floats, accuracy: Accuracy) -> tuple[Any, tuple]:
        """The jitted step that would solve these lanes, with its arguments, for inspection and export."""
        plan, rows, requests = self._prepare(members, states, values, accuracy)
        return self._placement.jitted(plan), (self._shared, self._memory, self._batch(rows, requests)[0])

    def _prepare(self, members: Ints, states: Floats, values: Floats, accuracy: Accuracy) -> tuple[Plan, int, Floats]:
        """Update what the device holds. Returns the plan, the rows of a device's batch, and the requests."""
        present = np.unique(members) if len(self._cuts.heads) > 1 else members[:1]
        if self._cuts.refresh(present):
            self._shared = self._shared._replace(cuts=self._placement.copy(self._cuts.blocks))
        if accuracy != self._accuracy:
            self._accuracy = accuracy
            self._shared = self._shared._replace(accuracy=self._placement.copy(jax.tree.map(np.array, accuracy)))
        plan = self._plan
        if plan.kernel != "simplex":
            most = int(self._cuts.counts[present].max())
            plan = plan._replace(window=1 if most == 1 else max(power_above(most, 2), 32))
        rows = CPU_BATCH
        if self._placement.lock_step:
            fitting = power_above(self._placement.memory // self._lane_bytes(plan) + 1, 2) // 2
            rows = max(min(power_above(-(-len(members) // len(self._placement.devices)), 4), fitting), 1)
            plan = plan._replace(width=rows)
        return plan, rows, np.concatenate([self._cuts.heads[members], states, values], axis=1)

    def _batch(self, rows: int, requests: Floats) -> tuple[Any, Any]:
        """The requests, shared out evenly and padded for each device, and where each one stands."""
        devices = len(self._placement.devices)
        places: Any = slice(len(requests))
        if devices > 1:
            device, row = np.divmod(np.arange(len(requests)), -(-len(requests) // devices))
            places = device * rows + row
        batch = np.zeros((devices * rows, requests.shape[1]))
        batch[places] = requests
        return self._placement.split(batch), places

    def _run(self, plan: Plan, rows: int, requests: Floats) -> Floats:
        batch, places = self._batch(rows, requests)
        arguments, key = (self._shared, self._memory, batch), (plan, rows, len(self._cuts.blocks))
        if key not in self._programs:
            placement = self._placement
            identity = plan, placement.devices
            self._programs[key] = COMPILER.compiled(
                identity, lambda: placement.jitted(plan), arguments, placement.platform
            )
        with jax.enable_x64():
            answers, self._memory = self._programs[key](*arguments)
        return self._placement.fetch(answers)[places]

    def _empty_memory(self) -> Any:
        rows, columns, links, _ = self._family.shape
        if self._plan.kernel == "simplex":
            return empty_pool(
                int(np.clip(POOL_BYTES // (8 * (rows + links) ** 2), 4, POOL_ENTRIES)), rows, columns, links
            )
        return ()

    def _lane_bytes(self, plan: Plan) -> int:
        """A generous estimate of the memory that one lane takes while it is solved."""
        rows, columns, links, _ = plan.shape
        vectors = 40 * (rows + columns + plan.window) + 4 * links * plan.window + 4 * len(self._family.base)
        squares = {"simplex": 4 * (rows + links) ** 2 + rows * columns, "ipm": 6 * (rows + links) ** 2, "pdhg": 0}
        return 8 * (vectors + squares[plan.kernel])


def power_above(count: int, base: int) -> int:
    """The least power of `base` that is at least `count`."""
    power = 1
    while power < count:
        power *= base
    return power
