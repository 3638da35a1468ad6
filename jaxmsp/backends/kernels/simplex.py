"""The simplex kernel as a backend: its slots for cuts, and its warm starts."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmsp.backends.kernels import templates
from jaxmsp.backends.kernels.backend import KernelBackend
from jaxmsp.backends.kernels.cut_blocks import room_for
from jaxmsp.backends.kernels.simplex_form import simplex_form
from jaxmsp.backends.protocol import Resources
from jaxmsp.model.program import Floats, Ints
from jaxmsp.subproblem.level import Level
from jaxmsp_kernels.core.answers import Verdict
from jaxmsp_kernels.core.certificates import Accuracy
from jaxmsp_kernels.core.lanes import Template
from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.simplex import batch
from jaxmsp_kernels.simplex.pool import empty_pool, entry_bytes
from jaxmsp_kernels.simplex.separation import keeps_trail

FIRST_SLOTS, SLOT_GROWTH = 8, 3  # for tight cuts, beside one for each part of the cost-to-go
RARE = 0.005  # the share of the lanes that may lack slots, and go to HiGHS, before all lanes get more
POOL_ENTRIES = 128
POOL_BYTES = 2**21  # of one thread's pool; a larger one saves fewer pivots than its cache misses cost, as a rule
CACHED, AFFORDABLE = 1 / 64, 1 / 8  # shares of a level's memory: all levels' pools then fit the last cache, or 128 MiB
RANDOMS_FOR_AN_ENTRY = 8
FEWEST_ENTRIES = 7  # a smaller pool saves fewer pivots than copying its inverses costs
PIVOT_WORK_FOR_A_THREAD = 9_000  # lanes times the size of a basis squared; less is done before a thread has woken
WAITING_FOR_THE_LOCK = 50  # times that, where other teams keep the thread waiting
LANES_FOR_A_POOL = 8  # of each thread beyond the second; with fewer, its own warm starts stay cold
FIRST_TRAIL = 8192  # cuts that a search along its trail has room for at first


class Simplex(KernelBackend):
    def __init__(self, level: Level, resources: Resources) -> None:
        self._most_slots = FIRST_SLOTS + level.family.shape.columns - level.family.outgoing.stop - 1
        self._slot_credit = 0.0
        self._level_memory, self._randoms = resources.memory, len(level.nodes[0].program.randoms)
        super().__init__(level, resources)

    def solve(
        self, members: Ints, states: Floats, values: Floats, accuracy: Accuracy, deciding: bool, effort: float
    ) -> Floats:
        """If more than a rare lane has more tight cuts than slots, all lanes get more."""
        answers = super().solve(members, states, values, accuracy, deciding, effort)
        crowded = np.flatnonzero(answers[:, 0] == Verdict.CROWDED)
        self._slot_credit += RARE * len(members) - len(crowded)
        if len(crowded):
            answers[crowded, 0] = Verdict.FAILED
        if self._slot_credit < 0:
            self._most_slots, self._slot_credit = SLOT_GROWTH * self._most_slots, 0.0
            self.lay_out()
            answers[crowded] = self.solve(
                members[crowded], states[crowded], values[crowded], accuracy, deciding, effort
            )
        return answers

    @property
    def variant(self) -> tuple:
        return *super().variant, self._most_slots

    def layout(self) -> tuple[Template, Any]:
        form = simplex_form(self.family, self._most_slots, self.lock_step)
        return templates.packed_template(self.family, self.lock_step), form

    def plan(self, cuts: int, lanes: int) -> Plan:
        window = 0
        if self.lock_step:
            window = room_for(cuts)
        elif keeps_trail(self.family.shape.links):
            window = room_for(cuts, FIRST_TRAIL)
        has_pool = self.lock_step or self._useful_entries >= FEWEST_ENTRIES
        kernel = batch.from_pool if has_pool else batch.from_last_basis
        return Plan(kernel, self.family.shape, window=window, one_function=not self.lock_step)

    def lay_out(self) -> None:
        super().lay_out()
        self._useful_entries = self._entries_worth_keeping()

    def _entries_worth_keeping(self) -> float:
        """A large inverse is worth copying only from the cache, unless the outcomes have many random values. Those
        lie many pivots apart, and a lane that stops early then owes most of its bound to its start."""
        system, memory = self.form.system, self._level_memory
        size = entry_bytes(system)
        if not system.follows_nonzeros:
            return POOL_BYTES // size
        for_outcomes = min(self._randoms // RANDOMS_FOR_AN_ENTRY, min(AFFORDABLE * memory, 3 * POOL_BYTES) // size)
        return max(min(CACHED * memory, POOL_BYTES) // size, for_outcomes)

    def lane_numbers(self) -> int:
        return 4 * (self.family.shape.rows + self._most_slots) ** 2

    def empty_memory(self, plan: Plan, budget: int) -> Any:
        system = self.form.system
        if plan.kernel is batch.from_last_basis:
            return batch.LastBasis.at_first(system)
        entries = min(budget // entry_bytes(system), POOL_ENTRIES if self.lock_step else self._useful_entries)
        return empty_pool(int(np.clip(entries, 1, POOL_ENTRIES)), system, plan.shape.rows)

    def threads(self, plan: Plan, lanes: int) -> int:
        least_work = PIVOT_WORK_FOR_A_THREAD * (WAITING_FOR_THE_LOCK if self._crew.is_one_of_many else 1)
        return min(lanes * self.form.system.size**2 // least_work, 2 + lanes // LANES_FOR_A_POOL)
