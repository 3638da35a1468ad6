"""Dual simplex pivots under the cuts in the slots: steepest-edge pricing and the bound-flipping ratio test.

Any basis can start them. A nonbasic variable rests at the bound that its reduced cost asks for, and where that bound
is infinite, or as good as that, a far one stands in. The point and the reduced costs are worked out once, and then
updated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.core.lanes import either
from jaxmsp_kernels.linalg.argmax import argmax, ordered_keys, position
from jaxmsp_kernels.linalg.indexing import pick, place, take
from jaxmsp_kernels.simplex.basis import AT_LOWER, AT_UPPER, Basis, System

PIVOTS_IN_LOCK_STEP = 5  # between two tests, each of which is a round trip to the host
FEW_BREAKPOINTS = 512  # up to here, comparing all pairs in one launch beats sorting in several
RISES, FALLS, STAYS, EITHER = 1.0, -1.0, 0.0, 2.0  # how a variable may move; a basic or fixed one stays


class Tolerances(NamedTuple):
    primal: Array | float
    dual: Array | float
    pivot: float
    rounding: float
    far: Array | float  # stands in for an infinite bound


class Goal(NamedTuple):
    """The cost and the bounds of every variable. A slot's lower bound is the height of its cut."""

    cost: Array
    lower: Array
    upper: Array


class Iterate(NamedTuple):
    basis: Basis
    reduced: Array  # (variables,)
    resting: Array  # (variables,): the value of each nonbasic variable
    moves: Array  # (variables,)
    lower: Array  # (variables,)
    basic: Array  # (size,): the value at each position, and below its bounds
    basic_lower: Array
    basic_upper: Array
    pivots: Array
    stuck: Array  # whether a violation cannot be closed, so that the lane looks infeasible

    @property
    def point(self) -> Array:
        return jnp.where(self.basis.places >= 0, take(self.basic, self.basis.places), self.resting)

    def final_basis(self, upper: Array) -> Basis:
        """The basis, with a note of the bound at which each nonbasic variable rests."""
        sides = jnp.where(self.resting >= upper, AT_UPPER, AT_LOWER).astype(jnp.int32)
        return self.basis._replace(places=jnp.where(self.basis.places >= 0, self.basis.places, sides))


class _Step(NamedTuple):
    """Where the ratio test ends: the variables before the entering one have flipped to their other bounds."""

    key: Array  # of the entering variable
    ratio: Array  # its reduced cost over its entry in the pivot's row
    column: Array  # its solved column
    resting: Array
    moves: Array
    basic: Array


class _Breakpoint(NamedTuple):
    """A variable that the ratio test meets."""

    key: Array
    ratio: Array
    there: Array  # its other bound
    move: Array  # how it may move from there
    left: Array  # of the violation, if it flips


