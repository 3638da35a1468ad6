"""One node's cuts at a fixed capacity, with level-one selection: a cut is active while it is the highest at a point.

A row (g, t, a) demands g'x + t * total >= a of the outgoing state x, in the model's units. The host's `Cuts` has the
same layout and the same rules, so either can go on from the other.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmsp_kernels.core.cut_rules import lowered
from jaxmsp_kernels.core.cuts import BLOCK, empty_cut


class Store(NamedTuple):
    rows: Any  # (capacity, states + 2)
    is_cut: Any  # (capacity,): whether the row is a cut of the total, and not a floor or a feasibility cut
    stays: Any  # (capacity,): whether it is active whatever selection says
    points: Any  # (capacity, states)
    heights: Any  # (capacity,): of the highest cut at each point
    highest: Any  # (capacity,): its row
    sizes: Any  # (2,): the rows and the points in use
    selects: Any  # otherwise every new cut stays


def with_cuts(store: Store, cuts: tuple[Array, Array, Array], offered: Array) -> Store:
    """The store with those `offered` cuts that rise above the others at their own points. It must have room for all.

    `cuts` are their points, and their heights and slopes there.
    """
    points, heights, slopes = cuts
    capacity, order = len(store.rows), jnp.arange(len(points))
    heights, margins = lowered(points, heights, slopes)
    rows = jnp.column_stack([-slopes, jnp.ones(len(points)), heights - (slopes * points).sum(axis=1)])
    known = jnp.where(store.is_cut[None, :], _heights_at(points, store.rows), -jnp.inf)
    rises = offered & (heights - margins > known.max(axis=1))
    is_beaten = (_heights_at(points, rows) >= (heights - margins)[:, None]) & (order[None, :] < order[:, None])
    kept = rises & ~(is_beaten & rises[None, :]).any(axis=1)
    returns = offered & ~rises & ~_active(store)[known.argmax(axis=1)]  # a dropped cut that a new point needs

    places = jnp.where(kept, store.sizes[0] + jnp.cumsum(kept, dtype=jnp.int32) - 1, capacity)
    recorded = jnp.where(kept | returns, store.sizes[1] + jnp.cumsum(kept | returns, dtype=jnp.int32) - 1, capacity)
    all_points = store.points.at[recorded].set(points, mode="drop")
    tops = store.heights.at[recorded].set(known.max(axis=1), mode="drop")
    highest = store.highest.at[recorded].set(known.argmax(axis=1).astype(jnp.int32), mode="drop")
    challengers = jnp.where(kept[None, :], _heights_at(all_points, rows), -jnp.inf)
    return Store(
        store.rows.at[places].set(rows, mode="drop"),
        store.is_cut.at[places].set(True, mode="drop"),
        store.stays.at[places].set(~store.selects, mode="drop"),
        all_points,
        jnp.maximum(tops, challengers.max(axis=1)),
        jnp.where(challengers.max(axis=1) > tops, places[challengers.argmax(axis=1)], highest),
        store.sizes + jnp.stack([kept, kept | returns]).sum(axis=1, dtype=jnp.int32),
        store.selects,
    )


def as_blocks(store: Store, state_units: Array, cost_unit: Array) -> tuple[Array, Array]:
    """The active rows in the units of the scaled LP, as the kernels take them, and the number of blocks in use."""
    capacity, links, active = len(store.rows), len(state_units) + 1, _active(store)
    units = jnp.concatenate([state_units, cost_unit[None], jnp.ones(1)])
    scaled = store.rows * units[None, :] / jnp.where(store.rows[:, -2:-1] != 0, cost_unit, 1)
    places = jnp.where(active, jnp.cumsum(active, dtype=jnp.int32) - 1, capacity)
    packed = jnp.tile(empty_cut(links), (capacity, 1)).at[places].set(scaled, mode="drop")
    return packed.reshape(-1, BLOCK, links + 1).transpose(0, 2, 1), -(-active.sum() // BLOCK)


def _active(store: Store) -> Array:
    in_use = jnp.arange(len(store.highest)) < store.sizes[1]
    return store.stays.at[jnp.where(in_use, store.highest, len(store.rows))].set(True, mode="drop")


def _heights_at(points: Array, rows: Array) -> Array:
    return rows[None, :, -1] - points @ rows[:, :-2].T
