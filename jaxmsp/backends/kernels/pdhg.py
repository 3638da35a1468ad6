"""The PDHG kernel as a backend."""

from __future__ import annotations

from typing import Any

from jaxmsp.backends.kernels import templates
from jaxmsp.backends.kernels.backend import KernelBackend, window_for
from jaxmsp_kernels.core.lanes import Template
from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.pdhg import batch

CPU_WAVE = 16  # fills the vector registers, and still fits the cache


class Pdhg(KernelBackend):
    def layout(self) -> tuple[Template, Any]:
        return templates.sparse_template(self.family, ordered=False), None

    def plan(self, cuts: int, lanes: int) -> Plan:
        working_set = min(window_for(cuts), 2 * self.family.shape.links + 2)
        return Plan(batch.solve, self.family.shape, window=working_set, width=CPU_WAVE if lanes > 1 else 1)

    def empty_memory(self, plan: Plan, budget: int) -> Any:
        return batch.empty_memory(plan.shape, plan.window, plan.width or 1)

    def memory_key(self, plan: Plan) -> tuple:
        return plan.window, plan.width
