"""A chain or Markov lattice of one family, and the solve of one of its stages.

All stages are padded to the same numbers of nodes, cases and branches. A *case* is a node with one of its outcomes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmsp_kernels.core.answers import Verdict
from jaxmsp_kernels.core.lanes import Shared, Template, Varying
from jaxmsp_kernels.core.plan import Plan, solve_batch
from jaxmsp_kernels.linalg.indexing import pick, place
from jaxmsp_kernels.passes.store import Store, as_blocks


class Lattice(NamedTuple):
    """The first three have the stages as their first axis."""

    template: Template
    form: Any
    side_cost: Varying  # (incoming states + 1,): the cost of each incoming state, then a constant
    state_units: Any  # (states,)
    cost_unit: Any
    accuracy: Any
    deciding: Any  # whether a forward pass breaks ties as the policy does
    initial: Any  # (states,)


class Solved(NamedTuple):
    """In the model's units, for each lane."""

    solved: Array
    pivoted: Array
    bound: Array
    slope: Array
    cost: Array
    outgoing: Array


def solve_stage(
    plan: Plan,
    lattice: Lattice,
    stores: Store,
    memories: Any,
    stage: Array,
    lanes: tuple[Array, Array, Array],
    deciding: Array,
) -> tuple[Solved, Any]:
    """Solve `lanes`, which are members, incoming states and values. `stores` has the stages and then the nodes as its
    first axes, and `memories` the stages."""
    members, states, values = lanes
    template, form, side_cost, store, memory = at_stage((*lattice[:3], stores, memories), stage)
    blocks, in_use = jax.vmap(as_blocks, (0, None, None))(store, lattice.state_units, lattice.cost_unit)
    shared = Shared(template, form, blocks.reshape(-1, *blocks.shape[2:]), lattice.accuracy, deciding)
    heads = members * blocks.shape[1], in_use[members], members, jnp.full(len(members), jnp.inf)
    packed, memory = solve_batch(plan, shared, memory, jnp.column_stack([*heads, states, values]))

    answer, side = plan.shape.unpack(packed), jax.vmap(side_cost.at)(values)
    fixed = side[:, -1] + (side[:, :-1] * states).sum(axis=1)
    solved = Solved(
        answer.solved == Verdict.SOLVED,
        answer.iterations > 0,
        lattice.cost_unit * answer.bound + fixed,
        lattice.cost_unit * answer.slope + side[:, :-1],
        lattice.cost_unit * answer.cost + fixed,
        answer.point[:, -plan.shape.links : -1] * lattice.state_units[None, :],
    )
    return solved, with_stage(memories, stage, memory)


def at_stage(tree: Any, stage: Array) -> Any:
    return jax.tree.map(lambda part: pick(part, stage), tree)


def with_stage(tree: Any, stage: Array, own: Any) -> Any:
    return jax.tree.map(lambda part, new: place(part, stage, new), tree, own)
