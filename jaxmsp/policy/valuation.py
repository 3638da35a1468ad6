"""The cuts' cost-to-go and its slopes at states that the user names: for a reservoir, the value of its water."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts, highest_of
from jaxmsp.errors import InputError
from jaxmsp.model.program import Floats
from jaxmsp.policy import beliefs
from jaxmsp.policy.decision import Given, completed
from jaxmsp.policy.following import is_untrained
from jaxmsp.policy.naming import Catalogue, Named
from jaxmsp.stages.saddle.stages import SaddleStages
from jaxmsp.stages.saddle.values import saddle_values
from jaxmsp.stages.stages import Stages
from jaxmsp_kernels.core.tolerances import SOLVER_TOLERANCE


@dataclass(frozen=True)
class CostToGo:
    """In the model's own units and sense. A batch of states adds a leading axis to everything."""

    value: Any  # infinite at a state that a feasibility cut excludes
    slopes: Named  # by state; NaN where the value is infinite


def cost_to_go(stages: Stages, number: int, state: Given, belief: Any = None) -> CostToGo:
    problem = stages.signals.given if isinstance(stages, SaddleStages) else stages.problem
    node, sign = problem.nodes[number], problem.sign
    points, batched = completed(node, node.program.states, state, "outgoing state", np.nan)
    values, slopes = values_and_slopes(stages, number, points, belief)
    rows: Any = slice(None) if batched or beliefs.is_batch(belief) else 0
    names = Catalogue(node.program.states, node.program.shapes)
    return CostToGo(sign * values[rows] + 0.0, Named(names, sign * slopes[rows] + 0.0, "state"))


def check_has_cuts(stages: Stages, number: int) -> None:
    if is_untrained(stages, number) or not stages.costs_to_go[number].bounded:
        name = stages.problem.nodes[number].name
        raise InputError(f"The policy has no cuts at node {name}, so it has no cost-to-go there.")


def values_and_slopes(stages: Stages, number: int, points: Floats, belief: Any = None) -> tuple[Floats, Floats]:
    """For a minimum, at outgoing states (points, states)."""
    check_has_cuts(stages, number)
    cuts, points = stages.costs_to_go[number], beliefs.full_states(stages, number, points, belief, is_first=False)
    if isinstance(stages, SaddleStages):
        return saddle_values(stages, number, points)
    extended = np.c_[np.ones(len(points)), points]
    tangents = _tangents(cuts, extended)
    values, slopes = (tangents * extended).sum(axis=1), tangents[:, 1:]
    for limit in cuts.arrays()["feasibility"]:
        excluded = extended @ limit > SOLVER_TOLERANCE * (np.abs(extended) @ np.abs(limit))
        values[excluded], slopes[excluded] = np.inf, np.nan
    return values, slopes


def _tangents(cuts: Cuts, extended: Floats) -> Floats:
    """The affine function that is highest at each point. A point starts with a 1, and a function with its intercept."""
    arrays, points = cuts.arrays(), extended[:, 1:]
    if not cuts.parts or not len(arrays["cuts"]):
        functions = np.vstack([arrays["cuts"], arrays["floors"]])
        return functions[highest_of(functions, points)[1]]
    by_part = [arrays["cuts"][arrays["owners"] == part] for part in range(cuts.parts)]
    highest = [highest_of(functions, points) for functions in by_part]
    heights = np.column_stack([height for height, _ in highest])
    weights = arrays["mixtures"][(heights @ arrays["mixtures"].T).argmax(axis=1)]
    tangents = np.zeros_like(extended)
    for functions, (_, best), weight in zip(by_part, highest, weights.T):
        tangents += weight[:, None] * functions[best]
    for lower_bound in arrays["floors"]:
        tangents[extended @ lower_bound > (tangents * extended).sum(axis=1)] = lower_bound
    return tangents
