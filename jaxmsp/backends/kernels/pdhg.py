"""The PDHG kernels as a backend."""

from __future__ import annotations

from typing import Any

from jaxmsp.backends.kernels import templates
from jaxmsp.backends.kernels.backend import KernelBackend, window_for
from jaxmsp.backends.kernels.ipm import InteriorPoint
from jaxmsp.backends.kernels.systems import Pattern
from jaxmsp.backends.protocol import Resources
from jaxmsp.subproblem.level import Level
from jaxmsp_kernels.core.lanes import Template
from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.pdhg import diagonal, projected

CPU_WAVE = 16  # fills the vector registers, and still fits the cache


def open_backend(level: Level, resources: Resources) -> KernelBackend:
    return (Projected if Pattern.of(level.family).can_be_factored else Diagonal)(level, resources)


class Projected(InteriorPoint):
    """It shares the interior point's linear system and warm starts."""

    def plan(self, cuts: int, lanes: int) -> Plan:
        return super().plan(cuts, lanes)._replace(kernel=projected.solve)


class Diagonal(KernelBackend):
    """It needs only products with the matrix, and far more steps."""

    def layout(self) -> tuple[Template, Any]:
        return templates.sparse_template(self.family, with_gathers=True), None

    def plan(self, cuts: int, lanes: int) -> Plan:
        working_set = min(window_for(cuts), 2 * self.family.shape.links + 2)
        return Plan(diagonal.solve, self.family.shape, window=working_set, width=CPU_WAVE if lanes > 1 else 1)

    def empty_memory(self, plan: Plan, budget: int) -> Any:
        return diagonal.empty_memory(plan.shape, plan.window, plan.width or 1)

    def memory_key(self, plan: Plan) -> tuple:
        return plan.window, plan.width
