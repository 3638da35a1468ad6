"""Why a model is infeasible, in the user's own names."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmsp.model.program import Floats
from jaxmsp.stage.careful import CarefulLane
from jaxmsp.stage.describe import column_names, listing, situation
from jaxmsp.stage.stages import Stages

INVOLVED = 1e-7  # the multiplier, in a proof of infeasibility whose largest is 1, from which a constraint counts


class Dead(NamedTuple):
    """An infeasible lane."""

    node: int
    state: Floats
    outcome: Floats


def explain(stages: Stages, dead: Dead, verdict: str) -> str:
    """Follow the feasibility cuts that kill a lane to the later lane whose own constraints conflict."""
    for _ in range(10 * len(stages.problem.nodes)):  # in a cycle the chain can be long
        ladder, member = stages.ladder(dead.node), stages.member_of[dead.node]
        values, future = stages.values(dead.node, dead.outcome[None])[0], stages.futures[dead.node]
        lane = ladder.highs.careful(member, dead.state, values)
        violation = lane.least_violation()
        duals = np.zeros(len(lane.lp[-1])) if violation is None else violation.duals
        on_cuts = duals[ladder.family.shape.rows :]
        origin = future.origins.get(future.active()[on_cuts.argmax()]) if on_cuts.max() > INVOLVED else None
        if origin is None:
            break
        found, dead = dead, origin
        if found.node == dead.node and np.array_equal(found.state, dead.state):
            break
    node = stages.problem.nodes[dead.node]
    where = situation(" at ", node.program.incoming, dead.state) + situation(
        " when ", node.program.randoms, dead.outcome
    )
    return (
        f"Node {node.name} is infeasible{where}, {verdict}.\n"
        f"Conflicting constraints: {listing(_conflict(stages, dead.node, lane, duals))}. "
        + ladder.write_lp(member, dead.state, values)
    )


def _conflict(stages: Stages, number: int, lane: CarefulLane, duals: Floats) -> list[str]:
    """The rows and bounds with a multiplier in the proof, and those whose two sides cross."""
    node, family = stages.problem.nodes[number], stages.ladder(number).family
    _, lower, upper, matrix, row_lower, row_upper = lane.lp
    involved = (np.abs(duals) > INVOLVED) | (row_lower > row_upper)
    found = [name for name, counts in zip(node.program.constraints, involved) if counts]
    pushes = matrix.T @ duals
    for name, push, low, high, unit in zip(column_names(node, family), pushes, lower, upper, family.scaling.columns):
        found += [f"{name} >= {low * unit:.10g}"] if push < -INVOLVED or low > high else []
        found += [f"{name} <= {high * unit:.10g}"] if push > INVOLVED or low > high else []
    return found + ["the feasibility of later nodes"] * bool(involved[family.shape.rows :].any())
