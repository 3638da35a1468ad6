"""A stage's proximal problem: minimise cost + cost-to-go + (weight / 2) |outgoing state - centre|^2.

The distance and the weight are in scaled units. A step only proposes a state and proves no bound, so what is checked
is that it is feasible and that its solver converged.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import highspy
import jax
import numpy as np
from scipy.optimize import nnls

from jaxmsp.errors import JaxmspError, NoOptimumError
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp.stage.careful import CarefulLane, Verdict
from jaxmsp.stage.device import power_above
from jaxmsp.stage.highs import Status, new_highs
from jaxmsp.stage.ladder import Ladder
from jaxmsp_kernels.certificates import EXACT, FEASIBILITY, ROUNDING
from jaxmsp_kernels.lanes import Lane
from jaxmsp_kernels.proximal import jaxmsp_proximal, jaxmsp_proximals

CONVERGED = 1e-6  # the kernel's relative error up to which a feasible point is taken
QP_CURVATURE = 1e-9  # that HiGHS adds to every column; its default of 1e-7 shows in the multipliers
LARGEST_DENSE = 1_000_000  # rows times (rows + columns); a larger stage goes to HiGHS


class Step(NamedTuple):
    """A batch's results, in the model's units, for a minimum. An infeasible lane has only `violation` and `slope`."""

    feasible: Bools
    decisions: Floats  # (lanes, variables)
    outgoing: Floats  # (lanes, states)
    cost: Floats  # of the decision, in this stage alone
    value: Floats  # that cost plus the highest cut at the outgoing state, without the proximal term
    duals: Floats  # (lanes, constraints)
    slope: Floats  # (lanes, incoming states): of the proximal problem's value, or of the violation
    violation: Floats  # 0 where feasible; else, with `slope`, the arguments of `Cuts.exclude`
    multipliers: list[Floats]  # of each lane's cuts; those of the cuts on the cost-to-go sum to 1


class _Found(NamedTuple):
    """One lane's solution, scaled."""

    point: Floats
    duals: Floats
    multipliers: Floats
    violation: float = 0.0


def cut_rows(intercepts: Floats, slopes: Floats) -> Floats:
    """The cuts `cost-to-go >= intercept + slope'state`, laid out as the rows of `Cuts`."""
    return np.column_stack([-slopes, np.ones(len(intercepts)), intercepts])


