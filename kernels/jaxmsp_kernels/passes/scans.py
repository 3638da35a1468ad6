"""The two passes of SDDP, each as one scan that drives its step over the stages."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.passes.duals import Pricing
from jaxmsp_kernels.passes.lattice import (
    COUNTS,
    CaseTable,
    CutRows,
    Level,
    Solved,
    Successors,
    Tally,
    at_stage,
    with_stage,
)
from jaxmsp_kernels.passes.steps import NO_CASE, Branches, Budget, Warm, backward_step, forward_step

Exchange = Callable[[Any], Any]  # joins the arrays of all devices along their first axis


class Paths(NamedTuple):
    """Each part is (paths, stages, ...)."""

    members: Any
    values: Any
    discounts: Any


class Followed(NamedTuple):
    states: Any  # (paths, stages, states): outgoing
    costs: Any  # (paths,): infinite if a lane failed
    counts: Any  # (paths, COUNTS)


class Branching(NamedTuple):
    """What a backward pass needs beside the lattice. The stages are the first axis of all but the last two parts."""

    table: CaseTable
    cases: Any  # (nodes, branches): those of the next stage that follow each node, then NO_CASE
    weights: Any  # (nodes, branches)
    tails: Any  # (nodes, 2)
    pricing: Pricing
    is_averse: tuple | None  # None under the mean, so that no program then returns weights that the host knows


class Trials(NamedTuple):
    """The trial points of a backward pass, with their budgets. Each part is (paths, stages - 1, ...)."""

    members: Any  # NO_CASE where there is none
    points: Any
    chosen: Any
    pivots: Any


class Learnt(NamedTuple):
    heights: Any  # (paths, stages - 1): -inf where a lane failed, or there is no trial point
    slopes: Any
    at_a_kink: Any  # whether a lane lay at the foot of a steep penalty
    weights: Any  # (paths, stages - 1, branches): as the risk measures made them, or None under the mean
    counts: Any  # (devices, COUNTS)


def forward_pass(plan: Plan, exchange: Exchange, given: tuple, memories: Any, paths: Paths) -> tuple[Followed, Any]:
    lattice, cuts, break_ties = given

    def step(carried: tuple, at: tuple[Array, Paths]) -> tuple[tuple, Followed]:
        (states, memories), (stage, here) = carried, at
        level = Level.at(plan, lattice, cuts, stage)

        def decide(members: Array, states: Array) -> Solved:
            return level.solve(members, states, here.values, break_ties, jnp.inf, at_stage(memories, stage))

        decisions, costs = forward_step(decide, here.members, states, here.discounts)
        states = jnp.where(decisions.feasible[:, None], decisions.outgoing, states)
        return (states, with_stage(memories, stage, decisions.memory)), Followed(states, costs, decisions.counts)

    count, stages = paths.members.shape
    by_stage = jnp.arange(stages, dtype=jnp.int32), Paths(*(part.swapaxes(0, 1) for part in paths))
    (_, memories), steps = lax.scan(step, (jnp.tile(lattice.initial, (count, 1)), memories), by_stage)
    return exchange(Followed(steps.states.swapaxes(0, 1), steps.costs.sum(axis=0), steps.counts.sum(axis=0))), memories


def backward_pass(plan: Plan, exchange: Exchange, given: tuple, warm: Warm, trials: Trials) -> tuple[Learnt, Warm]:
    """Each device cuts at its own trial points, and all take each other's cuts before the next step."""
    lattice, first_cuts, branching = given
    count, width = len(trials.members), branching.cases.shape[-1]
    parents, starts = np.repeat(np.arange(count), width), width * np.arange(count + 1)

    def step(carried: tuple[CutRows, Warm], at: tuple[Array, Trials]) -> tuple[tuple[CutRows, Warm], Learnt]:
        (cuts, warm), (stage, here) = carried, at
        cases, weights, tails = (
            part[here.members] for part in at_stage((branching.cases, branching.weights, branching.tails), stage)
        )
        is_trial = here.members != NO_CASE
        branches = Branches(parents, jnp.where(is_trial[:, None], cases, NO_CASE).ravel(), weights.ravel(), starts)
        level, (memory, duals) = Level.at(plan, lattice, cuts, stage + 1), at_stage(warm, stage + 1)
        after = Successors(
            level, at_stage(branching.table, stage + 1), branching.pricing, len(duals.kinds), here.points, tails
        )
        tally = Tally(memory, jnp.zeros(len(COUNTS), jnp.int32), jnp.zeros(count, bool))

        done = backward_step(
            after, here.points, branches, Budget(here.chosen.ravel(), here.pivots[0]), Warm(tally, duals)
        )

        (memory, counts, at_a_kink), heights = done.warm.bases, jnp.where(is_trial, done.cuts.heights, -jnp.inf)
        own = at_stage(cuts, stage).with_cuts(
            lattice, *exchange((here.members, here.points, heights, done.cuts.slopes))
        )
        carried = with_stage(cuts, stage, own), with_stage(warm, stage + 1, Warm(memory, done.warm.duals))
        weights = None if branching.is_averse is None else done.cuts.weights.reshape(count, width)
        counts = counts.at[-1].add(done.unsolved.astype(jnp.int32))
        return carried, Learnt(heights, done.cuts.slopes, at_a_kink, weights, counts)

    by_stage = jnp.arange(trials.members.shape[1], dtype=jnp.int32), Trials(*(part.swapaxes(0, 1) for part in trials))
    with jax.named_scope("stages"):
        (_, warm), steps = lax.scan(step, (first_cuts, warm), by_stage, reverse=True)
    by_path = jax.tree.map(lambda part: part.swapaxes(0, 1), steps)
    return exchange(by_path._replace(counts=steps.counts.sum(axis=0)[None])), warm
