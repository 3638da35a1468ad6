"""The two passes of SDDP, each as one scan over the stages."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.passes.lattice import Lattice, at_stage, solve_stage, with_stage
from jaxmsp_kernels.passes.store import Store, with_cuts


class Branching(NamedTuple):
    """The stages are the first axis of each part."""

    values: Any  # (cases, values)
    members: Any  # (cases,)
    branches: Any  # (nodes, branches): the next stage's cases that follow each node
    weights: Any  # (nodes, branches): 0 for padding
    tail: Any  # (nodes,): the risk measure is the mean, mixed at `tail_weight` with that of this worst share
    tail_weight: Any


class Trace(NamedTuple):
    """Each part is (stages, paths, ...)."""

    states: Array  # outgoing
    costs: Array
    going: Array  # whether the path's lanes were solved up to and at this stage
    counts: Array  # as `_counted` gives them


def forward_pass(
    plan: Plan, lattice: Lattice, stores: Store, memories: Any, members: Array, values: Array
) -> tuple[Trace, Any]:
    """Follow the policy along paths, whose `members` and `values` are (stages, paths, ...)."""

    def step(carried: tuple, given: tuple) -> tuple[tuple, Trace]:
        (states, going, memories), (stage, members, values) = carried, given
        lanes = members, states, values
        solved, memories = solve_stage(plan, lattice, stores, memories, stage, lanes, lattice.deciding)
        going &= solved.solved
        states = jnp.where(going[:, None], solved.outgoing, states)
        return (states, going, memories), Trace(states, solved.cost, going, _counted(solved.pivoted, going))

    stages, paths = members.shape
    first = jnp.tile(lattice.initial, (paths, 1)), jnp.ones(paths, bool), memories
    (_, _, memories), trace = lax.scan(step, first, (jnp.arange(stages, dtype=jnp.int32), members, values))
    return trace, memories


def backward_pass(
    plan: Plan,
    lattice: Lattice,
    branching: Branching,
    stores: Store,
    memories: Any,
    members: Array,
    trace: Trace,
    exchange: Callable[[Any], Any],
) -> tuple[Store, Array, Array, Any]:
    """Cut at the states of a forward pass. `exchange` joins the cuts of all devices' paths.

    Returns the stores, the trial points (stages - 1, paths) that got no cut because a lane failed, the counts of
    each path, and the kernel's memories.
    """

    def step(carried: tuple[Store, Any], stage: Array) -> tuple[tuple[Store, Any], Any]:
        stores, memories = carried
        here, after = at_stage(branching, stage), at_stage(branching, stage + 1)
        nodes, (points, _, going, _) = at_stage((members, trace), stage)
        cases, weights = here.branches[nodes].ravel(), here.weights[nodes]
        lanes = after.members[cases], jnp.repeat(points, weights.shape[1], axis=0), after.values[cases]
        solved, memories = solve_stage(plan, lattice, stores, memories, stage + 1, lanes, jnp.bool_(False))

        settled = solved.solved.reshape(weights.shape).all(axis=1)
        bounds, slopes = solved.bound.reshape(weights.shape), solved.slope.reshape(*weights.shape, -1)
        changed = jax.vmap(risk_weights)(bounds, weights, here.tail[nodes], here.tail_weight[nodes])
        cuts = points, (changed * bounds).sum(axis=1), (changed[:, :, None] * slopes).sum(axis=1)
        cuts, owners = exchange((cuts, jnp.where(going & settled, nodes, -1)))
        offered = owners[None, :] == jnp.arange(len(here.tail))[:, None]
        store = jax.vmap(with_cuts, (0, None, 0))(at_stage(stores, stage), cuts, offered)
        used = (going & settled)[:, None] & (weights > 0)
        counts = _counted(solved.pivoted.reshape(weights.shape), used).sum(axis=1)
        return (with_stage(stores, stage, store), memories), (going & ~settled, counts)

    stages = jnp.arange(len(members) - 1, dtype=jnp.int32)
    (stores, memories), (unsettled, counts) = lax.scan(step, (stores, memories), stages, reverse=True)
    return stores, unsettled, counts.sum(axis=0), memories


def risk_weights(costs: Array, weights: Array, tail: Array, tail_weight: Array) -> Array:
    """`weights` as a mixture of the mean and the mean of the worst `tail` changes them. Their sum stays."""
    mass = jnp.maximum(weights.sum(), jnp.finfo(weights.dtype).tiny)
    order = jnp.argsort(-costs)
    in_order = jnp.diff(jnp.minimum(jnp.cumsum(weights[order] / mass), tail), prepend=0.0)
    return (1 - tail_weight) * weights + tail_weight * mass * jnp.zeros_like(weights).at[order].set(in_order / tail)


def _counted(pivoted: Array, used: Array) -> Array:
    """Along a new last axis: 1 for a `used` lane that was solved as it started, then 1 for one that iterated."""
    return jnp.stack([used & ~pivoted, used & pivoted], axis=-1).astype(jnp.int32)
