"""Constants below the cost-to-go, derived from the model. Each is a cut that needs no trial state."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxmsp.backends.highs.backend import HighsBackend
from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.errors import InputError
from jaxmsp.model.derived import with_free_state, without_costs
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Affine, Floats, Program
from jaxmsp.model.ranges import Box, feature_box, least, most, product, span, total_mass
from jaxmsp.model.reach import Reach, in_any_outcome
from jaxmsp.model.relaxation import reached_through, relaxed
from jaxmsp.model.sampling import ENUMERATED_BY_DEFAULT
from jaxmsp.subproblem.family import Family
from jaxmsp_kernels.core.answers import Verdict
from jaxmsp_kernels.core.certificates import Accuracy
from jaxmsp_kernels.core.tolerances import LANE_GAP

FEW_OUTCOMES = 256  # so many are solved one by one, which is tighter than relaxing them to their ranges
NO_OUTCOME = np.empty((1, 0))


def interval_lower_bounds(problem: Problem) -> Floats:
    """A lower bound for each node from the ranges of costs and bounds alone, or -inf. It takes no LP.

    It holds at every state within the node's bounds, wherever the model starts, and under any weights of the outcomes.
    """
    return _accumulated(problem, _interval_costs(problem).item)


def solved_lower_bounds(problem: Problem, lowest: float, check_deadline: Callable[[], None] = lambda: None) -> Floats:
    """The same, with LPs for the nodes whose least cost the ranges alone put below `lowest`."""
    costs, reach = _interval_costs(problem), Reach(problem)

    def least_cost(number: int) -> float:
        if costs[number] >= lowest:
            return costs[number]
        check_deadline()
        return _least_cost(problem.nodes[number], _free(reach, number, reach.declared))

    return _accumulated(problem, cache(least_cost))


def _interval_costs(problem: Problem) -> Floats:
    """A constant below each node's stage cost, at every state within the bounds of the nodes before it."""
    costs, entering = np.empty(len(problem.nodes)), dict[int, Box]()
    known: dict[Program, tuple[float, Box, Box | None]] = {}  # of programs whose costs and bounds are certain
    state_costs: dict[int, Box] = {}
    leaving = []
    for number, node in enumerate(problem.nodes):
        program = node.program
        ranges = known.get(program) or _cost_ranges(node)
        data = program.cost, program.incoming_cost, program.constant, program.lower, program.upper
        if not any(len(part.slope.data) for part in data):
            known[program] = ranges
        costs[number], states, state_cost = ranges
        leaving.append(states)
        if state_cost is not None:
            state_costs[number] = state_cost
    for node, (lower, upper) in zip(problem.nodes, leaving):
        for successor in node.successors.keys() & state_costs.keys():
            low, high = entering.get(successor, (lower, upper))
            entering[successor] = np.minimum(low, lower), np.maximum(high, upper)
    for number, box in entering.items():
        costs[number] += product(state_costs[number], box)[0].sum()
    return costs


def _cost_ranges(node: Node) -> tuple[float, Box, Box | None]:
    """The least cost of the decisions, the range of the outgoing state, and that of any cost of the incoming one."""
    program, box = node.program, feature_box(node)
    lower, upper = least(program.lower, box), most(program.upper, box)
    cost = product(span(program.cost, box), (lower, upper))[0].sum() + least(program.constant, box)[0]
    state_cost = span(program.incoming_cost, box)
    has_state_cost = state_cost[0].any() or state_cost[1].any()
    return cost, (lower[program.outgoing], upper[program.outgoing]), state_cost if has_state_cost else None


def _accumulated(problem: Problem, least_cost: Callable[[int], float]) -> Floats:
    """For each node, the discounted least cost of any path from it; -inf where a cycle can follow."""
    lower_bounds, edges = np.full(len(problem.nodes), -np.inf), problem.weights
    arrivals, waiting_for = edges.T.tocsr(), np.diff(edges.indptr).tolist()
    masses = [total_mass(node.noise) for node in problem.nodes]
    ready = [number for number in range(len(problem.nodes)) if waiting_for[number] == 0]
    for number in ready:
        successors = {n: weight for n, weight in problem.nodes[number].successors.items() if weight > 0}
        if all(lower_bounds[n] > -np.inf for n in successors):
            discount = sum(weight * masses[n] for n, weight in successors.items())
            lower_bounds[number] = discount * min((least_cost(n) + lower_bounds[n] for n in successors), default=0.0)
        for source in arrivals.indices[arrivals.indptr[number] : arrivals.indptr[number + 1]].tolist():
            waiting_for[source] -= 1
            if waiting_for[source] == 0 and source < len(problem.nodes):
                ready.append(source)
    return lower_bounds


def cost_to_go_lower_bounds(problem: Problem, wanted: Sequence[int]) -> Floats:
    """For each wanted node: the expected sum, over the nodes that follow it, of the least cost that each can have.

    It holds at every state that the node can reach, and for any distribution of outcomes within their ranges.
    """
    weights = problem.weights
    successors = np.unique(weights[np.asarray(wanted, int)].indices)
    if len(successors) == 0:
        return np.zeros(len(wanted))
    later = np.flatnonzero(np.isfinite(csgraph.dijkstra(weights, indices=successors, min_only=True)))
    costs = np.zeros(len(problem.nodes) + 1)
    costs[later] = least_costs(problem, later.tolist())
    among = weights[later][:, later]
    costs[later] = linalg.spsolve(sparse.eye_array(len(later), format="csc") - among.tocsc(), costs[later])
    return weights[np.asarray(wanted)] @ costs


