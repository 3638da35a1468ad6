"""A kernel's call: from a batch of states and outcomes to certified values, slopes and decisions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmsp_kernels.core.answers import Shape
from jaxmsp_kernels.core.batching import as_one_function
from jaxmsp_kernels.core.lanes import Shared

# From a plan, what the lanes share, the kernel's memory, a batch of requests and room for their packed answers, to
# those answers and the memory for the next call.
Kernel = Callable[["Plan", Shared, Any, Array, Array], tuple[Array, Any]]


class Plan(NamedTuple):
    """Everything that a compilation depends on, beside the shapes of the arrays."""

    kernel: Kernel
    shape: Shape
    width: int | None = None  # lanes in a wave; None to solve them one after another
    window: int = 0  # the most cuts of a lane, for the kernels that hold all of them at once
    single: bool = False  # iterate in float32
    one_function: bool = False


def solve_batch(plan: Plan, shared: Shared, memory: Any, batch: Array) -> tuple[Array, Any]:
    """The packed answer for each request of `batch`, and what the kernel remembers for its next call."""

    def run(shared: Shared, memory: Any, batch: Array) -> tuple[Array, Any]:
        answers = jnp.zeros((len(batch), plan.shape.answer_size), jnp.float64)
        with jax.default_matmul_precision("highest"):  # a GPU would otherwise round float32 factors to 10 bits
            return plan.kernel(plan, shared, memory, batch, answers)

    return as_one_function(run, shared, memory, batch) if plan.one_function else run(shared, memory, batch)
