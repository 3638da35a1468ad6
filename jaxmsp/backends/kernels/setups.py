"""What each kernel needs of the host: the family in its own form, a plan for each batch, and an empty memory."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from jaxmsp.backends.kernels import templates
from jaxmsp.runtime.placement import power_above
from jaxmsp.subproblem.family import Family
from jaxmsp_kernels.core.lanes import Template
from jaxmsp_kernels.linalg.cholesky import LARGEST_BY_HAND
from jaxmsp_kernels.pdhg.wave import empty_memory
from jaxmsp_kernels.simplex.pool import empty_pool, entry_bytes
from jaxmsp_kernels.simplex.separation import keeps_trail
from jaxmsp_kernels.step import Plan

FIRST_SLOTS, SLOT_GROWTH = 8, 3  # for tight cuts, beside one for each part of the cost-to-go
POOL_ENTRIES = 128
POOL_BYTES = 2**21  # of one thread's pool; a larger one saves fewer pivots than its cache misses cost
FEWEST_ENTRIES = 4  # however large they are, as far as the budget allows
PIVOT_WORK_FOR_A_THREAD = 9_000  # lanes times the size of a basis squared; less is done before a thread has woken
FIRST_TRAIL = 8192  # cuts that the simplex kernel's search has room for
CPU_PDHG_WAVE = 16  # fills the vector registers, and still fits the cache


class Setup(ABC):
    """One kernel on one level of a family."""

    name: ClassVar[str]

    def __init__(self, family: Family, lock_step: bool, single: bool) -> None:
        self.family, self.lock_step = family, lock_step
        self._plan = Plan(self.name, family.shape, None, single=single)

    @property
    def variant(self) -> tuple:
        """What the layout depends on, beside the family."""
        return self.name, self.lock_step

    @abstractmethod
    def layout(self) -> tuple[Template, Any]:
        """The template, and whatever else the kernel prepares for a family, both as `templates.filled` takes them."""

    @abstractmethod
    def plan(self, cuts: int, lanes: int) -> Plan:
        """For so many lanes with at most so many cuts each."""

    @abstractmethod
    def lane_numbers(self, plan: Plan) -> int:
        """A generous estimate of what one lane holds while it is solved, beside vectors of the stage's size."""

    def memory(self, plan: Plan, form: Any, budget: int) -> Any:
        """What the kernel remembers between calls, before the first. The `budget` is in bytes."""
        return ()

    def memory_key(self, plan: Plan) -> tuple:
        """Plans with equal keys share a memory."""
        return ()

    def threads(self, plan: Plan, form: Any, lanes: int) -> int:
        """How many threads so many lanes can keep busy."""
        return lanes // (2 * (plan.width or 1))

    def widen(self) -> None:  # noqa: B027
        """Make room for more tight cuts, after lanes have come back crowded."""


class Simplex(Setup):
    name = "simplex"

    def __init__(self, family: Family, lock_step: bool, single: bool) -> None:
        super().__init__(family, lock_step, single)
        self._most_slots = FIRST_SLOTS + family.shape.columns - family.outgoing.stop - 1

    @property
    def variant(self) -> tuple:
        return *super().variant, self._most_slots

    def layout(self) -> tuple[Template, Any]:
        form = templates.simplex_form(self.family, self._most_slots, self.lock_step)
        return templates.packed_template(self.family, self.lock_step), form

    def plan(self, cuts: int, lanes: int) -> Plan:
        window = FIRST_TRAIL * power_above(-(-cuts // FIRST_TRAIL), 4) if keeps_trail(self._plan.shape.links) else 0
        return self._plan._replace(window=window, one_function=not self.lock_step)

    def lane_numbers(self, plan: Plan) -> int:
        return 4 * (plan.shape.rows + self._most_slots) ** 2

    def memory(self, plan: Plan, form: Any, budget: int) -> Any:
        size = entry_bytes(form.system)
        entries = min(max(POOL_BYTES // size, FEWEST_ENTRIES), POOL_ENTRIES, max(budget // size, 1))
        return empty_pool(entries, form.system, plan.shape.rows)

    def threads(self, plan: Plan, form: Any, lanes: int) -> int:
        return lanes * form.system.size**2 // PIVOT_WORK_FOR_A_THREAD

    def widen(self) -> None:
        self._most_slots *= SLOT_GROWTH


class InteriorPoint(Setup):
    name = "ipm"

    @property
    def _is_small(self) -> bool:
        return max(self.family.shape.rows, self.family.shape.links) <= LARGEST_BY_HAND

    def layout(self) -> tuple[Template, Any]:
        if self._is_small:
            return templates.dense_template(self.family), None
        return templates.sparse_template(self.family, ordered=True), None

    def plan(self, cuts: int, lanes: int) -> Plan:
        return self._plan._replace(window=_window(cuts), one_function=self._is_small and not self.lock_step)

    def lane_numbers(self, plan: Plan) -> int:
        return 6 * (plan.shape.rows + plan.shape.links) ** 2 + (40 + 4 * plan.shape.links) * plan.window


class Pdhg(Setup):
    name = "pdhg"

    def layout(self) -> tuple[Template, Any]:
        return templates.sparse_template(self.family, ordered=False), None

    def plan(self, cuts: int, lanes: int) -> Plan:
        working_set = min(_window(cuts), 2 * self._plan.shape.links + 2)
        return self._plan._replace(window=working_set, width=CPU_PDHG_WAVE if lanes > 1 else 1)

    def lane_numbers(self, plan: Plan) -> int:
        return (40 + 4 * plan.shape.links) * plan.window

    def memory(self, plan: Plan, form: Any, budget: int) -> Any:
        return empty_memory(plan.shape, plan.window, plan.width or 1)

    def memory_key(self, plan: Plan) -> tuple:
        return plan.window, plan.width


SETUPS: dict[str, type[Setup]] = {setup.name: setup for setup in (Simplex, InteriorPoint, Pdhg)}


def _window(cuts: int) -> int:
    return 1 if cuts == 1 else max(power_above(cuts, 2), 32)
