"""Loops over the nonzeros of a dense vector. They pay where one lane runs at a time, and never in lock step."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.linalg.indexing import pick, place

WORD = 64
Carried = TypeVar("Carried")


def for_nonzeros(vector: Array, body: Callable[[Array, Carried], Carried], carried: Carried) -> Carried:
    """Call `body(position, carried)` for each nonzero of `vector`, in order.

    The nonzeros become the bits of a few words, in one vectorised pass. A scalar pass would cost more than most bodies.
    """
    is_set = jnp.pad(vector != 0, (0, -len(vector) % WORD)).reshape(-1, WORD)
    words = jnp.where(is_set, jnp.uint64(1) << jnp.arange(WORD, dtype=jnp.uint64)[None, :], 0).sum(axis=1)

    def through_word(index: Array, carried: Carried) -> Carried:
        def next_bit(state: tuple[Array, Carried]) -> tuple[Array, Carried]:
            bits, carried = state
            lowest = lax.population_count(~bits & (bits - 1)).astype(jnp.int32)
            return bits & (bits - 1), body(index * WORD + lowest, carried)

        return lax.while_loop(lambda state: state[0] != 0, next_bit, (pick(words, index), carried))[1]

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(words)), through_word, carried)


def nonzeros(vector: Array) -> tuple[Array, Array]:
    """The positions of the nonzeros, at the front of an array as long as `vector`, and their number."""

    def note(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        return place(found[0], found[1], index), found[1] + 1

    return for_nonzeros(vector, note, (jnp.zeros(len(vector), jnp.int32), jnp.int32(0)))


def combination(weights: Array, rows: Array) -> Array:
    """`weights @ rows`, reading only the rows that have a weight."""
    return for_nonzeros(
        weights, lambda row, total: total + pick(weights, row) * pick(rows, row), jnp.zeros_like(rows[0])
    )
