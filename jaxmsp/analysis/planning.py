"""Deterministic plans: for a path that is known, and for the forecast that all later data will be at their means."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from jaxmsp.errors import NoOptimumError
from jaxmsp.methods.extensive.form import extensive_optimum, solve_extensive
from jaxmsp.model.ending import Ending
from jaxmsp.model.extensive import extensive_form
from jaxmsp.model.noise import Noise
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats
from jaxmsp.passes import mean_data
from jaxmsp_kernels.core.tolerances import GUIDE_WEIGHT

TIE_INTEREST = 1e-4  # on the later stages, so that of two equally dear plans the one that pays later wins
GUIDE_SHARE = GUIDE_WEIGHT / 10  # too little to outweigh that interest


class Plan(NamedTuple):
    """The first stage of a plan."""

    cost: float  # for a minimum
    outgoing: Floats


def foreseen(chain: Problem) -> float:
    """The least cost of a chain without randomness; infinite if it has no optimum."""
    try:
        return chain.sign * extensive_optimum(chain)
    except NoOptimumError as error:
        return math.inf if error.status == "infeasible" else -math.inf


class Planner:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._means = problem, mean_data.Means(problem)

    def plan(self, number: int, state: Floats, outcome: Floats, guide: Ending | None = None) -> Plan:
        """What to do at a node. With a `guide`, ties go to the plan that pays later, then to the state that it prefers.

        Raises NoOptimumError if there is no plan.
        """
        program = self._problem.nodes[number].program
        chain = mean_data.chain(self._problem, [(program, outcome, 1.0), *self._means.after(number)])
        chain = replace(chain if guide is None else _guided(chain, guide), initial=state)
        decision = solve_extensive(extensive_form(chain)).values[len(state) :][: len(program.variables)]
        features = program.features(outcome[None])
        cost = program.cost.at(features) @ decision + program.incoming_cost.at(features) @ state
        cost += program.constant.at(features)[0]
        if program.squares:
            cost += program.squares.at(features, decision[None], state[None])
        return Plan(cost.item(), decision[program.outgoing])


def _guided(chain: Problem, guide: Ending) -> Problem:
    """The chain in which the first stage leads, very rarely, to the guide."""
    first, *later = chain.nodes
    successors = {number: (1 - TIE_INTEREST) * weight for number, weight in first.successors.items()}
    first = replace(first, successors=successors | {len(chain.nodes): GUIDE_SHARE})
    return replace(chain, nodes=(first, *later, Node("guide", guide.program(), Noise(), {})))
