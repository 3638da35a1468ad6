"""Affine functions below the cost-to-go, for nodes that have no constant there.

If leftovers are sold at the end and orders have no limit, the cost-to-go falls without limit in the stock. A stage is
then unbounded until its cuts have the right slope in every direction, and sampled cuts take long to find that.

But duals that are feasible at every node, each under the slopes that those after it give, bound all stages at once.
Feasibility does not depend on the right-hand sides. So one LP finds such duals: the model's recession problem, with one
copy of each node for each kind of outcome, and the mean of the states that enter it. No bound rests on that LP. Each
floor is the Lagrangian bound of the node's own lanes, like any cut.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxmsp.cost_to_go.risk import RiskMeasure, risk_penalty, risk_weights
from jaxmsp.lp.exact import solve_lp
from jaxmsp.lp.form import Builder
from jaxmsp.lp.rays import cone
from jaxmsp.model.order import backward_order
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats, Ints
from jaxmsp.passes.recession import Outcomes, outcomes_by_kind
from jaxmsp.runtime.deadline import Deadline
from jaxmsp.stages.stages import Stages
from jaxmsp_kernels.core.certificates import lagrangian_bound
from jaxmsp_kernels.core.lanes import Candidate
from jaxmsp_kernels.core.tolerances import LANE_GAP, LAST_PLACES, NO_LIMIT

MOST_COLUMNS = 200_000  # of the LP that finds the duals
MOST_NUMBERS = 20_000_000  # in the lanes of one node


def affine_floors(stages: Stages, risk: Sequence[RiskMeasure]) -> dict[int, Floats]:
    """For each node that gets one: the floor's value at 0, and then its slope. It holds at every state."""
    problem, deadline = stages.problem, stages.context.deadline
    outcomes = _outcomes(stages)
    duals = _feasible_duals(problem, outcomes, deadline) if outcomes and not problem.cycles else {}
    floors, minorants = dict[int, Floats](), dict[int, Floats]()
    for numbers, _ in backward_order(problem) if duals else ():
        for number in numbers.tolist():
            deadline.check()
            node = problem.nodes[number]
            following = {after: weight for after, weight in node.successors.items() if weight > 0}
            if not following.keys() <= minorants.keys():
                continue
            floor = np.zeros(1 + len(node.program.states))
            if following:
                branches = np.vstack([minorants[after] for after in following])
                weights = np.concatenate([edge * outcomes[after].probabilities for after, edge in following.items()])
                floor = floors[number] = risk_weights(risk[number], branches[:, 0], weights) @ branches
                floor[0] -= risk_penalty(risk[number], branches[:, 0], weights)
            own = _minorants(stages, number, duals[number][outcomes[number].kinds], floor)
            if np.isfinite(own).all():
                minorants[number] = own
    return floors


def _outcomes(stages: Stages) -> dict[int, Outcomes]:
    """Of each node that is reached; of none, if that would be too much."""
    found, columns = {}, 0
    for number in np.flatnonzero(stages.problem.depths >= 0).tolist():
        stages.context.deadline.check()
        node = stages.problem.nodes[number]
        is_few = node.noise.count * stages.solver(number).family.shape.answer_size <= MOST_NUMBERS
        outcomes = outcomes_by_kind(node) if is_few else None
        if outcomes is None or len(outcomes.kinds) < node.noise.count:
            return {}
        found[number] = outcomes
        columns += len(outcomes.features) * len(node.program.variables)
        if columns > MOST_COLUMNS:
            return {}
    return found


def _feasible_duals(problem: Problem, outcomes: dict[int, Outcomes], deadline: Deadline) -> dict[int, Floats]:
    """For each node (kinds, constraints); for none if the LP has a ray. A copy's values are times its probability."""
    builder, rows_of = Builder(), dict[int, Ints]()
    inflows, outflows = dict[int, Ints](), dict[int, Ints]()  # the rows that sum what enters; the columns that leave
    for number, (features, kinds, probabilities) in outcomes.items():
        deadline.check()
        program, shares = problem.nodes[number].program, np.bincount(kinds, probabilities)[:, None]
        recourse, technology, count = program.recourse, program.technology, len(features)
        free = np.full(len(program.incoming), np.inf)
        incoming, inflows[number] = builder.add_columns(-free, free), builder.add_rows(*np.zeros((2, len(free))))
        builder.entries.add(inflows[number], incoming, -1.0)
        builder.add_costs(incoming, (shares * program.incoming_cost.at(features)).sum(axis=0))
        bounds = np.tile(program.lower.base, count), np.tile(program.upper.base, count)
        columns = builder.add_columns(*bounds, program.cost.at(features).ravel()).reshape(count, -1)
        sides = np.tile(program.row_lower.base, count), np.tile(program.row_upper.base, count)
        rows = rows_of[number] = builder.add_rows(*sides).reshape(count, -1)
        builder.entries.add(rows[:, recourse.rows], columns[:, recourse.columns], recourse.values.at(features))
        pull = shares * technology.values.at(features)
        builder.entries.add(rows[:, technology.rows], incoming[technology.columns], pull)
        outflows[number] = columns[:, program.outgoing]
    for number, outgoing in outflows.items():
        if following := {after: edge for after, edge in problem.nodes[number].successors.items() if edge > 0}:
            rows, edges = np.array([inflows[after] for after in following]), np.array(list(following.values()))
            builder.entries.add(rows[:, None], outgoing, edges[:, None, None])
    with deadline.polled() as check:
        proven = solve_lp(cone(builder.lp().within(NO_LIMIT)), check)
    return {number: proven.duals[rows] for number, rows in rows_of.items()} if proven.verdict == "optimal" else {}


def _minorants(stages: Stages, number: int, duals: Floats, floor: Floats) -> Floats:
    """An affine function below the node's value in each outcome, from its `duals` and the floor of its cost-to-go."""
    family, count = stages.solver(number).family, len(duals)
    states = np.zeros((count, family.shape.incoming))
    values = stages.values(number, stages.problem.nodes[number].noise.outcomes()[0])
    lanes, (row_factors, _, money) = family.lanes(states, values), family.scaling
    parts = np.zeros(stages.costs_to_go[number].parts)
    cut = family.scaled_cuts(np.concatenate([-floor[1:], parts, [1, floor[0]]])[None])
    duals = np.pad(duals, ((0, 0), (0, family.shape.rows - duals.shape[1]))) / (row_factors * money)
    candidate = Candidate(np.clip(0.0, lanes.lower, lanes.upper), duals, cut.repeat(count, axis=0), None, None)
    with np.errstate(invalid="ignore"):
        bound, duals, size = lagrangian_bound(lanes, candidate, family.accuracy(LANE_GAP).least_cost)
        bound -= LAST_PLACES * size
    side_cost, side_slope = family.side_cost(states, values)
    return np.column_stack([money * bound + side_cost, side_slope - money * lanes.technology.transposed_times(duals)])
