"""What all kernels need of the host: their data on the device, and batches that are padded and chunked."""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmsp.backends.kernels import templates
from jaxmsp.backends.kernels.cut_blocks import CutBlocks, aligned_zeros
from jaxmsp.backends.protocol import Resources
from jaxmsp.errors import InputError
from jaxmsp.model.program import Floats, Ints
from jaxmsp.runtime.compiler import COMPILER, Source
from jaxmsp.runtime.placement import power_above
from jaxmsp.subproblem.level import Level
from jaxmsp_kernels.core.certificates import Accuracy
from jaxmsp_kernels.core.cuts import BLOCK
from jaxmsp_kernels.core.lanes import Shared, Template
from jaxmsp_kernels.core.plan import Plan, solve_batch

CPU_BATCH = 1024  # one size for all batches, so one compilation; padding is skipped, not solved
CPU_BATCH_BYTES = 2**19  # wide lanes get a smaller batch, since padding is still cleared and copied
NARROWEST_WAVE = 256  # a narrower one takes a GPU as long, and each width costs a compilation
WIDEST_WAVE = 4096  # it fills an H100. In a wider one, more lanes wait for the slowest
WAVES_IN_A_BATCH = 4
CUT_BLOCKS = 128  # set aside at once, as far as the budget allows; pages that no cut touches cost nothing
LARGEST_LANE = 8 * 2**30  # bytes, beyond which a kernel refuses a stage


class Requests(NamedTuple):
    """The parts of some lanes' rows in a batch, in the order of the kernels' `Request`."""

    heads: Floats  # where each one's cuts are, and its effort
    states: Floats
    values: Floats


