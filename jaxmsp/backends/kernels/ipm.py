"""The interior-point kernel as a backend."""

from __future__ import annotations

from typing import Any

from jaxmsp.backends.kernels import templates
from jaxmsp.backends.kernels.backend import KernelBackend, window_for
from jaxmsp_kernels.core.lanes import Template
from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.ipm import batch
from jaxmsp_kernels.linalg.cholesky import LARGEST_BY_HAND

MOST_ENTRIES, SMALL_ENTRIES = 512, 64  # stored solutions; searching more would cost a small lane more than it saves


class InteriorPoint(KernelBackend):
    @property
    def _is_small(self) -> bool:
        return max(self.family.shape.rows, self.family.shape.links) <= LARGEST_BY_HAND

    def layout(self) -> tuple[Template, Any]:
        if self._is_small:
            return templates.dense_template(self.family), None
        return templates.sparse_template(self.family, ordered=True), None

    def plan(self, cuts: int, lanes: int) -> Plan:
        one_function = self._is_small and not self.lock_step
        return Plan(batch.solve, self.family.shape, window=window_for(cuts), one_function=one_function)

    def lane_numbers(self) -> int:
        return 6 * (self.family.shape.rows + self.family.shape.links) ** 2

    def empty_memory(self, plan: Plan, budget: int) -> Any:
        most = SMALL_ENTRIES if self._is_small else MOST_ENTRIES
        return batch.empty_memory(plan.shape, min(max(budget // batch.entry_bytes(plan.shape), 1), most))
