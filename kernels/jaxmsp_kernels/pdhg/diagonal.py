"""Restarted PDHG with diagonal steps, for a batch of lanes that share a sparse matrix that is too large to factor.

A fixed number of lanes step together. After each round every one is tested by its own certificate, and a finished
lane hands its place, its iterate and its working set of cuts to the next in the batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmsp_kernels.core.answers import Answer, Shape
from jaxmsp_kernels.core.certificates import certify
from jaxmsp_kernels.core.cuts import empty_cut, most_violated, on_columns
from jaxmsp_kernels.core.lanes import Candidate, Lane, Request, Shared
from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.core.tolerances import CUT_MISS, RAY_QUALITY, ROUNDING, SOLVER_RANGE, TINY
from jaxmsp_kernels.linalg.indexing import place
from jaxmsp_kernels.linalg.matrices import Sparse
from jaxmsp_kernels.pdhg import halpern, restarts
from jaxmsp_kernels.pdhg.halpern import Operator, Pair, Saddle
from jaxmsp_kernels.pdhg.restarts import Course

ROUND = 100  # steps between tests
MOST_STEPS = 50_000
DISCOUNT = 0.3  # the share of the allowed gap that is spent on keeping the duals strictly feasible
INHERITED = 0.5  # the share of the primal weight's logarithm that the next lane inherits


class Memory(NamedTuple):
    """The last solution in each place, with the lanes first. The next lane there starts from it."""

    primal: Array  # (lanes, columns)
    dual: Array  # (lanes, rows + slots)
    weight: Array  # (lanes,)
    slots: Array  # (lanes, slots, links + 1): the working set, each cut with a largest coefficient of 1
    tags: Array  # (lanes,): whose cuts those are


class Wave(NamedTuple):
    course: Course
    slots: Array
    tags: Array
    margins: Array  # (lanes,): by how much the costs of columns with one bound are lowered
    lanes: Array  # (lanes,): the row of the batch in each place; past the last if the place is idle
    answers: Array


def empty_memory(shape: Shape, slots: int, width: int) -> Memory:
    parts = np.zeros((width, shape.columns)), np.zeros((width, shape.rows + slots)), np.ones(width)
    return Memory(*parts, np.zeros((width, slots, shape.links + 1)), np.full(width, -1, np.int32))  # type: ignore[arg-type]


def solve(plan: Plan, shared: Shared, memory: Memory, batch: Array, answers: Array) -> tuple[Array, Memory]:
    shape, count, width = plan.shape, Request.lanes_in(batch), len(memory.tags)
    matrix = shared.template.matrix
    assert isinstance(matrix, Sparse)
    by_row, by_column = matrix.gathers

    def lane_of(row: Array) -> tuple[Lane, Request]:
        request = Request.unpack(row, shape.incoming)
        return shared.template.lane(request.state, request.values), request

    def prepare(row: Array, primal: Array, dual: Array, slots: Array, tag: Array, margin: Array) -> tuple:
        lane, request = lane_of(row)
        slots = jnp.where(tag == request.tag, slots, empty_cut(shape.links)[None, :])
        slots = _with_violated_cut(slots, shared.cuts, request, primal[-shape.links :], dual[shape.rows :])
        cost = lane.cost - margin * _open_side(lane)
        sides = (
            jnp.concatenate([lane.row_lower, slots[:, -1]]),
            jnp.append(lane.row_upper, jnp.full(len(slots), jnp.inf)),
        )
        return (cost, lane.lower, lane.upper, *sides), slots, request.tag, lane.matrix.values

    def judge(row: Array, slots: Array, point: Pair, way: Array, steps: Array) -> tuple[Array, Array, Array, Array]:
        lane, request = lane_of(row)
        candidate = _candidate(shared.cuts, request, slots, point, steps)
        proof = certify(lane, candidate, shared.accuracy)
        distance = jnp.abs(_open_side(lane) * (proof.point - jnp.where(jnp.isinf(lane.lower), lane.upper, lane.lower)))
        allowed = shared.accuracy.gap * (shared.accuracy.unit + jnp.abs(lane.cost @ proof.point))
        margin = DISCOUNT * allowed / (1 + jnp.nansum(distance))
        hopeless = _is_ray(lane, slots, way) | (steps >= MOST_STEPS) | ~jnp.isfinite(margin)
        return Answer.of(lane, candidate, proof).packed(), proof.solved, hopeless, margin

    def round_(wave: Wave) -> Wave:
        rows, course = batch[jnp.minimum(wave.lanes, count - 1)], wave.course
        sides, slots, tags, values = jax.vmap(prepare, (0, 1, 1, 0, 0, 0), (1, 0, 0, 1))(
            rows, *course.iterate, wave.slots, wave.tags, wave.margins
        )
        values = matrix.values.base[:, None] if matrix.values.source is None else values
        weights = by_row.weights(values), by_column.weights(values)
        operator = Operator(by_row, by_column, *weights, slots[:, :, :-1].transpose(1, 2, 0))
        sizes, dtype = operator.step_sizes(), jnp.float32 if plan.single else jnp.float64
        last, stepped = halpern.iterate(
            Saddle(operator, *sides), course.balanced(sizes), course.iterate, course.anchor, course.age, ROUND, dtype
        )
        way = stepped.dual - course.iterate.dual
        course = restarts.after_round(course, operator, sizes, last, stepped, ROUND)
        packed, solved, hopeless, margins = jax.vmap(judge, (0, 0, 1, 1, 0))(rows, slots, stepped, way, course.steps)

        finished = (solved | hopeless) & (wave.lanes < count)
        answers = wave.answers.at[jnp.where(finished, wave.lanes, len(batch))].set(packed, mode="drop")
        lanes = jnp.where(finished, wave.lanes.max() + jnp.cumsum(finished, dtype=jnp.int32), wave.lanes)
        cold = Course.starting(jax.tree.map(jnp.zeros_like, stepped), jnp.ones_like(course.weight))
        course = restarts.choose(
            solved, Course.starting(stepped, course.weight**INHERITED), restarts.choose(hopeless, cold, course)
        )
        return Wave(course, slots, tags, jnp.where(hopeless, 0, margins), lanes, answers)

    course = Course.starting(Pair(memory.primal.T, memory.dual.T), memory.weight)
    first = Wave(course, memory.slots, memory.tags, jnp.zeros(width), jnp.arange(width, dtype=jnp.int32), answers)
    end = lax.while_loop(lambda wave: (wave.lanes < count).any(), round_, first)  # every lane has its cap on steps
    primal, dual = end.course.iterate
    return end.answers, Memory(primal.T, dual.T, end.course.weight, end.slots, end.tags)


def _open_side(lane: Lane) -> Array:
    """1 for a column with only a lower bound, -1 for one with only an upper bound, else 0.

    A dual that is nearly feasible for costs that are lowered along these directions is strictly feasible for the true
    ones, and so gives a valid cut at any accuracy.
    """
    return jnp.isinf(lane.upper).astype(lane.cost.dtype) - jnp.isinf(lane.lower).astype(lane.cost.dtype)


def _with_violated_cut(slots: Array, cuts: Array, request: Request, links: Array, multipliers: Array) -> Array:
    """The working set with the most violated cut in place of the loosest one that has no multiplier.

    While no slot bounds the cost-to-go, the highest cut counts as violated.
    """
    unbounded = (slots[:, -2] == 0).all()
    cut, shortfall = most_violated(cuts, request, links.at[-1].add(jnp.where(unbounded, -SOLVER_RANGE, 0)), ROUNDING)
    cut /= jnp.maximum(jnp.abs(cut[:-1]).max(), TINY)
    looseness = jnp.where(slots[:, :-1].any(axis=1), slots[:, :-1] @ links - slots[:, -1], jnp.inf)
    looseness = jnp.where((multipliers > 0) & jnp.isfinite(looseness), -jnp.inf, looseness)
    enters = (shortfall > 0) & ~(slots == cut[None, :]).all(axis=1).any() & (looseness.max() > -jnp.inf)
    return jnp.where(enters, place(slots, looseness.argmax(), cut), slots)


def _candidate(cuts: Array, request: Request, slots: Array, point: Pair, steps: Array) -> Candidate:
    """The iterate, repaired where that is free: the cost-to-go sits on its cuts, and their multipliers sum to 1."""
    rows, links = len(point.dual) - len(slots), slots.shape[1] - 1
    cut = jnp.maximum(point.dual[rows:], 0) @ slots
    highest, shortfall = most_violated(cuts, request, point.primal[-links:], ROUNDING)
    primal = point.primal.at[-1].add(jnp.where(highest[-2] > 0, shortfall, 0))
    worst, shortfall = most_violated(cuts, request, primal[-links:], ROUNDING)
    shortfall = jnp.where((worst[-2] == 0) & (shortfall > CUT_MISS), jnp.inf, shortfall)
    return Candidate(primal, point.dual[:rows], cut / jnp.where(cut[-2] > 0, cut[-2], 1), shortfall, steps)


def _is_ray(lane: Lane, slots: Array, way: Array) -> Array:
    """Whether the duals are running away in a direction that would prove the lane infeasible."""
    rows = len(lane.row_lower)
    side = jnp.where(way[:rows] > 0, lane.row_lower, lane.row_upper)
    duals, cut = jnp.where(jnp.isfinite(side), way[:rows], 0), jnp.maximum(way[rows:], 0) @ slots
    reduced = -lane.matrix.transposed_times(duals) - on_columns(cut[:-1], len(lane.cost))
    corner = jnp.where(reduced > 0, lane.lower, lane.upper)
    gain = (
        duals @ jnp.nan_to_num(side, posinf=0, neginf=0)
        + cut[-1]
        + reduced @ jnp.nan_to_num(corner, posinf=0, neginf=0)
    )
    return (gain > RAY_QUALITY * jnp.abs(way).max()) & (
        jnp.abs(jnp.where(jnp.isinf(corner), reduced, 0)).max() < RAY_QUALITY * gain
    )
