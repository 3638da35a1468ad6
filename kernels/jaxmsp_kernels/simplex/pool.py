"""The bases that solved earlier lanes, as warm starts for later ones.

A lane starts from the basis whose duals bound it most tightly. Its own basis replaces the one unused for longest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmsp_kernels.core.answers import Answer, has_bound
from jaxmsp_kernels.core.lanes import Lane, Request
from jaxmsp_kernels.core.tolerances import NEW_DUAL
from jaxmsp_kernels.linalg.argmax import argmax
from jaxmsp_kernels.linalg.indexing import pick, place, take
from jaxmsp_kernels.simplex.basis import WORN_OUT, Basis, System


class Entry(NamedTuple):
    basis: Basis
    duals: Array  # (rows,)
    offset: Array  # the duals bound a lane by this plus their product with its anchor
    tag: Array  # whose cuts are in the slots; -1 if the entry is empty
    mark: Array  # of the matrix that the inverse belongs to


class Pool(NamedTuple):
    """Nothing in it is trusted: it only decides where the simplex method starts."""

    entries: Entry  # each part with one more axis in front
    last_used: Array  # (entries,)
    clock: Array  # (1,)


class Choice(NamedTuple):
    entry: Array
    promised: Array  # the entry's bound on the lane; -inf if no entry has the lane's tag


class Update(NamedTuple):
    """What one lane changes in the pool."""

    start: Choice
    start_offset: Array  # the offset of the entry that it started from, lowered if that promised too much
    fresh: Array  # whether its entry is worth keeping
    entry: Entry


def entry_bytes(system: System) -> int:
    return 8 * (system.size * (system.size + 4) + system.slots * (system.links + 2)) + 4 * system.columns


def empty_pool(entries: int, system: System, rows: int) -> Pool:
    size, slots = system.size, system.slots

    def zeros(*shape: int, dtype: type = np.float64) -> Any:
        return np.broadcast_to(np.zeros((), dtype), (entries, *shape))  # it takes no memory until it is on a device

    heads, places, sources = (zeros(length, dtype=np.int32) for length in (size, system.columns + size, slots))
    basis = Basis(
        heads, places, zeros(size, size), zeros(size), zeros(slots, system.links + 1), sources, zeros(dtype=np.int32)
    )
    return Pool(Entry(basis, zeros(rows), zeros(), zeros(dtype=np.int32) - 1, zeros()), zeros(), np.zeros(1))  # type: ignore[arg-type]


def choose(pool: Pool, lane: Lane, request: Request) -> Choice:
    entries = pool.entries
    bounds = jnp.where(entries.tag == request.tag, entries.duals @ lane.anchor + entries.offset, -jnp.inf)
    index = argmax(bounds)
    return Choice(index, pick(bounds, index))


def basis_of(pool: Pool, choice: Choice, system: System, mark: Array) -> Basis:
    """The chosen entry's basis, or the slack basis if there is none."""
    found = choice.promised > -jnp.inf
    stored = jax.tree.map(lambda part: pick(part, choice.entry), pool.entries.basis)
    stored = stored._replace(age=jnp.where(pick(pool.entries.mark, choice.entry) == mark, stored.age, WORN_OUT))
    return jax.tree.map(lambda warm, cold: jnp.where(found, warm, cold), stored, system.slack_basis(jnp.float64))


def update(
    pool: Pool, start: Choice, lane: Lane, request: Request, answer: Answer, basis: Basis, mark: Array
) -> Update:
    solved = has_bound(answer.solved)
    excess, margin = start.promised - answer.bound, NEW_DUAL * (1 + jnp.abs(answer.bound))
    rebuilt = (start.promised > -jnp.inf) & (basis.age < pick(pool.entries.basis.age, start.entry))
    lowered = pick(pool.entries.offset, start.entry) - jnp.where(solved & (excess > margin), excess + margin, 0)
    lowered = jnp.where(rebuilt, -jnp.inf, lowered)  # its successor has a fresh inverse
    is_new = (answer.iterations > 0) | (jnp.abs(excess) > margin) | rebuilt
    offset = answer.bound - answer.duals @ lane.anchor
    entry = Entry(basis, answer.duals, offset, request.tag, mark)
    return Update(start, lowered, solved & is_new, entry)


def after_lane(pool: Pool, update: Update) -> Pool:
    """Take in one lane's update."""
    clock, start = pool.clock + 1, update.start.entry
    entries = pool.entries._replace(offset=place(pool.entries.offset, start, update.start_offset))
    last_used = place(pool.last_used, start, clock[0])

    def store(_: Array, pool: Pool) -> Pool:
        index = argmax(-pool.last_used)
        entries = jax.tree.map(lambda part, new: place(part, index, new), pool.entries, update.entry)
        return Pool(entries, place(pool.last_used, index, clock[0]), clock)

    # A branch in place of this loop would copy the whole pool.
    return lax.fori_loop(jnp.int32(0), update.fresh.astype(jnp.int32), store, Pool(entries, last_used, clock))


def after_wave(pool: Pool, updates: Update) -> Pool:
    """Take in the updates of many lanes, which are the first axis of each part. One lane writes each entry."""
    size, clock, start = len(pool.last_used), pool.clock + 1, updates.start
    entries = pool.entries._replace(offset=pool.entries.offset.at[start.entry].min(updates.start_offset))
    last_used = pool.last_used.at[start.entry].set(clock[0])
    ranks = jnp.cumsum(updates.fresh, dtype=jnp.int32) - 1
    targets = take(jnp.argsort(last_used), ranks % size)
    lanes = jnp.where(updates.fresh, jnp.arange(len(targets), dtype=jnp.int32), -1)
    writers = jnp.full(size, -1, jnp.int32).at[targets].max(lanes)

    def written(part: Array, new: Array) -> Array:
        return jnp.where((writers >= 0).reshape(-1, *[1] * (part.ndim - 1)), take(new, writers), part)

    return Pool(jax.tree.map(written, entries, updates.entry), jnp.where(writers >= 0, clock, last_used), clock)