class KernelBackend(ABC):
    """One kernel on one level. A subclass gives the family in the kernel's own form, a plan for each batch, and an
    empty memory."""

    def __init__(self, level: Level, resources: Resources) -> None:
        self.family, self._placement, self._single = level.family, resources.placement, resources.single
        self.lock_step = self._placement.lock_step
        self._crew = resources.crew
        sharers = self._crew.all_workers  # so that a team needs no program of its own
        self.budget = resources.memory // (sharers if self._placement.in_place else 1)
        if 8 * self.lane_numbers() > LARGEST_LANE:
            rows = self.family.shape.rows
            raise InputError(f"A stage of {rows:,} rows is too large for this backend. Use pdhg or highs.")
        room = power_above(resources.memory // (32 * BLOCK * (self.family.shape.links + 1)), 2)
        self._cuts, self._level = CutBlocks(self.family, level.distinct, min(room, CUT_BLOCKS)), level
        self._flags = self.family.for_all_levels(
            self._placement, lambda: self._placement.copy((np.array(False), np.array(True)))
        )
        self._accuracy: Accuracy | None = None
        self._shared = Shared(None, None, None, None, None)  # type: ignore[arg-type]
        self.lay_out()

    @abstractmethod
    def layout(self) -> tuple[Template, Any]:
        """The template, and whatever else the kernel prepares for a family, both as `templates.filled` takes them."""

    @abstractmethod
    def plan(self, cuts: int, lanes: int) -> Plan:
        """For so many lanes with at most so many cuts each."""

    @property
    def variant(self) -> tuple:
        """What the layout depends on, beside the family."""
        return type(self), self.lock_step

    @property
    def form(self) -> Any:
        return self._shared.form

    def lane_numbers(self) -> int:
        """A generous estimate of what one lane holds while it is solved, beside vectors and its window of cuts."""
        return 0

    def empty_memory(self, plan: Plan, budget: int) -> Any:
        """What the kernel remembers between calls, before the first. The `budget` is in bytes."""
        return ()

    def memory_key(self, plan: Plan) -> tuple:
        """Plans with equal keys share a memory."""
        return ()

    def threads(self, plan: Plan, lanes: int) -> int:
        """How many threads so many lanes can keep busy."""
        return lanes // (2 * (plan.width or 1))

    def solve(
        self, members: Ints, states: Floats, values: Floats, accuracy: Accuracy, deciding: bool, effort: float
    ) -> Floats:
        return self._run(*self._prepare(members, states, values, accuracy, deciding, effort))

    def source(self, members: Ints, states: Floats, values: Floats, accuracy: Accuracy) -> Source:
        """The step for the first chunk of these lanes, to be compiled ahead or inspected."""
        return self._source(*self._prepare(members, states, values, accuracy, False, np.inf))

    def lay_out(self) -> None:
        """Put the family's data on the device, and start with no warm starts."""
        family, placement = self.family, self._placement
        layout = family.for_all_levels(self.variant, self.layout)

        def on_device(array: Any) -> Any:
            """Most arrays are the same at every level, and one copy of those stays in the cache."""
            key = placement, array.dtype, array.shape, array.tobytes()
            return family.for_all_levels(key, lambda: placement.copy(array))

        template, form = family.for_level(
            (self.variant, placement), lambda: jax.tree.map(on_device, templates.filled(layout, family))
        )
        self._shared = self._shared._replace(template=template, form=form)
        self._memories: dict[tuple, Any] = {}
        self._programs: dict[tuple, Any] = {}

    def _run(self, plan: Plan, rows: int, requests: Requests) -> Floats:
        program, lanes = self._compiled(plan, rows, requests), len(requests.heads)
        chunk = rows * len(self._placement.devices)
        shares = self._crew.shares(lanes, self.threads(plan, lanes) if self._placement.in_place else self._crew.hosts)

        def work(worker: int) -> tuple[Floats]:
            share, key = shares[worker], (worker, *self.memory_key(plan))
            answers = np.empty((share.stop - share.start, plan.shape.answer_size))
            for start in range(share.start, share.stop, chunk):
                batch, places = self._batch(rows, requests, slice(start, min(start + chunk, share.stop)))
                with jax.enable_x64():
                    packed, self._memories[key] = program(self._shared, self._memory(plan, worker), batch)
                answers[start - share.start :][:chunk] = self._placement.fetch(packed)[places]
            return (answers,)

        parts = [answers for (answers,) in self._crew.run(work, range(len(shares)))]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _prepare(
        self, members: Ints, states: Floats, values: Floats, accuracy: Accuracy, deciding: bool, effort: float
    ) -> tuple[Plan, int, Requests]:
        """Update what the device holds. Returns the plan, the rows of a device's batch, and the requests."""
        present = self._level.owners_of(members)
        if self._cuts.refresh(present):
            self._shared = self._shared._replace(cuts=self._placement.lend(self._cuts.blocks))
        if accuracy != self._accuracy:
            self._accuracy = accuracy
            on_device = self.family.for_all_levels(
                (self._placement, accuracy), lambda: self._placement.copy(jax.tree.map(np.array, accuracy))
            )
            self._shared = self._shared._replace(accuracy=on_device)
        self._shared = self._shared._replace(deciding=self._flags[deciding])
        share = power_above(-(-len(members) // len(self._placement.devices)), 4)
        if self._placement.platform != "cpu":
            share = max(share, NARROWEST_WAVE)
        plan = self.plan_for(int(self._cuts.counts[present].max()), share)
        row_bytes = 8 * max(values.shape[1], plan.shape.answer_size)
        rows = min(max(power_above(CPU_BATCH_BYTES // row_bytes, 2), 16 * (plan.width or 1)), CPU_BATCH)
        if self._placement.lock_step:
            rows = min(share, WAVES_IN_A_BATCH * (plan.width or 1))
        heads = np.column_stack([self._cuts.heads, np.full(len(self._cuts.heads), effort)])
        return plan, rows, Requests(heads.take(self._level.owners[members], axis=0), states, values)

    def plan_for(self, cuts: int, lanes: int) -> Plan:
        """The plan for so many lanes on one device, with waves as wide as fill the device and fit its memory."""
        plan = self.plan(cuts, lanes)._replace(single=self._single)
        if not self.lock_step:
            return plan
        fitting = power_above(self._placement.memory // self._lane_bytes(plan) + 1, 2) // 2
        return plan._replace(width=max(min(lanes, fitting, WIDEST_WAVE), 1))

    def _batch(self, rows: int, requests: Requests, lanes: slice) -> tuple[Any, Any]:
        """Some of the requests, shared out evenly and padded for each device, and where each one stands."""
        devices, count = len(self._placement.devices), lanes.stop - lanes.start
        places: Any = slice(count)
        if devices > 1:
            device, row = np.divmod(np.arange(count), -(-count // devices))
            places = device * rows + row
        ends = list(accumulate((part.shape[1] for part in requests), initial=0))
        batch = aligned_zeros(devices * rows, power_above(max(ends[-1], 32), 2))  # few widths, few programs
        for part, start, stop in zip(requests, ends, ends[1:]):
            batch[places, start:stop] = part[lanes]
        return self._placement.lend(batch, split=True), places

    def _compiled(self, plan: Plan, rows: int, requests: Requests) -> Any:
        key = plan, rows, len(self._cuts.blocks)
        if key not in self._programs:
            self._programs[key] = COMPILER.compiled(self._source(plan, rows, requests))
        return self._programs[key]

    def _source(self, plan: Plan, rows: int, requests: Requests) -> Source:
        memory = self._placement.lend(self._new_memory(plan), split=True)  # a CPU needs only its shapes
        batch, _ = self._batch(rows, requests, slice(0, 1))
        return self._placement.source(_gathered, (plan,), self._shared, memory, batch)

    def _memory(self, plan: Plan, worker: int) -> Any:
        """What the kernel remembers between calls. Each device and each worker has its own."""
        key = worker, *self.memory_key(plan)
        if key not in self._memories:
            self._memories[key] = self._placement.split(self._new_memory(plan))
        return self._memories[key]

    def _new_memory(self, plan: Plan) -> Any:
        empty = self.empty_memory(plan, self.budget)
        if self._placement.mesh:
            return jax.tree.map(lambda part: np.concatenate([part] * len(self._placement.devices)), empty)
        return empty

    def _lane_bytes(self, plan: Plan) -> int:
        vectors = 40 * (plan.shape.rows + plan.shape.columns) + 4 * len(self.family.base)
        return 8 * (vectors + self.lane_numbers() + (40 + 4 * plan.shape.links) * plan.window)


def _gathered(plan: Plan, exchange: Any, shared: Shared, memory: Any, batch: Any) -> tuple[Any, Any]:
    answers, memory = solve_batch(plan, shared, memory, batch)
    return exchange(answers), memory


def window_for(cuts: int) -> int:
    """Room for so many cuts, in few sizes, since each costs a compilation."""
    return 1 if cuts == 1 else max(power_above(cuts, 2), 32)
