"""The bases that solved earlier lanes, as warm starts for later ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmsp_kernels.argmax import argmax
from jaxmsp_kernels.basis import OLDEST_INVERSE, Basis, slack_basis
from jaxmsp_kernels.batching import store
from jaxmsp_kernels.certificates import Certificate
from jaxmsp_kernels.indexing import pick
from jaxmsp_kernels.lanes import Lane

DEMOTION = 1e-9  # a score this much above the true value, relatively, shows that the entry is for other data


class Pool(NamedTuple):
    """A ring buffer. Nothing in it is trusted: it only decides where the simplex method starts."""

    bases: Basis  # each part with one more axis in front: the entries
    duals: Array  # (entries, rows)
    offsets: Array  # (entries,)
    tags: Array  # (entries,): whose cuts are in the slots; -1 where the entry is empty
    cursor: Array  # (1,): the entry that is overwritten next


class Lesson(NamedTuple):
    """What one lane teaches the pool."""

    fresh: Array  # whether its basis is new
    entry: tuple[Basis, Array, Array, Array]  # the basis, duals, offset and tag
    start: Array  # the entry that it started from
    start_offset: Array  # that entry's offset, lowered if it promised too much


def empty_pool(entries: int, rows: int, columns: int, links: int) -> Pool:
    size = rows + links + 1

    def zeros(*shape: int, dtype: type = np.float64) -> Any:
        return np.zeros((entries, *shape), dtype)

    indices = zeros(size, dtype=np.int32), zeros(columns + size, dtype=np.int32)
    bases = Basis(*indices, zeros(size, size), zeros(links + 1, links + 1), zeros(dtype=np.int32))
    return Pool(bases, zeros(rows), zeros(), zeros(dtype=np.int32) - 1, zeros(dtype=np.int32)[:1])


def best_entry(pool: Pool, lane: Lane, tag: Array) -> tuple[Array, Array]:
    """The entry whose duals bound the lane most tightly, and that bound; -inf if none has the lane's tag."""
    bounds = jnp.where(pool.tags == tag, pool.duals @ lane.anchor + pool.offsets, -jnp.inf)
    entry = argmax(bounds)
    return entry, pick(bounds, entry)


def basis_of(pool: Pool, entry: Array, found: Array) -> Basis:
    """The entry's basis if one was `found`, else the slack basis."""
    stored = jax.tree.map(lambda part: pick(part, entry), pool.bases)
    links = len(stored.slots) - 1
    cold = slack_basis(pool.duals.shape[1], len(stored.places) - len(stored.heads), links, jnp.float64)
    return jax.tree.map(lambda warm, slack: jnp.where(found, warm, slack), stored, cold)


def lesson(
    pool: Pool, start: tuple[Array, Array], lane: Lane, tag: Array, basis: Basis, proof: Certificate, pivots: Array
) -> Lesson:
    entry, promised = start
    excess = promised - proof.bound
    margin = DEMOTION * (1 + jnp.abs(proof.bound))
    worn = (promised > -jnp.inf) & (pick(pool.bases.age, entry) > OLDEST_INVERSE)  # its successor has a fresh inverse
    lowered = pick(pool.offsets, entry) - jnp.where(proof.solved & (excess > margin), excess + margin, 0)
    lowered = jnp.where(worn, -jnp.inf, lowered)
    fresh = proof.solved & ((pivots > 0) | (jnp.abs(excess) > margin) | worn)
    return Lesson(fresh, (basis, proof.duals, proof.bound - proof.duals @ lane.anchor, tag), entry, lowered)


def learn(pool: Pool, lessons: Lesson) -> Pool:
    """Take in the lessons of one wave, each part of which has the lanes first."""
    size = len(pool.tags)
    offsets = store(pool.offsets, lessons.start, lessons.start_offset, jnp.ones_like(lessons.fresh))
    ranks = jnp.cumsum(lessons.fresh, dtype=jnp.int32)
    entries, kept = (pool.cursor + ranks - 1) % size, lessons.fresh & (ranks <= size)
    parts = pool.bases, pool.duals, offsets, pool.tags
    bases, duals, offsets, tags = jax.tree.map(lambda part, new: store(part, entries, new, kept), parts, lessons.entry)
    return Pool(bases, duals, offsets, tags, (pool.cursor + ranks[-1:]) % size)
