"""A chain or Markov lattice of one family, and one of its stages as a step sees it on the device.

All stages are padded to the same numbers of nodes, cases and branches. A *case* is a node with one of its outcomes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmsp_kernels.core.answers import Verdict, has_bound
from jaxmsp_kernels.core.cut_rules import lowered
from jaxmsp_kernels.core.cuts import BLOCK
from jaxmsp_kernels.core.kinks import at_a_penalty
from jaxmsp_kernels.core.lanes import Lane, Shared, Template, Varying
from jaxmsp_kernels.core.plan import Plan, solve_batch
from jaxmsp_kernels.linalg.indexing import pick, place
from jaxmsp_kernels.passes.duals import Duals, Pricing, best_duals
from jaxmsp_kernels.passes.steps import NO_CASE, Branches, Budget, Minorants

COUNTS = ("at once", "iterated", "bounded")  # what became of the lanes that did not fail


class Lattice(NamedTuple):
    """The first three have the stages as their first axis."""

    template: Template
    form: Any
    side_cost: Varying  # (incoming states + 1,): the cost of each incoming state, then a constant
    state_units: Any  # (states,)
    cost_unit: Any
    accuracy: Any
    is_steep: tuple | None  # None unless the model has steep penalties, so that other programs hold no test for them
    initial: Any  # (states,)


class CutRows(NamedTuple):
    """The cuts that one stage's LPs hold, in their units, with empty places for those of one pass."""

    rows: Any  # (nodes, capacity, links + 1)
    used: Any  # (nodes,)

    def with_cuts(self, lattice: Lattice, nodes: Array, points: Array, heights: Array, slopes: Array) -> "CutRows":
        """With a cut through each height at its point, unless that is -inf."""
        is_cut = (heights > -jnp.inf)[:, None] & (nodes[:, None] == jnp.arange(len(self.used))[None, :])
        places = (self.used[None, :] + is_cut.cumsum(axis=0) - 1)[jnp.arange(len(nodes)), nodes]
        intercepts = lowered(points, heights, slopes)[0] - (slopes * points).sum(axis=1)
        links = jnp.column_stack([-slopes * lattice.state_units[None, :], jnp.full(len(nodes), lattice.cost_unit)])
        rows = jnp.column_stack([links, intercepts]) / lattice.cost_unit
        places = jnp.where(is_cut.any(axis=1), places, self.rows.shape[1])
        return CutRows(self.rows.at[nodes, places].set(rows, mode="drop"), self.used + is_cut.sum(axis=0))


class Solved(NamedTuple):
    """In the model's units, for each lane."""

    feasible: Array  # whether it was solved. The host looks into the others
    bound: Array
    slope: Array
    cost: Array
    outgoing: Array
    duals: Array
    counts: Array  # (lanes, COUNTS)
    at_a_kink: Array | None  # whether it lies at the foot of a steep penalty, if the model has one
    memory: Any  # the kernel's, for its next call


