"""A batch of lanes, each solved along the central path from the nearest stored solution, and certified."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmsp_kernels.core.answers import Answer, Shape, Verdict, has_bound
from jaxmsp_kernels.core.batching import Seat, in_turn, in_waves
from jaxmsp_kernels.core.certificates import Accuracy, certify
from jaxmsp_kernels.core.cuts import window
from jaxmsp_kernels.core.lanes import Request, Shared, at_values
from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.core.tolerances import SOLVER_TOLERANCE, WIDEST_LANE_GAP
from jaxmsp_kernels.ipm import lane as ipm
from jaxmsp_kernels.ipm.program import Solution
from jaxmsp_kernels.linalg.argmax import argmax
from jaxmsp_kernels.linalg.indexing import pick, place

# An expanded square such as (y - target)^2 leaves its constant outside the lane, where it cancels most of the value.
QUADRATIC_SHARPNESS = 1e3
LEAST_SHARE, MOST_SHARE = 0.03, 0.3  # of the way to the centre, for a warm start; it grows with the lanes' distance


class Entry(NamedTuple):
    solution: Solution
    anchor: Any  # (rows,): of the lane that it solved
    tag: Any  # whose cuts that lane had; -1 if the entry is empty


class Memory(NamedTuple):
    """The latest solutions, in a ring. Nothing in it is trusted: it only decides where the method starts."""

    entries: Entry  # each part with one more axis in front
    next: Any  # (1,)


def entry_bytes(shape: Shape) -> int:
    return 8 * (3 * shape.columns + 5 * shape.rows)


def empty_memory(shape: Shape, entries: int) -> Memory:
    variables = shape.columns + shape.rows
    sizes = [variables], [shape.rows], [2, variables], [shape.rows]
    zeros: list[Any] = [np.broadcast_to(0.0, (entries, *size)) for size in sizes]  # no memory until it is on a device
    empty = Entry(Solution(*zeros[:3]), zeros[3], np.full(entries, -1, np.int32))
    return Memory(empty, np.zeros(1, np.int32))


def solve(plan: Plan, shared: Shared, memory: Memory, batch: Array, answers: Array) -> tuple[Array, Memory]:
    return solve_by(ipm.iterate, plan, shared, memory, batch, answers)


def solve_by(
    method: ipm.Method, plan: Plan, shared: Shared, memory: Memory, batch: Array, answers: Array
) -> tuple[Array, Memory]:
    def solve_lane(memory: Memory, row: Array) -> tuple[Array, Entry]:
        request = Request.unpack(row, plan.shape.incoming)
        lane, cuts = shared.template.lane(request.state, request.values), window(shared.cuts, request, plan.window)
        is_own = memory.entries.tag == request.tag
        distances = jnp.square(memory.entries.anchor - lane.anchor[None, :]).sum(axis=1)
        nearest = argmax(jnp.where(is_own, -distances, -jnp.inf))
        stored = jax.tree.map(lambda part: pick(part, nearest), memory.entries.solution)

        system = at_values(shared.form, request.values)
        settings = ipm.Settings(plan.single, 1.0 if lane.curvature is None else QUADRATIC_SHARPNESS)
        accuracy = shared.accuracy
        success = jnp.where(accuracy.gap > WIDEST_LANE_GAP, Verdict.BOUNDED, Verdict.SOLVED)  # an early cut's gap
        warm = is_own.any() & ~shared.deciding  # a decision must not depend on the lanes before it
        share = jnp.where(warm, jnp.clip(MOST_SHARE * jnp.sqrt(pick(distances, nearest)), LEAST_SHARE, MOST_SHARE), 1)

        def attempt(last: tuple[Array, Solution, Array]) -> tuple[Array, Solution, Array]:
            """A start may jam, and then the lane starts once more from a wide centre."""
            attempts_left = last[2]
            start = ipm.Start(attempts_left == 1, stored, jnp.where(attempts_left == 1, 1, share))
            found = ipm.solve(method, lane, cuts, system, accuracy, settings, start)
            duals, iterations = _without_noise(found.candidate.duals, accuracy), found.candidate.iterations + last[0][1]
            candidate = found.candidate._replace(duals=duals, iterations=iterations)
            proof = certify(lane, candidate, accuracy)
            answer = Answer.of(lane, candidate, proof)._replace(solved=jnp.where(proof.solved, success, Verdict.FAILED))
            return answer.packed(), found.solution, jnp.where(proof.solved, 0, attempts_left - 1)

        first = jnp.zeros(plan.shape.answer_size), stored, jnp.int32(2)
        answer, solution, _ = lax.while_loop(lambda last: last[2] > 0, attempt, first)
        return answer, Entry(solution, lane.anchor, jnp.where(has_bound(answer[0]), request.tag, -1))

    def solve_and_store(memory: Memory, row: Array) -> tuple[Array, Memory]:
        answer, entry = solve_lane(memory, row)
        entries = jax.tree.map(lambda part, new: place(part, memory.next[0], new), memory.entries, entry)
        return answer, Memory(entries, (memory.next + 1) % len(entries.tag))

    def in_wave(memory: Memory, row: Array, _: Seat) -> tuple[Array, tuple, Entry]:
        answer, entry = solve_lane(memory, row)
        return answer, (), entry

    if plan.width is None:
        return in_turn(solve_and_store, memory, batch, answers)
    return in_waves(in_wave, _after_wave, memory, batch, answers, plan.width, ())


def _without_noise(duals: Array, accuracy: Accuracy) -> Array:
    """An interior point leaves a trace of a dual where a vertex has none. In a cut's slope, that is a preference
    to one simplex solver and a tie to another, so the policy's decisions would depend on their warm starts."""
    return jnp.where(jnp.abs(duals) <= SOLVER_TOLERANCE * accuracy.least_cost, 0.0, duals)


def _after_wave(memory: Memory, new: Entry) -> Memory:
    """Store the solutions of a wave, or an even choice of them if it is wider than the ring."""
    size = len(memory.entries.tag)
    new = jax.tree.map(lambda part: part[:: -(-len(part) // size)], new)
    places = (memory.next[0] + jnp.arange(len(new.tag), dtype=jnp.int32)) % size
    entries = jax.tree.map(lambda part, own: part.at[places].set(own), memory.entries, new)
    return Memory(entries, (memory.next + len(new.tag)) % size)