class Proximal:
    """For the nodes of one ladder, whose futures have no parts. Cuts are padded to at least `room`."""

    def __init__(self, ladder: Ladder, room: int = 32) -> None:
        self._ladder, self._family, self._room = ladder, ladder.family, room
        self.state_units: Floats = self._family.scaling.columns[self._family.outgoing]
        self.cost_unit = self._family.scaling.cost
        rows, columns, _, _ = self._family.shape
        self._use_kernel = ladder.workshop.backend.name != "highs" and rows * (rows + columns) <= LARGEST_DENSE

    def solve(self, states: Floats, values: Floats, cuts: Sequence[Floats], centres: Floats, weights: Floats) -> Step:
        """One lane for each row of the arguments. `values` come from `Family.values`.

        A lane's `cuts` are rows as in `Cuts` (see `cut_rows`), of which at least one must bound the cost-to-go.
        """
        family, counts = self._family, self._ladder.workshop.counts
        scaled = [family.scaled_cuts(rows) for rows in cuts]
        origins = np.zeros((len(states), family.shape.columns))
        origins[:, family.outgoing] = centres / self.state_units
        origins[:, -1] = [_height(rows, origin[family.outgoing]) for rows, origin in zip(scaled, origins)]
        curvatures = np.zeros_like(origins)
        curvatures[:, family.outgoing] = weights[:, None]

        lanes = family.lanes(states, values)
        problems = [self._moved(_one(lanes, lane), scaled[lane], origins[lane]) for lane in range(len(states))]
        tried = self._by_kernel(problems, curvatures) if self._use_kernel else [None] * len(problems)
        failed = sum(found is None for found in tried)
        counts.update(ipm=len(tried) - failed, highs=failed, fallback=failed * self._use_kernel)
        found = [
            known or self._by_highs(problem, curvature) or self._without_proximal_term(problem)
            for known, problem, curvature in zip(tried, problems, curvatures)
        ]

        points = np.clip(origins + [each.point for each in found], lanes.lower, lanes.upper)
        duals, violation = np.array([each.duals for each in found]), np.array([each.violation for each in found])
        side_cost, side_slope = family.side_cost(states, values)
        cost = self.cost_unit * (lanes.cost * points)[:, :-1].sum(axis=1) + side_cost
        outgoing, slope = points[:, family.outgoing] * self.state_units, -lanes.technology.transposed_times(duals)
        return Step(
            feasible=violation == 0,
            decisions=(points * family.scaling.columns)[:, family.column_of],
            outgoing=outgoing,
            cost=cost,
            value=cost + [_height(rows, state) for rows, state in zip(cuts, outgoing)],
            duals=(self.cost_unit * duals * family.scaling.rows)[:, : len(self._ladder.nodes[0].program.constraints)],
            slope=np.where(violation[:, None] > 0, slope, self.cost_unit * slope + side_slope),
            violation=violation,
            multipliers=[each.multipliers for each in found],
        )

    def _moved(self, lane: Lane, cuts: Floats, origin: Floats) -> CarefulLane:
        """The lane measured from its centre and the cost-to-go there, so that large constants cost no accuracy."""
        activity, links = lane.matrix.times(origin[None]), origin[-self._family.shape.links :]
        moved = lane._replace(
            lower=lane.lower - origin,
            upper=lane.upper - origin,
            row_lower=lane.row_lower - activity,
            row_upper=lane.row_upper - activity,
        )
        return CarefulLane(moved, np.column_stack([cuts[:, :-1], cuts[:, -1] - cuts[:, :-1] @ links]), len(links) - 1)

    def _by_kernel(self, problems: list[CarefulLane], curvatures: Floats) -> list[_Found | None]:
        placement, accuracy = self._ladder.workshop.placement, jax.tree.map(np.array, self._ladder.accuracy(EXACT))
        room = power_above(max(self._room, *(len(problem.cuts) for problem in problems)), 2)
        arrays = [(*_arrays(problem, room), curvature) for problem, curvature in zip(problems, curvatures)]
        if placement.lock_step:
            padded = arrays + arrays[:1] * (power_above(len(arrays), 2) - len(arrays))
            batch = jax.tree.map(lambda *parts: np.stack(parts), *padded)
            answers = list(zip(*placement.call(jaxmsp_proximals, *batch, accuracy)))
        else:
            answers = [placement.call(jaxmsp_proximal, *lane, accuracy) for lane in arrays]
        return [
            _Found(point, duals, multipliers[: len(problem.cuts)])
            if error <= CONVERGED and _is_feasible(problem, point)
            else None
            for problem, (point, duals, multipliers, error) in zip(problems, answers)
        ]

    def _by_highs(self, problem: CarefulLane, curvature: Floats) -> _Found | None:
        rows, columns, _, _ = self._family.shape
        limit = 50 * (rows + columns + len(problem.cuts))
        highs = new_highs(*problem.lp, solver="choose", qp_iteration_limit=limit, qp_regularization_value=QP_CURVATURE)
        curved: Ints = np.flatnonzero(curvature)
        starts = np.searchsorted(curved, np.arange(columns + 1)).astype(np.int32)
        triangular = int(highspy.HessianFormat.kTriangular)
        highs.passHessian(columns, len(curved), triangular, starts, curved.astype(np.int32), curvature[curved])
        highs.run()
        solution = highs.getSolution()
        point, duals = np.array(solution.col_value), np.array(solution.row_dual)
        if highs.getModelStatus() != Status.kOptimal or not _is_feasible(problem, point):
            return None
        return _Found(point, duals[:rows], np.maximum(duals[rows:], 0))

    def _without_proximal_term(self, problem: CarefulLane) -> _Found:
        """The plain LP, which also tells an infeasible lane. A box stands in for the term if the LP needs one."""
        self._ladder.workshop.counts["fallback"] += not self._use_kernel
        accuracy, outgoing, node = self._ladder.accuracy(EXACT), self._family.outgoing, self._ladder.nodes[0].name
        answer = problem.solve(accuracy)
        if answer.solved == Verdict.UNBOUNDED:
            reach = np.full(self._family.shape.columns, np.inf)
            reach[outgoing] = 1 + np.abs(answer.point[0, outgoing])
            lower, upper = np.maximum(problem.lane.lower, -reach), np.minimum(problem.lane.upper, reach)
            answer = replace(problem, lane=problem.lane._replace(lower=lower, upper=upper)).solve(accuracy)
        if answer.solved == Verdict.UNBOUNDED:
            raise NoOptimumError(
                "unbounded", f"The objective is unbounded at node {node}, whatever its outgoing state."
            )
        if answer.solved == Verdict.FAILED:
            raise JaxmspError(f"No solver could solve a proximal problem of node {node}. Its data may be badly scaled.")
        violation = float(answer.bound[0]) if answer.solved == Verdict.INFEASIBLE else 0.0
        return _Found(answer.point[0], answer.duals[0], nnls(problem.cuts.T, answer.cut[0])[0], violation)


def _one(lanes: Lane, lane: int) -> Lane:
    """A batch of one."""
    own = slice(lane, lane + 1)
    matrices = (replace(matrix, entries=matrix.entries[own]) for matrix in lanes[5:])
    return Lane(*(vector[own] for vector in lanes[:5]), *matrices)


def _arrays(problem: CarefulLane, room: int) -> tuple[tuple[Floats, ...], Floats, Floats]:
    """The kernel's vectors, matrix and cuts. A cut without a normal is padding."""
    lane, cuts = problem.lane, np.zeros((problem.cuts.shape[1], room))
    cuts[-1], cuts[:, : len(problem.cuts)] = -1, problem.cuts.T
    fixed = lane.matrix.fixed
    matrix = fixed.copy() if isinstance(fixed, np.ndarray) else fixed.toarray()
    matrix[lane.matrix.rows, lane.matrix.columns] = lane.matrix.entries[0]
    return tuple(vector[0] for vector in lane[:5]), matrix, cuts


def _height(cuts: Floats, state: Floats) -> float:
    bounding = cuts[cuts[:, -2] > 0]
    return float(((bounding[:, -1] - bounding[:, :-2] @ state) / bounding[:, -2]).max())


def _is_feasible(problem: CarefulLane, point: Floats) -> bool:
    """Whether the point, put inside its bounds, meets the rows and the feasibility cuts as an LP's answer must."""
    lane, excluding = problem.lane, problem.cuts[problem.cuts[:, -2] == 0]
    point = np.clip(point, lane.lower[0], lane.upper[0])
    activity = np.append(lane.matrix.times(point[None]), excluding[:, :-1] @ point[-problem.states - 1 :])
    lower = np.append(lane.row_lower, excluding[:, -1])
    upper = np.append(lane.row_upper, np.full(len(excluding), np.inf))
    allowed = FEASIBILITY * EXACT * (1 + np.abs(activity)) + 100 * ROUNDING * np.abs(point).max()
    return bool((np.maximum(lower - activity, activity - upper) <= allowed).all())