class Level(NamedTuple):
    """One stage of the lattice with its cuts."""

    plan: Plan
    lattice: Lattice  # whose first three parts are this stage's
    cuts: CutRows

    @staticmethod
    def at(plan: Plan, lattice: Lattice, cuts: CutRows, stage: Array) -> "Level":
        template, form, side_cost = at_stage((lattice.template, lattice.form, lattice.side_cost), stage)
        return Level(plan, lattice._replace(template=template, form=form, side_cost=side_cost), at_stage(cuts, stage))

    def lanes(self, states: Array, values: Array) -> Lane:
        return jax.vmap(self.lattice.template.lane)(states, values)

    def side_cost(self, states: Array, values: Array) -> tuple[Array, Array]:
        """The cost that no decision changes, and its slope in the incoming state."""
        side = jax.vmap(self.lattice.side_cost.at)(values)
        return side[:, -1] + (side[:, :-1] * states).sum(axis=1), side[:, :-1]

    def solve(self, members: Array, states: Array, values: Array, break_ties: Any, pivots: Any, memory: Any) -> Solved:
        """Lanes whose member is NO_CASE are padding, and stand last."""
        lattice, shape, (nodes, capacity, width) = self.lattice, self.plan.shape, self.cuts.rows.shape
        blocks = self.cuts.rows.reshape(nodes * capacity // BLOCK, BLOCK, width).transpose(0, 2, 1)
        in_use = jnp.where(members == NO_CASE, 0, -(-self.cuts.used[members] // BLOCK))
        heads = members * (capacity // BLOCK), in_use, members, jnp.full(len(members), pivots)
        shared = Shared(lattice.template, lattice.form, blocks, lattice.accuracy, break_ties)
        packed, memory = solve_batch(self.plan, shared, memory, jnp.column_stack([*heads, states, values]))

        answer, (fixed, fixed_slope) = shape.unpack(packed), self.side_cost(states, values)
        is_exact, is_done = answer.solved == Verdict.SOLVED, has_bound(answer.solved) & (members != NO_CASE)
        at_a_kink = None
        if lattice.is_steep is not None:
            is_at = jax.vmap(lambda state, own, point: at_a_penalty(lattice.template.lane(state, own), point))
            at_a_kink = is_done & is_exact & is_at(states, values, answer.point)
        fates = jnp.column_stack([is_exact & (answer.iterations == 0), is_exact & (answer.iterations > 0), ~is_exact])
        return Solved(
            is_done,
            lattice.cost_unit * answer.bound + fixed,
            lattice.cost_unit * answer.slope + fixed_slope,
            lattice.cost_unit * answer.cost + fixed,
            answer.point[:, -shape.links : -1] * lattice.state_units[None, :],
            lattice.cost_unit * answer.duals,
            (fates & is_done[:, None]).astype(jnp.int32),
            at_a_kink,
            memory,
        )


class CaseTable(NamedTuple):
    """One stage's cases."""

    members: Any  # (cases,)
    values: Any  # (cases, values)
    kinds: Any  # (cases,)


class Tally(NamedTuple):
    memory: Any  # the kernel's
    counts: Array  # (COUNTS,)
    at_a_kink: Array  # (points,): whether a lane after each lies at the foot of a steep penalty


class Successors(NamedTuple):
    """The `Stage` of a backward step on the device, and its `DualSharing`. Its bases are a `Tally`."""

    level: Level
    table: CaseTable
    pricing: Pricing
    room: int
    points: Array
    tails: Array  # (points, 2): each one's risk measure is the mean of a worst share, and the weight of that

    @property
    def sharing(self) -> "Successors":
        return self

    def bound(self, cases: Array, states: Array, budget: Budget, bases: Tally) -> tuple[Minorants, Array, Tally]:
        members = jnp.where(cases == NO_CASE, NO_CASE, self.table.members[cases])
        solved = self.level.solve(
            members, states, self.table.values[cases], jnp.bool_(False), budget.pivots, bases.memory
        )
        bounds = jnp.where(solved.feasible, solved.bound, -jnp.inf)
        minorants = Minorants(jnp.ones(len(cases), bool), bounds, jnp.where(solved.feasible[:, None], solved.slope, 0))
        at_a_kink = bases.at_a_kink
        if solved.at_a_kink is not None:
            is_own = (self.points[:, None, :] == states[None, :, :]).all(axis=2)
            at_a_kink |= (is_own & solved.at_a_kink[None, :]).any(axis=1)
        counts = bases.counts + solved.counts.sum(axis=0, dtype=jnp.int32)
        return minorants, solved.duals, Tally(solved.memory, counts, at_a_kink)

    def weigh(self, branches: Branches, costs: Array) -> tuple[Array, Array]:
        by_point = (part.reshape(len(self.tails), -1) for part in (costs, branches.weights))
        return jax.vmap(tail_weights)(*by_point, *self.tails.T).ravel(), jnp.zeros(len(self.tails))

    def kinds(self, cases: Array) -> Array:
        return self.table.kinds[cases]

    def terms(self, cases: Array, states: Array) -> Array:
        values = self.table.values[cases]
        lanes = self.level.lanes(states, values)
        sides = self.pricing.sides(lanes.row_lower, lanes.row_upper)
        return self.pricing.terms(sides, self.level.side_cost(states, values)[0])

    def best(self, stored: Duals, cases: Array, points: Array, parents: Array) -> tuple[Array, Array]:
        bounds, prices = best_duals(stored, self.terms(cases, points[parents]), self.kinds(cases))
        return bounds, self._slopes(cases, prices)

    def _slopes(self, cases: Array, prices: Array) -> Array:
        template, origin = self.level.lattice.template, jnp.zeros(self.level.plan.shape.incoming)
        values, duals = self.table.values[cases], self.pricing.duals(prices)
        pulls = jax.vmap(lambda own, dual: template.lane(origin, own).technology.transposed_times(dual))(values, duals)
        return self.level.side_cost(origin[None, :], values)[1] - pulls


def tail_weights(costs: Array, weights: Array, tail: Array, tail_weight: Array) -> Array:
    """`weights` as a mixture of the mean and the mean of the worst `tail` changes them. Their sum stays."""
    mass = jnp.maximum(weights.sum(), jnp.finfo(weights.dtype).tiny)
    order = jnp.argsort(-costs)
    in_order = jnp.diff(jnp.minimum(jnp.cumsum(weights[order] / mass), tail), prepend=0.0)
    return (1 - tail_weight) * weights + tail_weight * mass * jnp.zeros_like(weights).at[order].set(in_order / tail)


def at_stage(tree: Any, stage: Array) -> Any:
    return jax.tree.map(lambda part: pick(part, stage), tree)


def with_stage(tree: Any, stage: Array, own: Any) -> Any:
    return jax.tree.map(lambda part, new: place(part, stage, new), tree, own)