def least_costs(problem: Problem, numbers: Sequence[int]) -> Floats:
    """For each of these nodes, a constant below its stage cost in every outcome and at every state that can enter."""
    costs = np.empty(len(numbers))
    for entry, (number, cost) in enumerate(zip(numbers, derived_least_costs(problem, numbers))):
        costs[entry] = cost
        if costs[entry] == -np.inf:
            raise InputError(
                f"No bound on the cost-to-go can be derived: the cost of node {problem.nodes[number].name} has no "
                "limit over its incoming states and outcomes. Give the states and the random values finite bounds, "
                "or give a bound with --future-bound."
            )
    return costs


def derived_least_costs(problem: Problem, numbers: Sequence[int]) -> Iterator[float]:
    """The same, with -inf where there is none."""
    reach = Reach(problem)
    narrowed = cache(lambda: reach.narrowed(partial(_solved_box, reach)))
    for number in numbers:
        cost = _least_cost_after(reach, number, reach.declared)
        yield cost if cost > -np.inf else _least_cost_after(reach, number, narrowed())


def least_costs_within_bounds(problem: Problem, numbers: Sequence[int]) -> Floats:
    """The same at every state within the bounds, even one that no path reaches, wherever those bounds give a limit."""
    reach = Reach(problem)
    costs = np.array([_least_cost(problem.nodes[number], _free(reach, number, reach.declared)) for number in numbers])
    is_open = costs == -np.inf
    costs[is_open] = list(derived_least_costs(problem, np.array(numbers)[is_open].tolist()))
    return costs


def is_always_infeasible(problem: Problem, number: int, outcome: Floats) -> bool:
    """Whether the node's own constraints conflict in this outcome, at every state that can enter."""
    reach = Reach(problem)
    return len(_feasible_bounds(without_costs(_free(reach, number, reach.declared)), outcome[None])) == 0


def _free(reach: Reach, number: int, boxes: list[Box]) -> Program:
    """The node's program, in which the incoming state is a decision within the boxes before it."""
    return with_free_state(reach.problem.nodes[number].program, *reach.entering(number, boxes))


def _solved_box(reach: Reach, number: int, entering: Box) -> Box:
    """The node's declared box, with each infinite limit replaced by the farthest that an LP finds."""
    limits = np.array(reach.declared[number])
    if not np.isfinite(limits).all():
        program = in_any_outcome(reach.problem.nodes[number], entering)
        for side, state in np.argwhere(np.isinf(limits)):
            sign, cost = 1 - 2 * side, np.zeros(len(program.variables))
            cost[program.outgoing[state]] = sign
            farthest = replace(program, cost=Affine.fixed(cost, 0), constant=Affine.fixed([0], 0))
            limits[side, state] = sign * _least_value(farthest, NO_OUTCOME)
    return limits[0], limits[1]


def _least_cost_after(reach: Reach, number: int, boxes: list[Box]) -> float:
    """A node with one predecessor is solved jointly with it, so that the rows there limit the state too."""
    nodes, program, sources = reach.problem.nodes, _free(reach, number, boxes), reach.sources(number)
    if len(sources) == 1 and sources[0] < len(nodes):
        program = reached_through(program, in_any_outcome(nodes[sources[0]], reach.entering(sources[0], boxes)))
    return _least_cost(nodes[number], program)


def _least_cost(node: Node, program: Program) -> float:
    """The least value of a program without an incoming state, over the node's outcomes."""
    if node.noise.count > FEW_OUTCOMES:
        cost = _least_value(relaxed(program, feature_box(node)), NO_OUTCOME)
        if cost > -np.inf or node.noise.count > ENUMERATED_BY_DEFAULT:
            return cost
    return _least_value(program, node.noise.outcomes()[0])


def _least_value(program: Program, outcomes: Floats) -> float:
    """The least certified bound of a program without an incoming state, over these outcomes."""
    if np.isinf(program.constant.base[0]):
        return -np.inf
    costs = _feasible_bounds(program, outcomes)
    return float(costs.min()) if len(costs) else 0.0  # without any, the model is infeasible and any constant will do


def _feasible_bounds(program: Program, outcomes: Floats) -> Floats:
    """The certified bound of a program without an incoming state, in each of these outcomes that is feasible."""
    family, ending = Family({program: outcomes[:16]}, 0, np.empty(0)), Cuts(len(program.states))
    states, values = np.empty((len(outcomes), 0)), family.values(program, outcomes)
    packed = HighsBackend(family, [ending]).solve(np.zeros(len(outcomes), int), states, values, Accuracy(LANE_GAP, 1.0))
    answer = family.shape.unpack(packed)
    costs = family.scaling.cost * answer.bound + family.side_cost(states, values)[0]
    return costs[answer.solved != Verdict.INFEASIBLE]
