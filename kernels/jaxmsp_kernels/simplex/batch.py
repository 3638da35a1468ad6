"""A batch of lanes, each from a warm start."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmsp_kernels.core.batching import Seat, in_turn, in_waves
from jaxmsp_kernels.core.lanes import Lane, Request, Shared, at_values, either
from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.simplex import lane as simplex
from jaxmsp_kernels.simplex import pool
from jaxmsp_kernels.simplex.basis import AT_LOWER, WORN_OUT, Basis, System
from jaxmsp_kernels.simplex.separation import with_own_cuts_only


class LastBasis(NamedTuple):
    """The memory of a large stage. Copying its inverse out of a pool would cost more than the pivots that it saves."""

    basis: Basis
    tag: Any  # whose cuts are in the slots
    mark: Any  # of the matrix that the inverse belongs to

    @staticmethod
    def at_first(system: System) -> "LastBasis":
        """A basis of slacks, in NumPy."""
        size, slots, slacks = system.size, system.slots, np.arange(system.size, dtype=np.int32)
        basis: list[Any] = [
            system.columns + slacks,
            np.append(np.full(system.columns, AT_LOWER, np.int32), slacks),
            -np.eye(size),
            np.ones(size),
            np.tile(np.append(np.zeros(system.links), -1), (slots, 1)),
            np.zeros(slots, np.int32),
            np.zeros((), np.int32),
        ]
        return LastBasis(Basis(*basis), np.full((), -1, np.int32), np.zeros(()))


def from_pool(plan: Plan, shared: Shared, memory: pool.Pool, batch: Array, answers: Array) -> tuple[Array, pool.Pool]:
    """Each lane starts from the stored basis whose duals bound it best."""

    def solve(stored: pool.Pool, row: Array, seat: Seat | None) -> tuple[Array, Basis, pool.Update]:
        request, lane, form, mark = _unpacked(plan, shared, row)
        choice = pool.choose(stored, lane, request)
        start = pool.basis_of(stored, choice, form.system, mark)
        if seat:
            start = either(seat.resumes, seat.iterate, start)
        start = with_own_cuts_only(start, shared.cuts, request, shared.deciding, form.system.lock_step)
        answer, basis = simplex.solve(lane, form, shared, request, start, plan, seat.quorum if seat else 0)
        if seat:  # its earlier pivots are not counted, but it must not look as if it had needed none
            answer = answer.at[1].add(seat.resumes)
        return answer, basis, pool.update(stored, choice, lane, request, plan.shape.unpack(answer), basis, mark)

    def solve_and_store(stored: pool.Pool, row: Array) -> tuple[Array, pool.Pool]:
        answer, _, update = solve(stored, row, None)
        return answer, pool.after_lane(stored, update)

    if plan.width is None:
        return in_turn(solve_and_store, memory, batch, answers)
    blank = shared.form.system.slack_basis(jnp.float64)
    return in_waves(solve, pool.after_wave, memory, batch, answers, plan.width, blank)


def from_last_basis(
    plan: Plan, shared: Shared, memory: LastBasis, batch: Array, answers: Array
) -> tuple[Array, LastBasis]:
    """One lane after another, each pivoting on in the inverse of the one before."""

    def solve(last: LastBasis, row: Array) -> tuple[Array, LastBasis]:
        request, lane, form, mark = _unpacked(plan, shared, row)
        start = last.basis._replace(age=jnp.where(last.mark == mark, last.basis.age, WORN_OUT))
        start = with_own_cuts_only(start, shared.cuts, request, shared.deciding | (last.tag != request.tag), False)
        answer, basis = simplex.solve(lane, form, shared, request, start, plan, 0)
        return answer, LastBasis(basis, request.tag, mark)

    return in_turn(solve, memory, batch, answers)


def _unpacked(plan: Plan, shared: Shared, row: Array) -> tuple[Request, Lane, simplex.Form, Array]:
    request = Request.unpack(row, plan.shape.incoming)
    lane, form = shared.template.lane(request.state, request.values), at_values(shared.form, request.values)
    return request, lane, form, (form.mark * jnp.cos(jnp.arange(len(form.mark)))).sum()
