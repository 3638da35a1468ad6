"""The policy's decision at one node, for states and outcomes that the user names."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning, NoOptimumError, listing
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats
from jaxmsp.policy import beliefs, fitted, readings
from jaxmsp.policy.following import move, warn_if_untrained
from jaxmsp.policy.hull_rule import HullRule
from jaxmsp.policy.naming import Catalogue, Named
from jaxmsp.policy.paths import certain_values
from jaxmsp.stages.diagnosis import explain
from jaxmsp.stages.stages import Stages

Given = Mapping[str, Any] | None


class Decision(Named):
    """Each variable, outgoing state and random value by name. A batch adds a leading axis to everything."""

    cost: Any  # of this stage alone
    cost_to_go: Any  # as the cuts have it; NaN if there are none
    duals: Named


def decide(
    problem: Problem,
    stages: Stages,
    number: int,
    state: Given,
    random: Given,
    hulls: HullRule | None,
    belief: Any = None,
) -> Decision:
    program, cost_to_go = stages.problem.nodes[number].program, stages.costs_to_go[number]
    states, outcomes, batched = requests(problem, number, state, random)
    states = beliefs.full_states(stages, number, states, belief, is_first=number in problem.first and state is None)
    outcomes, batched = np.broadcast_to(outcomes, (len(states), outcomes.shape[1])), batched or beliefs.is_batch(belief)
    made = move(stages, np.full(len(states), number), states, outcomes, details=True, hulls=hulls)
    if not made.solved.feasible.all():
        entry, infeasible = made.first_infeasible(problem)
        verdict = f"so entry {entry} of the batch has no decision" if batched else "so there is no decision"
        raise NoOptimumError("infeasible", explain(stages, infeasible, verdict))
    warn_if_untrained(stages, [number])
    if state or random:
        _warn_if_held(stages, number)

    lanes = made.lanes if batched else made.lanes[0]
    values, duals = Catalogue.of([program], readings.shown_names), Catalogue.of([program], readings.dual_names)
    decision = Decision(
        values, _picked(values, readings.value_names(program), readings.values(made))[lanes], readings.VALUE
    )
    decision.duals = Named(
        duals, _picked(duals, program.constraints, readings.duals(stages, made))[lanes], readings.CONSTRAINT
    )
    decision.cost = problem.sign * made.solved.cost[lanes] + 0.0
    decision.cost_to_go = (problem.sign if cost_to_go.bounded else np.nan) * made.solved.cost_to_go[lanes] + 0.0
    return decision


def requests(problem: Problem, number: int, state: Given, random: Given) -> tuple[Floats, Floats, bool]:
    """The incoming states and the outcomes that the user named, in as many rows each, and whether they are a batch."""
    node, program = problem.nodes[number], problem.nodes[number].program
    initial = problem.initial if number in problem.first and state is None else np.nan
    states, many_states = completed(node, program.incoming, state, "incoming state", initial)
    random = _with_noise(node, states if many_states else states[0], random)
    outcomes, many_outcomes = completed(node, program.randoms, random, "random value", _certain(problem, number))
    count = len(states) if many_states else len(outcomes)
    if many_outcomes and len(outcomes) != count:
        raise InputError(f"The batch has {count} states, but {len(outcomes)} outcomes.")
    if not count:
        raise InputError("The batch is empty.")
    states, outcomes = (np.broadcast_to(rows, (count, rows.shape[1])) for rows in (states, outcomes))
    return states, outcomes, many_states or many_outcomes


def starting_at(problem: Problem, stages: Stages, start: object, state: Given) -> Problem:
    """The problem whose paths start at this node and incoming state. None stands for the model's own."""
    if start is None and state is None:
        return problem
    if start is not None and problem.hidden:
        problem.require_convex("start=", "A path that starts later has no belief. Give a model that starts there.")
    first = problem.first if start is None else {problem.number(start): 1.0}
    number = next(iter(first))
    node = problem.nodes[number]
    initial = problem.initial if number in problem.first and state is None else np.nan
    states, batched = completed(node, node.program.incoming, state, "incoming state", initial)
    if batched:
        raise InputError("All paths start at one state. Give each of its values without a leading axis.")
    if state:
        for number in first:
            _warn_if_held(stages, number)
    return replace(problem, first=first, initial=states[0])


def _certain(problem: Problem, number: int) -> Floats:
    """The random values that are the same in every outcome of the node, and of those that look like it."""
    values = np.array([certain_values(problem.nodes[member].noise) for member in problem.list_of(number)])
    return np.where((values == values[0]).all(axis=0), values[0], np.nan)


def _with_noise(node: Node, states: Floats, random: Given) -> Given:
    """With the noise that gives an autoregressive process's values from these states, in place of the values."""
    for each in fitted.autoregressions(node):
        if not isinstance(random, Mapping) or random.keys().isdisjoint([each.name, *each.values]):
            continue
        if not random.keys().isdisjoint([f"{each.name}_noise", *each.noise]):
            raise InputError(f'Give "{each.name}" or "{each.name}_noise", but not both.')
        own = {name: value for name, value in random.items() if name in (each.name, *each.values)}
        random = {name: value for name, value in random.items() if name not in own}
        if len(each.values) == 1 and np.isscalar(own.get(each.name)):
            own[each.name] = [own[each.name]]
        values, batched = completed(node, each.values, own, "random value", np.nan)
        if batched and states.ndim > 1 and len(values) != len(states):
            raise InputError(f"The batch has {len(states)} states, but {len(values)} outcomes.")
        try:
            noise = each.process.noise_for(each.t, each.lags_in(node, states), values if batched else values[0])
        except InputError as error:
            raise InputError(f"At node {node.name}: {error}") from None
        random[f"{each.name}_noise"] = noise
    return random


def _warn_if_held(stages: Stages, number: int) -> None:
    if stages.costs_to_go[number].box is not None:
        name = stages.problem.nodes[number].name
        message = f"At node {name} the policy keeps the outgoing state that it chose for the model's own start."
        warnings.warn(message, JaxmspWarning, stacklevel=4)


def completed(node: Node, names: Sequence[str], given: Given, what: str, defaults: Any) -> tuple[Floats, bool]:
    """The rows that the user gave, and whether they are a batch. What is not named takes its default, if it has one."""
    catalogue, given = Catalogue(names, node.program.shapes), {} if given is None else given
    try:
        rows, batched = catalogue.gather(given, what, axes=0)
    except InputError as error:
        raise InputError(f"At node {node.name}: {error}") from None
    named = np.isin(names, [element for name in given for element in catalogue.elements(name)])
    rows = np.where(named, rows, defaults)
    if missing := [f'"{name}"' for name, column in zip(names, rows.T) if np.isnan(column).any()]:
        raise InputError(f"Node {node.name} needs a number for the {what} {listing(missing, 5)}.")
    return rows, batched


def _picked(catalogue: Catalogue, names: Sequence[str], table: Floats) -> Floats:
    return table[:, catalogue.matching(names)[1]]
