"""Cuts, kept out of the matrix.

A cut is a vector (g, a) of length links + 1 and demands g'z >= a of the links z. Cuts are stored in blocks, as an
array (blocks, links + 1, BLOCK), and a lane owns a run of blocks. So lanes of different nodes share a batch, and a
new cut changes no shape. An empty place holds 0'z >= -1.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.core.lanes import Request
from jaxmsp_kernels.linalg.argmax import argmax, ordered_keys, position
from jaxmsp_kernels.linalg.indexing import pick, take

BLOCK = 64
UNROLLED_LINKS = 24  # up to here a written-out sum fuses with the search into one vectorised loop


def empty_cut(links: int) -> Array:
    return jnp.where(jnp.arange(links + 1) == links, -1.0, 0.0).astype(jnp.float64)


def most_violated(cuts: Array, request: Request, links: Array, rounding: float) -> tuple[Array, Array]:
    """The lane's cut that `links` misses by the most, and by how much."""
    cut = cut_at(cuts, request, worst_place(cuts, request, links, rounding))
    return cut, misses_of(cut, links, rounding)


def misses_of(cuts: Array, links: Array, rounding: float) -> Array:
    """By how much `links` misses one cut, or each of a block. Each cut is forgiven `rounding` times |a|."""
    cuts = cuts.astype(links.dtype)
    few = len(links) <= UNROLLED_LINKS
    pull = sum(link * row for link, row in zip(links, cuts)) if few else links @ cuts[:-1]
    return cuts[-1] - rounding * jnp.abs(cuts[-1]) - pull


def worst_place(cuts: Array, request: Request, links: Array, rounding: float) -> Array:
    """Where the cut that `links` misses by the most stands among the lane's."""

    def scan(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        key = ordered_keys(misses_of(pick(cuts, request.first_block + index), links, rounding)).max()
        return jnp.maximum(key, best[0]), jnp.where(key > best[0], index, best[1])

    nothing = ordered_keys(jnp.full(1, -jnp.inf, links.dtype))[0], jnp.int32(0)
    key, block = lax.fori_loop(jnp.int32(0), request.blocks, scan, nothing)
    return block * BLOCK + position(key, BLOCK)


def worst_place_at_once(cuts: Array, request: Request, links: Array, rounding: float, size: int) -> Array:
    """The same with no loop, for a lane of at most `size` cuts."""
    own = window(cuts, request, size).astype(links.dtype)
    return argmax(own[-1] - rounding * jnp.abs(own[-1]) - (links[:, None] * own[:-1]).sum(axis=0))


def cut_at(cuts: Array, request: Request, place: Array) -> Array:
    corner = request.first_block + lax.div(place, jnp.int32(BLOCK)), jnp.int32(0), lax.rem(place, jnp.int32(BLOCK))
    return lax.dynamic_slice(cuts, corner, (1, cuts.shape[1], 1), allow_negative_indices=False)[0, :, 0]


def window(cuts: Array, request: Request, size: int) -> Array:
    """All the lane's cuts as (links + 1, size), filled up with empty ones."""
    offsets = jnp.arange(-(-size // BLOCK), dtype=jnp.int32)
    empty = empty_cut(cuts.shape[1] - 1)[None, :, None]
    blocks = jnp.where((offsets < request.blocks)[:, None, None], take(cuts, request.first_block + offsets), empty)
    return blocks.transpose(1, 0, 2).reshape(cuts.shape[1], -1)[:, :size]


def on_columns(link_values: Array, columns: int) -> Array:
    """A vector over the links as one over all columns."""
    return jnp.pad(link_values, (columns - link_values.size, 0))
