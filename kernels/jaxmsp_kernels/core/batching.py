"""How the lanes of a batch share a device.

Lanes are solved in waves. The lanes of a wave step together, so the slowest sets its cost, but it fills a GPU. On a
CPU a wave of one lane is fastest: no finished lane waits, every lane learns from the one before it, and the loop
over the whole batch compiles to one function whose data stay in the cache.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxmsp_kernels.core.lanes import Request
from jaxmsp_kernels.linalg.indexing import pick, place

Memory = TypeVar("Memory")


def in_waves(
    solve: Callable[[Memory, Array], tuple[Array, Any]],
    remember: Callable[[Memory, Any], Memory],
    memory: Memory,
    batch: Array,
    answers: Array,
    width: int | None,
) -> tuple[Array, Memory]:
    """Fill `answers` with `solve(memory, request)`, which also returns an update for `remember`. Padding is skipped.

    With a `width`, so many lanes run in lock step, and their updates come together with the lanes first.
    """
    count = Request.lanes_in(batch)

    def lane(index: Array, carried: tuple[Array, Memory]) -> tuple[Array, Memory]:
        answers, memory = carried
        answer, update = solve(memory, pick(batch, index))
        return place(answers, index, answer), remember(memory, update)

    if width is None:  # vmap would turn every branch and slice into a select and a gather
        return lax.fori_loop(jnp.int32(0), count, lane, (answers, memory))

    def wave(index: Array, carried: tuple[Array, Memory]) -> tuple[Array, Memory]:
        answers, memory = carried
        lanes = jnp.minimum(index * width + jnp.arange(width, dtype=jnp.int32), count - 1)
        solved, updates = jax.vmap(solve, (None, 0))(memory, batch[lanes])
        return lax.dynamic_update_slice_in_dim(answers, solved, index * width, 0), remember(memory, updates)

    return lax.fori_loop(jnp.int32(0), (count + width - 1) // width, wave, (answers, memory))


def as_one_function(
    function: Callable[..., tuple[Array, Memory]], constants: Any, *arguments: Any
) -> tuple[Array, Memory]:
    """Ask XLA's CPU compiler to make one machine function of the call, not one runtime task of each operation.

    The call may hold no scatter, sort or LAPACK routine. The request changes no result. XLA aborts the process if its
    optimiser leaves an argument of such a call unused, so the call also returns a number that reads all `constants`.
    """

    def reading_all(constants: Any, *arguments: Any) -> tuple[tuple[Array, Memory], Array]:
        corners = [leaf[(0,) * leaf.ndim].astype(jnp.float32) for leaf in jax.tree.leaves(constants) if leaf.size]
        return function(constants, *arguments), sum(corners, jnp.float32(0))

    (first, rest), corners = jax.jit(reading_all)(constants, *arguments)
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier((first, corners))[0], rest
