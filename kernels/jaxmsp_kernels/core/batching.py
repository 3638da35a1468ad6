"""How the lanes of a batch share a device.

On a GPU lanes are solved in waves. The lanes of a wave step together, so the slow ones set its cost, but it fills the
device. On a CPU one lane at a time is fastest: no finished lane waits, every lane learns from the one before it, and
the loop over the whole batch compiles to one function whose data stay in the cache.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxmsp_kernels.core.answers import Verdict
from jaxmsp_kernels.core.lanes import Request
from jaxmsp_kernels.linalg.indexing import pick, place, take

Memory = TypeVar("Memory")
WAVE = "wave"  # the name of the axis of lanes in lock step


class Seat(NamedTuple):
    """A lane's place in a wave."""

    resumes: Any  # whether the lane was paused in the wave before
    iterate: Any  # where the seat's last lane stopped
    quorum: Any  # with no more lanes than this still going, they pause


def in_turn(
    solve: Callable[[Memory, Array], tuple[Array, Memory]], memory: Memory, batch: Array, answers: Array
) -> tuple[Array, Memory]:
    """Fill `answers` one lane after another, with `solve(memory, request)`. Padding is skipped."""

    def lane(index: Array, carried: tuple[Array, Memory]) -> tuple[Array, Memory]:
        answer, memory = solve(carried[1], pick(batch, index))
        return place(carried[0], index, answer), memory

    return lax.fori_loop(jnp.int32(0), Request.lanes_in(batch), lane, (answers, memory))


def in_waves(
    solve: Callable[[Memory, Array, Seat], tuple[Array, Any, Any]],
    remember: Callable[[Memory, Any], Memory],
    memory: Memory,
    batch: Array,
    answers: Array,
    width: int,
    blank: Any,
) -> tuple[Array, Memory]:
    """Fill `answers` with `width` lanes at a time, in lock step.

    `solve(memory, request, seat)` returns an answer, the lane's iterate, which is shaped like `blank`, and an update
    for `remember`. While others wait, a wave ends once half of its lanes have. The finished ones leave their seats to
    the next in the batch, and those whose verdict is PAUSED go on from their iterates.
    """
    count = Request.lanes_in(batch)

    def wave(carried: tuple) -> tuple:
        answers, memory, lanes, resumes, iterates = carried
        seats = Seat(resumes, iterates, jnp.where(lanes.max() + 1 < count, width // 2, 0))
        axes = None, 0, Seat(0, 0, None)
        packed, iterates, updates = jax.vmap(solve, axes, axis_name=WAVE)(
            memory, take(batch, jnp.minimum(lanes, count - 1)), seats
        )
        paused = packed[:, 0] == Verdict.PAUSED
        answers = answers.at[jnp.where(lanes < count, lanes, len(batch))].set(packed, mode="drop")
        lanes = jnp.where(paused, lanes, lanes.max() + jnp.cumsum(~paused, dtype=jnp.int32))
        return answers, remember(memory, updates), lanes, paused, iterates

    blanks = jax.tree.map(lambda part: jnp.broadcast_to(part, (width, *part.shape)), blank)
    first = answers, memory, jnp.arange(width, dtype=jnp.int32), jnp.zeros(width, bool), blanks
    with jax.named_scope("waves"):
        return lax.while_loop(lambda carried: (carried[2] < count).any(), wave, first)[:2]


def lanes_where(condition: Array) -> Array:
    """In how many lanes of the wave it holds. That is one number for all, so a branch on it stays a branch."""
    return lax.psum(condition.astype(jnp.int32), WAVE)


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
