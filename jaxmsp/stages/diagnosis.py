"""Why a model is infeasible, in the user's own names."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmsp.errors import listing
from jaxmsp.lp.lane import ExactLane
from jaxmsp.model.program import Floats
from jaxmsp.stages.describe import column_names, situation, write_lp
from jaxmsp.stages.lower_bounds import is_always_infeasible
from jaxmsp.stages.stages import Stages
from jaxmsp_kernels.core.tolerances import INFEASIBILITY, LEAST_MULTIPLIER


class InfeasibleLane(NamedTuple):
    """An infeasible lane."""

    node: int
    state: Floats
    outcome: Floats


def robust_solve(stages: Stages, infeasible: InfeasibleLane) -> ExactLane:
    values = stages.values(infeasible.node, infeasible.outcome[None])[0]
    return stages.solver(infeasible.node).highs.robust(stages.member_of[infeasible.node], infeasible.state, values)


def explain(stages: Stages, infeasible: InfeasibleLane, verdict: str) -> str:
    """Follow the feasibility cuts that kill a lane to the later lane whose own constraints conflict.

    A lane on the way is blamed itself if no state that can enter it would help.
    """
    last_step = len(stages.problem.nodes) + 100  # in a cycle the chain may have no end
    for step in range(last_step + 1):
        family, cost_to_go, lane = (
            stages.solver(infeasible.node).family,
            stages.costs_to_go[infeasible.node],
            robust_solve(stages, infeasible),
        )
        if stages.problem.nodes[infeasible.node].program.integers and _violation(lane) <= INFEASIBILITY:
            return f"{_lead(stages, infeasible, verdict)}\n{_why_not_whole(stages, infeasible.node)}"
        alone = _with_feasibility_cuts(lane, [])
        if _violation(alone) > INFEASIBILITY and (
            step == 0 or is_always_infeasible(stages.problem, infeasible.node, infeasible.outcome)
        ):
            lane = alone
        violation = lane.least_violation()
        duals = np.zeros(len(lane.lp[-1])) if violation is None else violation.duals
        on_cuts = duals[family.shape.rows :]
        involved = np.flatnonzero(on_cuts > LEAST_MULTIPLIER).tolist()
        if not involved:
            break
        deepest = max(involved, key=lambda cut: (_violation(_with_feasibility_cuts(lane, [cut])), on_cuts[cut]))
        origin = cost_to_go.origins.get(cost_to_go.active()[deepest])
        if origin is None or step == last_step:
            break
        infeasible = origin
    return (
        f"{_lead(stages, infeasible, verdict)}\n"
        f"Conflicting constraints: {listing(_conflict(stages, infeasible.node, lane, duals))}. "
        f"{write_lp(stages.problem.nodes[infeasible.node], family, lane)}"
    )


def _why_not_whole(stages: Stages, number: int) -> str:
    program, cost_to_go = stages.problem.nodes[number].program, stages.costs_to_go[number]
    names = listing([program.variables[column] for column in program.integers])
    excludes = cost_to_go.origins or (cost_to_go.expanded and cost_to_go.expanded.cuts.origins)
    later = " and leave the later nodes feasible" if excludes else ""
    return f"Its relaxation is feasible, but no whole values of {names} meet its constraints{later}."


def _lead(stages: Stages, infeasible: InfeasibleLane, verdict: str) -> str:
    node = stages.problem.nodes[infeasible.node]
    where = situation(" at ", node.program.incoming, infeasible.state) + situation(
        " when ", node.program.randoms, infeasible.outcome
    )
    return f"Node {node.name} is infeasible{where}, {verdict}."


def _with_feasibility_cuts(lane: ExactLane, kept: list[int]) -> ExactLane:
    """The lane with only these of its feasibility cuts."""
    keep = np.count_nonzero(lane.cuts[:, lane.states : -1], axis=1) > 0
    keep[kept] = True
    return replace(lane, cuts=lane.cuts[keep])


def _violation(lane: ExactLane) -> float:
    violation = lane.least_violation()
    return np.inf if violation is None else float(np.abs(violation.misses).sum())


def _conflict(stages: Stages, number: int, lane: ExactLane, duals: Floats) -> list[str]:
    """The rows and bounds with a multiplier in the proof, and those whose two sides cross."""
    node, family = stages.problem.nodes[number], stages.solver(number).family
    _, lower, upper, matrix, row_lower, row_upper = lane.lp
    involved = (np.abs(duals) > LEAST_MULTIPLIER) | (row_lower > row_upper)
    found = [name for name, counts in zip(node.program.constraints, involved) if counts]
    pushes = matrix.T @ duals
    for name, push, low, high, unit in zip(column_names(node, family), pushes, lower, upper, family.scaling.columns):
        found += [f"{name} >= {low * unit:.10g}"] if push < -LEAST_MULTIPLIER or low > high else []
        found += [f"{name} <= {high * unit:.10g}"] if push > LEAST_MULTIPLIER or low > high else []
    return found + ["the feasibility of later nodes"] * bool(involved[family.shape.rows :].any())
