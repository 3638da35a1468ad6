"""The bounded dual simplex method for one lane: steepest-edge pricing and the bound-flipping ratio test.

Any basis can start it. A nonbasic variable rests at the bound that its reduced cost asks for, and where that bound
is infinite a far one stands in. If one still does at the end, the certificate fails and the lane goes down the ladder.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels import basis as bases
from jaxmsp_kernels.argmax import argmax, ordered_keys, position
from jaxmsp_kernels.basis import AT_LOWER, AT_UPPER, OLDEST_INVERSE, Basis
from jaxmsp_kernels.certificates import ROUNDING
from jaxmsp_kernels.cuts import most_violated
from jaxmsp_kernels.indexing import pick, place, take
from jaxmsp_kernels.lanes import Candidate, Lane, Request, Shared, with_dtype
from jaxmsp_kernels.matrices import Dense


class Tolerances(NamedTuple):
    primal: Array | float
    dual: float
    pivot: float
    rounding: float
    far: float  # stands in for an infinite bound


DOUBLE = Tolerances(primal=1e-10, dual=1e-9, pivot=1e-9, rounding=ROUNDING, far=1e7)
SINGLE = Tolerances(primal=1e-4, dual=1e-4, pivot=1e-4, rounding=1e-6, far=1e3)
RETRY_PRIMAL = 3e-9  # nearly parallel cuts can make rounding errors above the usual tolerance, and then pivots cycle


class Iterate(NamedTuple):
    basis: Basis
    reduced: Array  # (variables,)
    lower: Array  # (variables,); a slot's changes with its cut
    point: Array  # (variables,)
    shortfall: Array
    pivots: Array
    going: Array


def solve(lane: Lane, shared: Shared, request: Request, start: Basis, single: bool) -> tuple[Candidate, Basis]:
    """Solve from `start`. With `single`, pivot in float32 first.

    The inverse is rebuilt if it may be another matrix's, or may be why the lane has failed.
    """
    cuts, rough_pivots = shared.cuts, jnp.int32(0)
    stale = shared.retrying | (shared.template.matrix.values.source is not None)
    if single:
        rough_start = start._replace(inverse=start.inverse.astype(jnp.float32))
        rough = _pivot_to_optimum(with_dtype(lane, jnp.float32), cuts, request, rough_start, stale, SINGLE)
        start = rough.basis._replace(inverse=start.inverse)
        rough_pivots, stale = rough.pivots, stale | (rough.pivots > 0)
    tolerances = DOUBLE._replace(primal=jnp.where(shared.retrying, RETRY_PRIMAL, DOUBLE.primal))
    end = _pivot_to_optimum(lane, cuts, request, start, stale, tolerances)
    rows, columns = lane.matrix.values.shape
    duals = jnp.where(end.basis.places >= 0, 0, end.reduced)[columns:]
    cut = Dense(end.basis.slots).transposed_times(jnp.maximum(duals[rows:], 0))
    return Candidate(end.point[:columns], duals[:rows], cut, end.shortfall, rough_pivots + end.pivots), end.basis


def _pivot_to_optimum(
    lane: Lane, cuts: Array, request: Request, start: Basis, stale: Array, tolerances: Tolerances
) -> Iterate:
    matrix, dtype = lane.matrix, lane.cost.dtype
    start = lax.cond(stale | (start.age > OLDEST_INVERSE), lambda: bases.rebuilt(matrix, start), lambda: start)
    columns, size, links = len(lane.cost), len(start.heads), len(start.slots) - 1
    cost = jnp.pad(lane.cost, (0, size))
    lower = jnp.concatenate([lane.lower, lane.row_lower, start.slots[:, -1].astype(dtype)])
    upper = jnp.concatenate([lane.upper, lane.row_upper, jnp.full(links + 1, jnp.inf, dtype)])
    duals = Dense(start.inverse).transposed_times(take(cost, start.heads))
    reduced = cost - bases.transposed_times(matrix, start, duals)

    def step(it: Iterate) -> Iterate:
        basis, lower = it.basis, it.lower
        resting = _resting(basis.places, it.reduced, lower, upper, tolerances)
        basic = -Dense(basis.inverse).times(bases.times(matrix, basis, resting))
        point = jnp.where(basis.places >= 0, take(basic, basis.places), resting)
        leaving, excess = _steepest(basis, basic, lower, upper, tolerances)

        def separate() -> tuple[Array, Array]:
            return most_violated(cuts, request, point[columns - links : columns], tolerances.rounding)

        cut, shortfall = lax.cond(excess == 0, separate, lambda: (basis.slots[0], jnp.zeros((), dtype)))

        def take_cut() -> tuple[Basis, Array, Array, Array]:
            slack = jnp.where(basis.heads >= len(cost) - links - 1, basic - take(lower, basis.heads), -jnp.inf)
            loosest = argmax(slack)
            return (
                bases.with_cut(basis, loosest, cut),
                place(lower, pick(basis.heads, loosest), cut[-1]),
                loosest,
                shortfall,
            )

        violated = shortfall > 2 * tolerances.primal  # twice, so that a cut in a slot never enters again
        basis, lower, leaving, excess = lax.cond(violated, take_cut, lambda: (basis, lower, leaving, excess))
        it = Iterate(basis, it.reduced, lower, point, shortfall, it.pivots, excess != 0)
        return lax.cond(it.going, lambda: _pivot(matrix, it, upper, leaving, excess, tolerances), lambda: it)

    most_pivots = 100 + 10 * (size + links)
    first = Iterate(start, reduced, lower, jnp.zeros_like(cost), jnp.zeros((), dtype), jnp.int32(0), jnp.bool_(True))
    end = lax.while_loop(lambda it: it.going & (it.pivots < most_pivots), step, first)
    return end._replace(shortfall=jnp.where(end.going, jnp.inf, end.shortfall))


def _resting(places: Array, reduced: Array, lower: Array, upper: Array, tolerances: Tolerances) -> Array:
    """The value of each nonbasic variable, and 0 for the basic ones."""
    decided = jnp.abs(reduced) > tolerances.dual
    high = jnp.where(decided, reduced < 0, places == AT_UPPER)
    wanted, other = jnp.where(high, upper, lower), jnp.where(high, lower, upper)
    instead = jnp.where(
        decided, jnp.where(high, tolerances.far, -tolerances.far), jnp.where(jnp.isinf(other), 0, other)
    )
    return jnp.where(places >= 0, 0, jnp.where(jnp.isinf(wanted), instead, wanted))


def _steepest(basis: Basis, basic: Array, lower: Array, upper: Array, tolerances: Tolerances) -> tuple[Array, Array]:
    """The position to leave the basis, and how far its variable must rise; 0 if all are within their bounds."""
    rise = jnp.clip(basic, take(lower, basis.heads), take(upper, basis.heads)) - basic
    rise = jnp.where(jnp.abs(rise) > tolerances.primal + tolerances.rounding * jnp.abs(basic), rise, 0)
    leaving = argmax(rise**2 / (basis.inverse**2).sum(axis=1))
    return leaving, pick(rise, leaving)


def _pivot(matrix: Dense, it: Iterate, upper: Array, leaving: Array, rise: Array, tolerances: Tolerances) -> Iterate:
    """Pass the breakpoints of the dual step in order, flipping each variable, until one closes the violation."""
    basis = it.basis
    row = bases.transposed_times(matrix, basis, pick(basis.inverse, leaving))
    rises = row * rise < 0  # whether the variable helps by rising or by falling
    room = jnp.where(rises, upper - it.point, it.point - it.lower)
    slack = jnp.where(rises, it.reduced, -it.reduced)
    helps = (basis.places < 0) & (jnp.abs(row) > tolerances.pivot) & (room > 0) & (slack >= -tolerances.dual)
    # The small addition breaks ties in favour of large pivots.
    keys = ordered_keys(jnp.where(helps, (jnp.maximum(slack, 0) + tolerances.dual / 100) / jnp.abs(row), jnp.inf))
    gains = jnp.where(helps, jnp.abs(row) * room, jnp.nan)  # NaN ends the search: nothing is left that helps

    def pass_next(search: tuple[Array, Array]) -> tuple[Array, Array]:
        key = jnp.where(keys > search[0], keys, jnp.iinfo(keys.dtype).max).min()
        return key, search[1] - pick(gains, position(key, len(keys)))

    unsearched = jnp.array(-1, keys.dtype), jnp.abs(rise)
    key, left = lax.while_loop(lambda search: search[1] > tolerances.primal, pass_next, unsearched)
    entering = position(key, len(keys))

    def exchange() -> Iterate:
        flipped = jnp.where(keys < key, rises, it.point >= upper)
        places = jnp.where(basis.places >= 0, basis.places, jnp.where(flipped, AT_UPPER, AT_LOWER))
        column = bases.solved_column(matrix, basis, entering)
        side = jnp.where(rise > 0, AT_LOWER, AT_UPPER)
        reduced = it.reduced - pick(it.reduced, entering) / pick(row, entering) * row
        new = bases.exchange(basis._replace(places=places), leaving, entering, column, side)
        return it._replace(basis=new, reduced=reduced, pivots=it.pivots + 1)

    def give_up() -> Iterate:
        """The lane is infeasible, or too nearly so for this kernel."""
        return it._replace(going=jnp.bool_(False), shortfall=jnp.array(jnp.inf, rise.dtype))

    return lax.cond(jnp.isnan(left), give_up, exchange)
