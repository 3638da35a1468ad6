"""The ladder's rung on the device: it pads and chunks batches for a kernel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.future.cuts import Cuts
from jaxmsp.model.program import Floats, Ints
from jaxmsp.stage.cut_blocks import CutBlocks
from jaxmsp.stage.device import Placement, power_above
from jaxmsp.stage.family import Family
from jaxmsp.stage.runtime import COMPILER
from jaxmsp.stage.templates import template
from jaxmsp.stage.threads import on_all_cores
from jaxmsp_kernels.certificates import Accuracy
from jaxmsp_kernels.cholesky import LARGEST_BY_HAND
from jaxmsp_kernels.lanes import Shared
from jaxmsp_kernels.pdhg import empty_memory
from jaxmsp_kernels.pool import empty_pool
from jaxmsp_kernels.step import Plan

CPU_BATCH = 256  # one size for all batches, so one compilation; padding is skipped, not solved
CPU_BATCH_BYTES = 2**18  # wide lanes get a smaller batch, since padding is still cleared and copied
SIMPLEX_LANES_FOR_A_THREAD = 40  # fewer are done before a thread has woken
CPU_PDHG_WAVE = 16  # fills the vector registers, and still fits the cache
POOL_ENTRIES, POOL_BYTES = 128, 4 * 2**20
LARGEST_DENSE = 8 * 2**30  # bytes of one lane, beyond which a dense kernel refuses a stage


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
        self._memories: dict[tuple, Any] = {}
        fixed, no, self._yes = placement.copy((template(family, kernel, dense), np.array(False), np.array(True)))
        self._shared = Shared(fixed, None, None, retrying=no)  # type: ignore[arg-type]
        self._accuracy: Accuracy | None = None
        self._programs: dict[tuple, Any] = {}

    def solve(self, members: Ints, states: Floats, values: Floats, accuracy: Accuracy) -> Floats:
        """The packed answer of each lane. The simplex kernel, which builds on stored bases, gets a second try."""
        plan, rows, requests = self._prepare(members, states, values, accuracy)
        answers = self._run(plan, self._shared, rows, requests)
        if plan.kernel == "simplex" and len(failed := np.flatnonzero(answers[:, 0] == 0)):
            answers[failed] = self._run(plan, self._shared._replace(retrying=self._yes), rows, requests[failed])
        return answers

    def program(self, members: Ints, states: Floats, values: Floats, accuracy: Accuracy) -> tuple[Any, tuple]:
        """The jitted step and its arguments for the first chunk of these lanes, for inspection and export."""
        plan, rows, requests = self._prepare(members, states, values, accuracy)
        return self._placement.jitted(plan), (self._shared, self._memory(plan), self._batch(rows, requests[:rows])[0])

    def _run(self, plan: Plan, shared: Shared, rows: int, requests: Floats) -> Floats:
        program, chunk = self._compiled(plan, rows, requests), rows * len(self._placement.devices)
        answers = np.empty((len(requests), plan.shape.answer_size))

        def work(thread: int, share: slice) -> None:
            key = thread, *_memory_key(plan)
            for start in range(share.start, share.stop, chunk):
                own = slice(start, min(start + chunk, share.stop))
                batch, places = self._batch(rows, requests[own])
                with jax.enable_x64():
                    packed, self._memories[key] = program(shared, self._memory(plan, thread), batch)
                answers[own] = self._placement.fetch(packed)[places]

        lanes_for_a_thread = SIMPLEX_LANES_FOR_A_THREAD if plan.kernel == "simplex" else 2 * plan.width
        on_all_cores(work, len(requests), len(requests) // lanes_for_a_thread if self._placement.in_place else 1)
        return answers

    def _prepare(self, members: Ints, states: Floats, values: Floats, accuracy: Accuracy) -> tuple[Plan, int, Floats]:
        """Update what the device holds. Returns the plan, the rows of a device's batch, and the requests."""
        present = np.unique(members) if len(self._cuts.heads) > 1 else members[:1]
        if self._cuts.refresh(present):
            self._shared = self._shared._replace(cuts=self._placement.lend(self._cuts.blocks))
        if accuracy != self._accuracy:
            self._accuracy = accuracy
            self._shared = self._shared._replace(accuracy=self._placement.copy(jax.tree.map(np.array, accuracy)))
        plan = self._plan
        if plan.kernel != "simplex":
            most = int(self._cuts.counts[present].max())
            plan = plan._replace(window=1 if most == 1 else max(power_above(most, 2), 32))
        if plan.kernel == "pdhg":  # it holds a working set, not all cuts
            width = CPU_PDHG_WAVE if len(members) > 1 else 1
            plan = plan._replace(window=min(plan.window, 2 * plan.shape.links + 2), width=width)
        row_bytes = 8 * max(values.shape[1], plan.shape.answer_size)
        rows = min(max(power_above(CPU_BATCH_BYTES // row_bytes, 2), 16 * plan.width), CPU_BATCH)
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
        batch = np.zeros((devices * rows, power_above(max(requests.shape[1], 32), 2)))  # few widths, few compilations
        batch[places, : requests.shape[1]] = requests
        return self._placement.lend(batch, split=True), places

    def _compiled(self, plan: Plan, rows: int, requests: Floats) -> Any:
        key, placement = (plan, rows, len(self._cuts.blocks)), self._placement
        if key not in self._programs:
            arguments = self._shared, self._memory(plan), self._batch(rows, requests[:1])[0]
            identity = plan, placement.devices
            self._programs[key] = COMPILER.compiled(
                identity, lambda: placement.jitted(plan), arguments, placement.platform
            )
        return self._programs[key]

    def _memory(self, plan: Plan, thread: int = 0) -> Any:
        """What the kernel remembers between calls. Each device and each thread has its own."""
        key = thread, *_memory_key(plan)
        if key not in self._memories:
            rows, columns, links, _ = plan.shape
            empty: Any = ()
            if plan.kernel == "simplex":
                entries = int(np.clip(POOL_BYTES // (8 * (rows + links) ** 2), 4, POOL_ENTRIES))
                empty = empty_pool(entries, rows, columns, links)
            elif plan.kernel == "pdhg":
                empty = empty_memory(plan.shape, plan.window, plan.width)
            for_all = jax.tree.map(lambda part: np.concatenate([part] * len(self._placement.devices)), empty)
            self._memories[key] = self._placement.split(for_all)
        return self._memories[key]

    def _lane_bytes(self, plan: Plan) -> int:
        """A generous estimate of the memory that one lane takes while it is solved."""
        rows, columns, links, _ = plan.shape
        vectors = 40 * (rows + columns + plan.window) + 4 * links * plan.window + 4 * len(self._family.base)
        squares = {"simplex": 4 * (rows + links) ** 2 + rows * columns, "ipm": 6 * (rows + links) ** 2, "pdhg": 0}
        return 8 * (vectors + squares[plan.kernel])


def _memory_key(plan: Plan) -> tuple:
    return (plan.window, plan.width) if plan.kernel == "pdhg" else ()
