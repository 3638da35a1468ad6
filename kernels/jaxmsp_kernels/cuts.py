"""Cuts, kept out of the matrix.

A cut is a vector (g, a) of length links + 1 and demands g'z >= a of the links z. Cuts are stored in blocks, as an
array (blocks, links + 1, BLOCK), and a lane owns a run of blocks. So lanes of different nodes share a batch, and a
new cut changes no shape. An empty place holds 0'z >= -1.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.argmax import argmax
from jaxmsp_kernels.indexing import pick, take
from jaxmsp_kernels.lanes import Request

BLOCK = 64


def empty_cut(links: int) -> Array:
    return jnp.where(jnp.arange(links + 1) == links, -1.0, 0.0).astype(jnp.float64)


def most_violated(cuts: Array, request: Request, links: Array, rounding: float) -> tuple[Array, Array]:
    """The lane's cut that `links` misses by the most, and by how much. Each cut is forgiven `rounding` times |a|."""

    def scan(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        block = pick(cuts, index).astype(links.dtype)
        misses = block[-1] - rounding * jnp.abs(block[-1]) - links @ block[:-1]
        return jnp.maximum(misses, best[0]), jnp.where(misses > best[0], index, best[1])

    nothing = jnp.full(BLOCK, -jnp.inf, links.dtype), jnp.zeros(BLOCK, jnp.int32)
    misses, blocks = lax.fori_loop(request.first_block, request.first_block + request.blocks, scan, nothing)
    worst = argmax(misses)
    return pick(pick(cuts, pick(blocks, worst)), worst, axis=1), pick(misses, worst)


def window(cuts: Array, request: Request, size: int) -> Array:
    """All the lane's cuts as (links + 1, size), filled up with empty ones."""
    offsets = jnp.arange(-(-size // BLOCK), dtype=jnp.int32)
    empty = empty_cut(cuts.shape[1] - 1)[None, :, None]
    blocks = jnp.where((offsets < request.blocks)[:, None, None], take(cuts, request.first_block + offsets), empty)
    return blocks.transpose(1, 0, 2).reshape(cuts.shape[1], -1)[:, :size]


def on_columns(link_values: Array, columns: int) -> Array:
    """A vector over the links as one over all columns."""
    return jnp.pad(link_values, (columns - link_values.size, 0))