def start(system: System, basis: Basis, goal: Goal, tolerances: Tolerances, solves: Array) -> tuple[Iterate, Array]:
    """The dual feasible iterate of a basis, and whether it rests on a far bound. Each of the `solves` after the first
    refines the one before."""
    lower, upper, is_basic = goal.lower, goal.upper, basis.places >= 0

    def better_costs(_: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        duals = so_far[0] + system.combination(take(so_far[1], basis.heads), basis.inverse)
        return duals, goal.cost - system.transposed_times(basis, duals)

    _, reduced = lax.fori_loop(jnp.int32(0), solves, better_costs, (jnp.zeros_like(basis.norms), goal.cost))
    decided = jnp.abs(reduced) > tolerances.dual
    high = jnp.where(decided, reduced < 0, basis.places == AT_UPPER)
    wanted, other = jnp.where(high, upper, lower), jnp.where(high, lower, upper)
    is_far = ~is_basic & (jnp.abs(wanted) > tolerances.far) & (upper > lower)
    at_ease = jnp.where(jnp.abs(other) > tolerances.far, 0, other)
    instead = jnp.where(decided, jnp.where(high, tolerances.far, -tolerances.far), at_ease)
    resting = jnp.where(is_far, jnp.clip(instead, lower, upper), wanted)
    can_rise = (resting < upper) & ~(decided & high)
    can_fall = (resting > lower) & ~(decided & ~high)
    moves = jnp.where(can_rise, jnp.where(can_fall, EITHER, RISES), jnp.where(can_fall, FALLS, STAYS))

    def better_point(_: Array, basic: Array) -> Array:
        return basic - basis.inverse @ system.times(basis, jnp.where(is_basic, take(basic, basis.places), resting))

    iterate = Iterate(
        basis,
        jnp.where(is_basic, 0, reduced),
        resting,
        jnp.where(is_basic, STAYS, moves).astype(reduced.dtype),
        lower,
        lax.fori_loop(jnp.int32(0), solves, better_point, jnp.zeros_like(basis.norms)),
        take(lower, basis.heads),
        take(upper, basis.heads),
        pivots=jnp.int32(0),
        stuck=jnp.bool_(False),
    )
    return iterate, (is_far & decided & (resting != wanted)).any()


def to_feasibility(
    system: System, it: Iterate, upper: Array, tolerances: Tolerances, most_pivots: Array
) -> tuple[Iterate, Array]:
    """Pivot until every basic variable is within its bounds, or `most_pivots` are made. Are they within?

    In lock step it makes a fixed few pivots at most.
    """

    def going(state: tuple[Iterate, Array, Array]) -> Array:
        it, _, rise = state
        return (rise != 0) & ~it.stuck & (it.pivots < most_pivots)

    def step(state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        it = _pivot(system, *state, upper, tolerances)
        return it, *_steepest(it, tolerances)

    def step_if_going(_: Array, state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        it, leaving, rise = state
        moved = _pivot(system, it, leaving, jnp.where(going(state), rise, 0), upper, tolerances)
        inverse = moved.basis.inverse  # without a rise, a pivot leaves it as it is
        it = either(going(state), moved, it)
        it = it._replace(basis=it.basis._replace(inverse=inverse))
        return it, *_steepest(it, tolerances)

    first = it, *_steepest(it, tolerances)
    with jax.named_scope("pivots"):
        if system.lock_step:
            it, _, rise = lax.fori_loop(0, PIVOTS_IN_LOCK_STEP, step_if_going, first, unroll=True)
        else:
            it, _, rise = lax.while_loop(going, step, first)
    return it, rise == 0


def _steepest(it: Iterate, tolerances: Tolerances) -> tuple[Array, Array]:
    """The position to leave the basis, and how far its variable must rise; 0 if all are within their bounds."""
    rise = jnp.clip(it.basic, it.basic_lower, it.basic_upper) - it.basic
    rise = jnp.where(jnp.abs(rise) > tolerances.primal + tolerances.rounding * jnp.abs(it.basic), rise, 0)
    leaving = argmax(rise**2 / it.basis.norms)
    return leaving, pick(rise, leaving)


def _pivot(system: System, it: Iterate, leaving: Array, rise: Array, upper: Array, tolerances: Tolerances) -> Iterate:
    basis = it.basis
    # Raising a variable by 1 closes this much of the violation.
    helps = system.tableau_row(basis, -jnp.sign(rise) * pick(basis.inverse, leaving))
    least = tolerances.pivot + 10 * tolerances.rounding * jnp.sqrt(pick(basis.norms, leaving))
    usable = (jnp.abs(helps) > least) & ((it.moves * helps > 0) | (it.moves == EITHER))
    slack = jnp.maximum(jnp.where(helps > 0, it.reduced, -it.reduced), 0)
    # The small addition breaks ties in favour of large pivots.
    keys = ordered_keys(jnp.where(usable, (slack + tolerances.dual / 100) / jnp.abs(helps), jnp.inf))
    ratio_test = _flip_at_once if system.lock_step else _flip_in_turn
    step = ratio_test(system, it, upper, keys, helps, jnp.abs(rise) - tolerances.primal)

    found = step.key < _no_key(helps)
    entering, column = system.entering_or_not(basis, leaving, position(step.key, len(keys)), step.column, found)
    left = pick(basis.heads, leaving)
    lowest, highest = pick(it.basic_lower, leaving), pick(it.basic_upper, leaving)
    bound = jnp.where(rise > 0, lowest, highest)
    primal_step = (pick(step.basic, leaving) - bound) / pick(column, leaving)
    dual_step = jnp.where(found, jnp.maximum(step.ratio, 0), 0)
    move = jnp.where(highest > lowest, jnp.where(rise > 0, RISES, FALLS), STAYS)
    resting = system.place(step.resting, left, bound)
    return Iterate(
        system.exchange(basis, leaving, entering, column),
        system.place(it.reduced - dual_step * helps, entering, jnp.zeros(())),
        resting,
        system.place(system.place(step.moves, left, move), entering, jnp.array(STAYS)),
        it.lower,
        system.place(step.basic - primal_step * column, leaving, pick(resting, entering) + primal_step),
        system.place(it.basic_lower, leaving, pick(it.lower, entering)),
        system.place(it.basic_upper, leaving, pick(upper, entering)),
        it.pivots + 1,
        ~found,
    )


def _flip_in_turn(system: System, it: Iterate, upper: Array, keys: Array, helps: Array, violation: Array) -> _Step:
    """Pass the breakpoints of the dual step in order, flipping each variable, until one closes the violation."""

    def pass_next(search: tuple[_Breakpoint, Array, Array, Array]) -> tuple[_Breakpoint, Array, Array, Array]:
        """It flips the last variable before it looks for the next. XLA copies an array that is read first."""
        last, resting, moves, basic = search
        flipped = position(last.key, len(keys))
        resting, moves = place(resting, flipped, last.there), place(moves, flipped, last.move)
        key = jnp.where(keys > last.key, keys, _no_key(helps)).min()
        variable = position(key, len(keys))
        effect = pick(helps, variable)
        there = jnp.where(effect > 0, pick(upper, variable), pick(it.lower, variable))
        distance = there - pick(resting, variable)
        left = jnp.where(key < _no_key(helps), last.left - effect * distance, 0)
        basic = system.moved(it.basis, basic, variable, jnp.where(left > 0, -distance, 0))
        move = jnp.where(effect > 0, FALLS, RISES).astype(moves.dtype)
        return _Breakpoint(key, pick(it.reduced, variable) / effect, there, move, left), resting, moves, basic

    before_all = jnp.array(jnp.iinfo(keys.dtype).min, keys.dtype)  # it stands for variable 0, which stays as it is
    none = _Breakpoint(before_all, jnp.zeros_like(violation), it.resting[0], it.moves[0], violation)
    last, *flipped = lax.while_loop(
        lambda search: search[0].left > 0, pass_next, (none, it.resting, it.moves, it.basic)
    )
    return _Step(last.key, last.ratio, system.solved_column(it.basis, position(last.key, len(keys))), *flipped)


def _flip_at_once(system: System, it: Iterate, upper: Array, keys: Array, helps: Array, violation: Array) -> _Step:
    """The same with no loop, since lanes in lock step would wait for the longest search."""
    there = jnp.where(helps > 0, upper, it.lower)
    gains = jnp.where(keys < _no_key(helps), helps * (there - it.resting), jnp.inf)
    if len(keys) <= FEW_BREAKPOINTS:
        closes = jnp.where(keys[None, :] <= keys[:, None], gains[None, :], 0).sum(axis=1) >= violation
        key = jnp.where(closes, keys, _no_key(helps)).min()
    else:
        ordered, gains = lax.sort((keys, gains), num_keys=1)
        key = pick(ordered, (jnp.cumsum(gains) < violation).sum(dtype=jnp.int32))
    flips = (keys < key) & (key < _no_key(helps))
    basic = it.basic - it.basis.inverse @ system.times(it.basis, jnp.where(flips, there - it.resting, 0))
    moves = jnp.where(flips, -jnp.sign(helps), it.moves)
    entering = position(key, len(keys))
    ratio, column = pick(it.reduced, entering) / pick(helps, entering), system.solved_column(it.basis, entering)
    return _Step(key, ratio, column, jnp.where(flips, there, it.resting), moves, basic)


def _no_key(like: Array) -> Array:
    """The least key of a variable that cannot enter."""
    return ordered_keys(jnp.full(1, jnp.inf, like.dtype))[0]
