"""The interior-point kernel as a backend."""

from __future__ import annotations

from typing import Any

from jaxmsp.backends.kernels import templates
from jaxmsp.backends.kernels.backend import KernelBackend, window_for
from jaxmsp.backends.kernels.systems import Pattern
from jaxmsp.runtime.placement import power_above
from jaxmsp_kernels.core.cuts import BLOCK
from jaxmsp_kernels.core.lanes import Template
from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.ipm import batch
from jaxmsp_kernels.linalg.cholesky import LARGEST_BY_HAND
from jaxmsp_kernels.linalg.elimination import TILE
from jaxmsp_kernels.linalg.saddle import DenseSystem

ENTRIES = 64  # stored solutions; searching more would cost a lane more than it saves


class InteriorPoint(KernelBackend):
    @property
    def _is_small(self) -> bool:
        return max(self.family.shape.rows, self.family.shape.links) <= LARGEST_BY_HAND

    def layout(self) -> tuple[Template, Any]:
        family = self.family
        if self._is_small:
            return templates.dense_template(family), DenseSystem()
        system = Pattern.of(family).system(templates.data_at(templates.places_of(family, "recourse")), self.lock_step)
        if self.lock_step:
            return templates.sparse_template(family, with_gathers=False), system
        return templates.packed_template(family, False), system

    def plan(self, cuts: int, lanes: int) -> Plan:
        window = window_for(cuts) if self._is_small else BLOCK * power_above(-(-cuts // BLOCK), 4)
        return Plan(batch.solve, self.family.shape, window=window, one_function=not self.lock_step)

    def lane_numbers(self) -> int:
        if self._is_small:
            return 6 * (self.family.shape.rows + self.family.shape.links) ** 2
        pattern = Pattern.of(self.family)
        return 4 * TILE**2 * pattern.tiles if pattern.can_be_factored else self.family.shape.rows**3

    def empty_memory(self, plan: Plan, budget: int) -> Any:
        return batch.empty_memory(plan.shape, min(max(budget // batch.entry_bytes(plan.shape), 1), ENTRIES))
