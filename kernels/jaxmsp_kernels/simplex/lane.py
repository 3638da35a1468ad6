"""One lane, from a starting basis to a certified answer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.core.answers import Answer, Shape, Verdict
from jaxmsp_kernels.core.certificates import Accuracy, are_tied, certify
from jaxmsp_kernels.core.lanes import Candidate, Lane, Request, Shared, either, with_dtype
from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.core.tolerances import (
    KIND_RATIO,
    RELEASED,
    ROUNDING,
    SIMPLEX_ROWS,
    SINGLE_ROUNDING,
    SINGLE_TOLERANCE,
    SOLVER_TOLERANCE,
    STEP_REACH,
)
from jaxmsp_kernels.simplex import pivoting
from jaxmsp_kernels.simplex.basis import WORN_OUT, Basis, System
from jaxmsp_kernels.simplex.pivoting import Goal, Iterate, Tolerances
from jaxmsp_kernels.simplex.presolve import Presolved, Reduction
from jaxmsp_kernels.simplex.separation import Ending, to_optimum

DOUBLE = Tolerances(
    primal=SIMPLEX_ROWS, dual=SOLVER_TOLERANCE, pivot=SOLVER_TOLERANCE, rounding=ROUNDING, far=STEP_REACH
)
SINGLE = Tolerances(
    primal=SINGLE_TOLERANCE, dual=SINGLE_TOLERANCE, pivot=SINGLE_TOLERANCE, rounding=SINGLE_ROUNDING, far=KIND_RATIO
)
LOOSER = 30  # nearly parallel cuts can make rounding errors above the usual tolerance, and then pivots cycle
STRICTER = 1e-4  # a reduced cost within the usual tolerance still counts where its variable has a wide range
FARTHER = 100  # than any cut's height must a far bound be; one that is still in use at the end moves by this twice
PIVOTS_FOR_A_ROW = 10  # after so many, an inverse has gathered enough rounding error and fill to be rebuilt
REBUILD_AFTER, RESTART_AFTER, MOST_FAILURES = 2, 4, 7  # rounds that end without a certificate


class Form(NamedTuple):
    """A family's LP as the simplex method sees it."""

    system: System
    reduction: Reduction | None
    preference: Any  # (columns,): of all optimal points, a decision is the cheapest at these costs
    mark: Any  # a number made of the matrix's entries, as (entries that vary,); another matrix needs another inverse


class _Round(NamedTuple):
    basis: Basis
    goal: Goal
    multipliers: Array  # (variables,): the reduced costs of the last round with the true costs
    answer: Array
    pivots: Array
    failures: Array
    far: Array
    breaking_ties: Array
    done: Array


