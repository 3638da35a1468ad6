"""Bringing violated cuts into the slots, until the point satisfies all of the lane's cuts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.core.batching import lanes_where
from jaxmsp_kernels.core.cuts import BLOCK, UNROLLED_LINKS, cut_at, misses_of, worst_place, worst_place_at_once
from jaxmsp_kernels.core.lanes import Request, either
from jaxmsp_kernels.core.tolerances import RELEASED
from jaxmsp_kernels.linalg.argmax import argmax, ordered_keys, position
from jaxmsp_kernels.linalg.indexing import pick, place, take
from jaxmsp_kernels.linalg.nonzeros import nonzeros
from jaxmsp_kernels.simplex.basis import Basis, System
from jaxmsp_kernels.simplex.pivoting import Iterate, Tolerances, to_feasibility

PIVOTS_BETWEEN_SEARCHES = 8  # pivots under outdated cuts are wasted, and a search costs about as much as one
STRAND = 4  # links that one pass over a block of cuts takes in


class Ending(NamedTuple):
    iterate: Iterate
    shortfall: Array  # by how much the point misses the cut that it violates most; infinite if the pivots failed
    crowded: Array  # whether a cut was violated while all the slots were tight
    paused: Array  # whether it stopped because too few lanes of its wave were still going


class _Trail(NamedTuple):
    """How far the last point missed each cut. Few links move from one search to the next, and a state that the stage
    only computes never does, so that a later search reads only a part of the cuts."""

    links: Array
    misses: Array  # (blocks, BLOCK)
    started: Array


def keeps_trail(links: int) -> bool:
    return links > UNROLLED_LINKS


def to_optimum(
    system: System,
    start: Iterate,
    upper: Array,
    cuts: Array,
    request: Request,
    tolerances: Tolerances,
    window: int,
    quorum: Any,
) -> Ending:
    """Search the cuts after every few pivots, until all is feasible or the request's effort is spent.

    `window` is at least the number of the lane's cuts.
    """
    dtype, cap = start.basic.dtype, 100 + 10 * (system.size + system.links)
    most_pivots = jnp.minimum(request.effort, cap).astype(jnp.int32)
    first_slot, links = len(upper) - system.slots, slice(system.first_link, system.columns)
    has_trail = keeps_trail(system.links) and not system.lock_step

    def round_(state: tuple[Ending, _Trail, Array]) -> tuple[Ending, _Trail, Array]:
        it, trail, rounds_left = state[0].iterate, state[1], state[2]
        pause = jnp.minimum(it.pivots + PIVOTS_BETWEEN_SEARCHES, most_pivots)
        if system.follows_nonzeros:  # there a search before the first pivot is cheap beside the lane
            pause = jnp.where(rounds_left == cap, 0, pause)
        it, feasible = to_feasibility(system, it, upper, tolerances, pause)
        places = it.basis.places[links]
        point = jnp.where(places >= 0, take(it.basic, places), it.resting[links])
        searched = request._replace(blocks=jnp.where(feasible | (it.pivots < most_pivots), request.blocks, 0))
        if has_trail:
            source, trail = _worst_along(trail, cuts, searched, point, tolerances.rounding)
        elif system.lock_step:
            source = worst_place_at_once(cuts, request, point, tolerances.rounding, window)
        else:
            source = worst_place(cuts, searched, point, tolerances.rounding)
        cut = cut_at(cuts, request, source)
        shortfall = misses_of(cut, point, tolerances.rounding)
        slacks = jnp.where(it.basis.heads >= first_slot, it.basic - it.basic_lower, -jnp.inf)
        loosest = argmax(slacks)
        # A cut that is in a slot already may be missed by a little more than the pivots allow, through rounding.
        known = ((it.basis.sources == source) & (it.basis.slots[:, -1] == cut[-1])).any()
        violated = (shortfall > 2 * tolerances.primal) & ~known
        going = (violated | ~feasible) & ~it.stuck & (it.pivots < most_pivots)
        has_room = pick(slacks, loosest) > -jnp.inf
        crowded = going & feasible & ~has_room

        def take_cut(_: Array, it: Iterate) -> Iterate:
            return it._replace(
                basis=system.with_cut(it.basis, loosest, cut, source),
                lower=system.place(it.lower, pick(it.basis.heads, loosest), cut[-1]),
                basic=system.place(it.basic, loosest, (cut[:-1].astype(dtype) * point).sum()),
                basic_lower=system.place(it.basic_lower, loosest, cut[-1]),
            )

        takes, going, paused = going & violated & has_room, going & ~crowded, jnp.bool_(False)
        if system.lock_step:
            it = either(takes, take_cut(takes, it), it)
            paused = going & (lanes_where(going & (rounds_left > 0)) <= quorum)
        else:  # a branch in place of this loop would copy the inverse
            it = lax.fori_loop(jnp.int32(0), takes.astype(jnp.int32), take_cut, it)
        ending = Ending(it, jnp.where(feasible & ~it.stuck, shortfall, jnp.inf), crowded, paused)
        return ending, trail, jnp.where(going & ~paused, rounds_left - 1, 0)

    def goes_on(state: tuple[Ending, _Trail, Array]) -> Array:
        """A round changes nothing for a lane that has ended, so in lock step none has to be masked."""
        return lanes_where(state[2] > 0) > 0 if system.lock_step else state[2] > 0

    blocks = -(-window // BLOCK) if has_trail else 0
    trail = _Trail(jnp.zeros(system.links, dtype), jnp.zeros((blocks, BLOCK), dtype), jnp.bool_(False))
    first = Ending(start, jnp.zeros((), dtype), jnp.bool_(False), jnp.bool_(False)), trail, jnp.int32(cap)
    with jax.named_scope("rounds"):
        return lax.while_loop(goes_on, round_, first)[0]


def with_own_cuts_only(basis: Basis, cuts: Array, request: Request, wanted: Array, lock_step: bool) -> Basis:
    """If `wanted`, the basis with every cut released that selection has dropped since it entered its slot."""

    def released(held: Array, source: Array) -> Array:
        stays = (source < request.blocks * BLOCK) & (cut_at(cuts, request, source) == held).all()
        is_height = jnp.arange(len(held)) == len(held) - 1
        return jnp.where(is_height & ~stays, RELEASED, held)

    def release(slot: Array, slots: Array) -> Array:
        return place(slots, slot, released(pick(slots, slot), pick(basis.sources, slot)))

    if lock_step:
        return basis._replace(slots=jnp.where(wanted, jax.vmap(released)(basis.slots, basis.sources), basis.slots))
    count = jnp.where(wanted, len(basis.slots), 0).astype(jnp.int32)
    return basis._replace(slots=lax.fori_loop(jnp.int32(0), count, release, basis.slots))


def _worst_along(trail: _Trail, cuts: Array, request: Request, links: Array, rounding: float) -> tuple[Array, _Trail]:
    """The place of the cut that `links` misses by the most, from how far the last point missed each."""
    moved, count = nonzeros(links - trail.links)
    spare = -len(links) % STRAND
    steps = jnp.where(jnp.arange(len(links)) < count, take(links - trail.links, moved), 0)
    moved, steps = jnp.pad(moved, (0, spare)).reshape(-1, STRAND), jnp.pad(steps, (0, spare)).reshape(-1, STRAND)

    def scan(index: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        def row(link: Array) -> Array:
            corner = request.first_block + index, link, jnp.int32(0)
            return lax.dynamic_slice(cuts, corner, (1, 1, BLOCK), allow_negative_indices=False)[0, 0].astype(
                links.dtype
            )

        def follow(strand: Array, misses: Array) -> Array:
            return misses - sum(step * row(link) for link, step in zip(pick(moved, strand), pick(steps, strand)))

        key, block, table = best
        heights = row(jnp.int32(len(links)))
        misses = jnp.where(trail.started, pick(table, index), heights - rounding * jnp.abs(heights))
        misses = lax.fori_loop(jnp.int32(0), (count + STRAND - 1) // STRAND, follow, misses)
        own = ordered_keys(misses).max()
        return jnp.maximum(own, key), jnp.where(own > key, index, block), place(table, index, misses)

    nothing = ordered_keys(jnp.full(1, -jnp.inf, links.dtype))[0], jnp.int32(0), trail.misses
    key, block, misses = lax.fori_loop(jnp.int32(0), request.blocks, scan, nothing)
    return block * BLOCK + position(key, BLOCK), _Trail(links, misses, jnp.bool_(True))
