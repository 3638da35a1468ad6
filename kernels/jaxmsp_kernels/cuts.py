"""Cuts, kept out of the matrix.

A cut is a vector (g, a) of length links + 1 and demands g'z >= a of the links z. Cuts are stored in blocks, as an
array (blocks, links + 1, BLOCK), and a lane owns a run of blocks. So lanes of different nodes share a batch, and a
new cut changes no shape. An empty place holds 0'z >= -1.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.argmax import ordered_keys, position
from jaxmsp_kernels.indexing import pick, take
from jaxmsp_kernels.lanes import Request

BLOCK = 64
UNROLLED_LINKS = 24  # up to here a written-out sum fuses with the search into one vectorised loop


def empty_cut(links: int) -> Array:
    return jnp.where(jnp.arange(links + 1) == links, -1.0, 0.0).astype(jnp.float64)


def most_violated(cuts: Array, request: Request, links: Array, rounding: float) -> tuple[Array, Array]:
    """The lane's cut that `links` misses by the most, and by how much. Each cut is forgiven `rounding` times |a|."""

    def misses(some: Array) -> Array:
        some = some.astype(links.dtype)
        few = len(links) <= UNROLLED_LINKS
        pull = sum(link * row for link, row in zip(links, some)) if few else links @ some[:-1]
        return some[-1] - rounding * jnp.abs(some[-1]) - pull

    def scan(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        key = ordered_keys(misses(pick(cuts, index))).max()
        return jnp.maximum(key, best[0]), jnp.where(key > best[0], index, best[1])

    nothing = ordered_keys(jnp.full(1, -jnp.inf, links.dtype))[0], request.first_block
    key, block = lax.fori_loop(request.first_block, request.first_block + request.blocks, scan, nothing)
    cut = pick(pick(cuts, block), position(key, BLOCK), axis=1)
    return cut, misses(cut)


def window(cuts: Array, request: Request, size: int) -> Array:
    """All the lane's cuts as (links + 1, size), filled up with empty ones."""
    offsets = jnp.arange(-(-size // BLOCK), dtype=jnp.int32)
    empty = empty_cut(cuts.shape[1] - 1)[None, :, None]
    blocks = jnp.where((offsets < request.blocks)[:, None, None], take(cuts, request.first_block + offsets), empty)
    return blocks.transpose(1, 0, 2).reshape(cuts.shape[1], -1)[:, :size]


def on_columns(link_values: Array, columns: int) -> Array:
    """A vector over the links as one over all columns."""
    return jnp.pad(link_values, (columns - link_values.size, 0))