def solve(
    lane: Lane, form: Form, shared: Shared, request: Request, start: Basis, plan: Plan, quorum: Any
) -> tuple[Array, Basis]:
    """The packed answer and the last basis. In lock step, the lane pauses if no more than a `quorum` are still going.

    Each round pivots to an optimum and certifies it. After a failure the next round refines its point and duals, and
    then rebuilds the inverse too; the last rounds start afresh. For a decision, one more round breaks the
    ties among the optimal points.
    """
    system, presolved, cuts = form.system, Presolved(lane, form.reduction), shared.cuts
    columns, rows = system.columns, system.rows
    unlimited = jnp.full(system.slots, jnp.inf)
    true_goal = Goal(
        jnp.pad(presolved.costs(lane.cost), (0, system.size)),
        jnp.concatenate([jnp.minimum(presolved.lower, presolved.upper), presolved.row_lower, -unlimited]),
        jnp.concatenate([presolved.upper, presolved.row_upper, unlimited]),
    )

    def optimum(
        system: System, basis: Basis, goal: Goal, tolerances: Tolerances, failures: Array, quorum: Any
    ) -> tuple[Ending, Array]:
        worn = basis.age > PIVOTS_FOR_A_ROW * max(system.size, 20)
        with jax.named_scope("rebuilding"):
            basis = lax.fori_loop(jnp.int32(0), worn.astype(jnp.int32), lambda _, old: system.rebuilt(old), basis)
        heights = basis.slots[:, -1].astype(goal.lower.dtype)
        goal = goal._replace(lower=lax.dynamic_update_slice(goal.lower, heights, (columns + rows,)))
        first, is_far = pivoting.start(system, basis, goal, tolerances, 1 + jnp.minimum(failures, 1))
        asked = request._replace(effort=jnp.where(is_far | (failures > 0), jnp.inf, request.effort))
        return to_optimum(system, first, goal.upper, cuts, asked, tolerances, plan.window, quorum), is_far

    def round_(last: _Round) -> _Round:
        basis = last.basis
        heights = jnp.where(basis.slots[:, -1] > RELEASED, jnp.abs(basis.slots[:, -1]), 0)
        far = jnp.maximum(last.far, FARTHER * heights.max())
        looser = last.breaking_ties | (last.failures >= REBUILD_AFTER)  # a face leaves no room for rounding errors
        primal = DOUBLE.primal * shared.accuracy.least_value * jnp.where(looser, LOOSER, 1)
        dual = DOUBLE.dual * shared.accuracy.least_cost * jnp.where(last.failures > REBUILD_AFTER, STRICTER, 1)
        tolerances = DOUBLE._replace(primal=primal, dual=dual, far=far)
        may_pause = (last.failures == 0) & ~last.breaking_ties  # a later round would have to begin anew
        (end, shortfall, crowded, paused), is_far = optimum(
            system, basis, last.goal, tolerances, last.failures, jnp.where(may_pause, quorum, 0)
        )

        point, pivots = end.point, last.pivots + end.pivots
        multipliers = jnp.where(last.breaking_ties, last.multipliers, end.reduced)
        duals = presolved.lane_duals(multipliers[columns : columns + rows], multipliers[:columns])
        cut = jnp.maximum(multipliers[columns + rows :], 0) @ end.basis.slots
        candidate = Candidate(presolved.lane_point(point[:columns]), duals, cut, shortfall, pivots)
        proof = certify(lane, candidate, shared.accuracy)
        solved = proof.solved & ~is_far & ~paused  # the way back from a far bound costs digits
        bounded = (end.pivots == request.effort) & jnp.isfinite(proof.bound) & ~end.stuck & ~is_far
        verdict = jnp.where(bounded, Verdict.BOUNDED, jnp.where(crowded, Verdict.CROWDED, Verdict.FAILED))
        verdict = jnp.where(solved, Verdict.SOLVED, jnp.where(paused, Verdict.PAUSED, verdict))

        face, tied = _optimal_face(end, point, last.goal, presolved.costs(form.preference), shared.accuracy)
        breaks_ties = solved & shared.deciding & tied & ~last.breaking_ties
        failures = last.failures + (~solved).astype(jnp.int32)
        restarts = ~solved & ((failures == RESTART_AFTER) | (failures == MOST_FAILURES))
        rebuilds = restarts | (~solved & (failures == REBUILD_AFTER))
        return _Round(
            _next_start(system, end.final_basis(true_goal.upper), rebuilds, restarts),
            either(restarts, true_goal, either(breaks_ties, face, last.goal)),
            multipliers,
            Answer.of(lane, candidate, proof._replace(solved=verdict)).packed(),
            pivots,
            failures,
            jnp.where((jnp.abs(point) == far).any(), FARTHER**2 * far, last.far),
            (last.breaking_ties | breaks_ties) & ~restarts,
            (solved & ~breaks_ties) | bounded | crowded | paused | (failures >= MOST_FAILURES),
        )

    pivots = jnp.int32(0)
    if plan.single:
        rough_start = with_dtype(start, jnp.float32)._replace(slots=start.slots)
        rough_system, rough_goal = with_dtype((system, true_goal), jnp.float32)
        rough = optimum(rough_system, rough_start, rough_goal, SINGLE, jnp.int32(0), 0)[0].iterate
        start = with_dtype(rough.final_basis(rough_goal.upper), jnp.float64)._replace(age=jnp.int32(WORN_OUT))
        pivots = rough.pivots
    no, size = jnp.bool_(False), Shape(len(lane.row_lower), columns, system.links, len(request.state)).answer_size
    first = _Round(
        start,
        true_goal,
        jnp.zeros_like(true_goal.cost),
        jnp.zeros(size),
        pivots,
        jnp.int32(0),
        jnp.float64(DOUBLE.far),
        no,
        no,
    )
    end = lax.while_loop(lambda last: ~last.done, round_, first)
    return end.answer, end.basis


def _next_start(system: System, basis: Basis, rebuilds: Array, restarts: Array) -> Basis:
    """A worn-out inverse is rebuilt before it is used, so a restart need not touch it."""
    slack = system.slack_basis(jnp.float64)
    heads, places, slots = either(
        restarts, (slack.heads, slack.places, slack.slots), (basis.heads, basis.places, basis.slots)
    )
    return basis._replace(heads=heads, places=places, slots=slots, age=jnp.where(rebuilds, WORN_OUT, basis.age))


def _optimal_face(end: Iterate, point: Array, goal: Goal, preference: Array, accuracy: Accuracy) -> tuple[Goal, Array]:
    """The goal of the preferred point among the optimal ones, and whether there may be more than one of those."""
    free = are_tied(end.reduced, goal.cost, end.reduced[len(preference) :], accuracy)
    cost = jnp.pad(preference, (0, len(point) - len(preference)))
    face = Goal(cost, jnp.where(free, goal.lower, point), jnp.where(free, goal.upper, point))
    return face, (free & (end.moves != pivoting.STAYS)).any()
