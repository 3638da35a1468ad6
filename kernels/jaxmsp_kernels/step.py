"""The backward step: from a batch of states and outcomes to certified values, slopes and decisions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmsp_kernels.core.answers import Answer, Shape
from jaxmsp_kernels.core.batching import as_one_function, in_waves
from jaxmsp_kernels.core.certificates import certify
from jaxmsp_kernels.core.cuts import window
from jaxmsp_kernels.core.lanes import Request, Shared, at_values
from jaxmsp_kernels.ipm import lane as ipm
from jaxmsp_kernels.pdhg import wave as pdhg
from jaxmsp_kernels.simplex import lane as simplex
from jaxmsp_kernels.simplex import pool


class Plan(NamedTuple):
    """Everything that a compilation depends on, beside the shapes of the arrays."""

    kernel: str
    shape: Shape
    width: int | None  # lanes in a wave; None to solve them one after another
    window: int = 0  # the most cuts of a lane, for the kernels that hold all of them at once
    single: bool = False  # iterate in float32
    one_function: bool = False


def solve_batch(plan: Plan, shared: Shared, memory: Any, batch: Array) -> tuple[Array, Any]:
    """The packed answer for each request of `batch`, and what the kernel remembers for its next call."""

    def run(shared: Shared, memory: Any, batch: Array) -> tuple[Array, Any]:
        answers = jnp.zeros((len(batch), plan.shape.answer_size), jnp.float64)
        return KERNELS[plan.kernel](plan, shared, memory, batch, answers)

    return as_one_function(run, shared, memory, batch) if plan.one_function else run(shared, memory, batch)


def _simplex(plan: Plan, shared: Shared, memory: pool.Pool, batch: Array, answers: Array) -> tuple[Array, pool.Pool]:
    def solve(stored: pool.Pool, row: Array) -> tuple[Array, pool.Update]:
        request = Request.unpack(row, plan.shape.incoming)
        lane, form = shared.template.lane(request.state, request.values), at_values(shared.form, request.values)
        choice, mark = pool.choose(stored, lane, request), (form.mark * jnp.cos(jnp.arange(len(form.mark)))).sum()
        start = pool.basis_of(stored, choice, form.system, mark)
        answer, basis = simplex.solve(lane, form, shared, request, start, plan.window, plan.single)
        return answer, pool.update(stored, choice, lane, request, plan.shape.unpack(answer), basis, mark)

    return in_waves(solve, pool.after_wave if plan.width else pool.after_lane, memory, batch, answers, plan.width)


def _ipm(plan: Plan, shared: Shared, memory: tuple, batch: Array, answers: Array) -> tuple[Array, tuple]:
    def solve(_: tuple, row: Array) -> tuple[Array, tuple]:
        request = Request.unpack(row, plan.shape.incoming)
        lane = shared.template.lane(request.state, request.values)
        cuts = window(shared.cuts, request, plan.window)
        candidate = ipm.solve(lane, cuts, shared.accuracy, single=plan.single)[0]
        return Answer.of(lane, candidate, certify(lane, candidate, shared.accuracy)).packed(), ()

    return in_waves(solve, lambda nothing, _: nothing, memory, batch, answers, plan.width)


def _pdhg(plan: Plan, shared: Shared, memory: pdhg.Memory, batch: Array, answers: Array) -> tuple[Array, pdhg.Memory]:
    return pdhg.solve(shared, plan.shape, memory, batch, answers, plan.single)


KERNELS: dict[str, Any] = {"simplex": _simplex, "ipm": _ipm, "pdhg": _pdhg}
