"""The stages of a model with prices or hidden nodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.model.derived import joined
from jaxmsp.model.hidden import BELIEF
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Charges, Floats, Program
from jaxmsp.model.signals import INTERNAL, Signals
from jaxmsp.stages.context import Context
from jaxmsp.stages.saddle.solver import SaddleNode, SaddleSolver
from jaxmsp.stages.solver import StageSolver
from jaxmsp.stages.stages import Stages, first_cuts


def open_stages(problem: Problem, context: Context, costs_to_go: Sequence[Cuts] | None = None) -> Stages:
    """The stages of any problem."""
    return (SaddleStages if problem.is_saddle else Stages)(problem, context, costs_to_go)


class SaddleStages(Stages):
    """Their `problem` is the graph that a policy sees, with full states. A list's nodes are solved as its leader."""

    def __init__(
        self,
        problem: Problem,
        context: Context,
        costs_to_go: Sequence[Cuts] | None = None,
        given: Problem | None = None,
    ) -> None:
        self.signals = signals = Signals(problem)
        usual = (signals if given in (None, problem) else Signals(given)).usual
        programs = [_full_program(signals, number, known) for number, known in enumerate(usual)]
        full = _with_programs(signals, signals.seen, programs)
        leaders = signals.leaders[:-1]
        costs_to_go = costs_to_go or first_cuts(full)
        units = None if given in (None, problem) else _with_programs(signals, Signals(given).seen, programs)
        super().__init__(full, context, [costs_to_go[leader] for leader in leaders], units)
        self.solver_of, self.member_of = self.solver_of[leaders], self.member_of[leaders]
        self._most_randoms = max(len(node.program.randoms) for node in problem.nodes)

    def _solver_kind(self, node: Node) -> type[StageSolver]:
        return SaddleSolver

    def values(self, node: int, outcomes: Floats) -> Floats:
        leader = int(self.signals.leaders[node])
        padding = np.zeros((len(outcomes), self._most_randoms - outcomes.shape[1]))
        own = super().values(leader, outcomes)
        return np.hstack([own, outcomes, padding, self.signals.likelihoods(leader, outcomes)])

    def named(self, node: int, decision: Floats) -> dict[str, float]:
        return {name: value for name, value in super().named(node, decision).items() if not name.startswith(INTERNAL)}


def _with_programs(signals: Signals, seen: Problem, programs: list[Program]) -> Problem:
    nodes = [
        SaddleNode(**vars(node) | {"program": programs[leader]}, signals=signals, leader=leader)
        for node, leader in zip(seen.nodes, signals.leaders.tolist())
    ]
    return replace(seen, nodes=tuple(nodes), initial=signals.initial)


def _full_program(signals: Signals, number: int, known: Floats) -> Program:
    """With a column for each added state. Only the slopes can move, and only those that the node's list can use.

    `known` holds usual values of the prices. They give the sizes of the charges, from which the units are chosen.
    """
    node = signals.seen.nodes[number]
    program, width, added = node.program, len(node.program.variables), len(signals.names)
    is_member = np.arange(signals.widest) < (0 if signals.seen.is_last(number) else len(signals.lists[number]))
    can_move = np.append(is_member[1:], is_member.repeat(len(signals.price_states)))
    room = np.append(np.zeros(added - signals.size), np.where(can_move, np.inf, 0))

    places = rows = np.empty(0, np.int64)
    sizes = state_sizes = np.empty(0)
    if prices := program.prices:
        features = program.features(node.noise.draw(np.random.default_rng(0), len(known)))
        places, rows, costs = prices.terms.columns, prices.rows, prices.costs(features, known)
        sizes = np.abs(costs).mean(axis=0) * np.where((costs < 0).any(axis=0), -1, 1)
        state_sizes = np.abs(known[:, prices.outgoing]).mean(axis=0)
    signal_sizes = np.concatenate([np.ones(signals.widest - 1), np.tile(state_sizes, signals.widest)])
    slopes = np.arange(width + added - signals.size, width + added)
    return replace(
        program,
        variables=program.variables + tuple(f"{INTERNAL} {column}" for column in range(added)),
        incoming=program.incoming + signals.names,
        states=program.states + signals.names,
        outgoing=np.append(program.outgoing, width + np.arange(added)),
        cost=joined(program.cost, np.zeros(added)),
        incoming_cost=joined(program.incoming_cost, np.zeros(added)),
        lower=joined(program.lower, -room),
        upper=joined(program.upper, room),
        shapes={**program.shapes, BELIEF: (signals.widest,)} if signals.given.hidden else program.shapes,
        prices=None,
        charges=Charges(np.append(places, slopes), np.append(sizes, signal_sizes), rows),
    )
