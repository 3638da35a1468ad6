"""Digests of each node of a policy's model. They let it serve a model that shares nodes with that one, and say where
another model differs. Saved files hold them, so what goes into them may change only with the format's version."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxmsp.cost_to_go.risk import RiskMeasure
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Bools, Floats, Ints, Program
from jaxmsp.model.signals import Signals
from jaxmsp.policy.files import fingerprint

ABSENT = -1  # the place of a node that the policy does not have


class Outline(NamedTuple):
    """What a policy needs of each node to decide there."""

    names: Ints
    states: Ints  # the names of the incoming and the outgoing ones
    variables: Ints
    constraints: Ints  # their number
    widths: Ints  # the number of outgoing states
    is_last: Bools

    @staticmethod
    def of(problem: Problem) -> Outline:
        added = len(Signals(problem).names) if problem.is_saddle else 0
        signals = [fingerprint.digest(*signal) if signal else "" for signal in fingerprint.of_signals(problem)]

        @cache
        def row(program: Program, signal: str) -> tuple[int, ...]:
            names = _short(program.incoming, program.states, *filter(None, [signal])), _short(sorted(program.variables))
            return *names, len(program.constraints), len(program.states) + added

        states, variables, constraints, widths = np.array(
            [row(node.program, signal) for node, signal in zip(problem.nodes, signals)]
        ).T
        is_last = np.array([problem.is_last(number) for number in range(len(problem.nodes))])
        return Outline(_column(node.name for node in problem.nodes), states, variables, constraints, widths, is_last)

    def places_by_name(self, other: Outline) -> Ints:
        """The place here of each node of the other."""
        places = {name: place for place, name in enumerate(self.names.tolist())}
        return np.array([places.get(name, ABSENT) for name in other.names.tolist()])

    def differences(self, other: Outline, places: Ints) -> dict[str, Bools]:
        """For each way in which a node can differ, which of the other's nodes do so from the ones at their places."""
        return {
            "the policy has no node {}": places == ABSENT,
            "node {} has other states": self.states[places] != other.states,
            "node {} has other variables": self.variables[places] != other.variables,
            "node {} has another number of constraints": self.constraints[places] != other.constraints,
            "node {} is a last node in only one of them": self.is_last[places] != other.is_last,
        }


class Contents(NamedTuple):
    """What the cuts of a run rest on, node by node."""

    identities: Ints  # by which edges name a node and its sample is drawn; they last from run to run
    is_reached: Bools
    programs: Ints
    noises: Ints  # as given
    edges: Ints
    samples: Ints  # the outcomes that were trained on
    measures: Ints  # of risk after the node, with the user's future bound
    floors: Floats  # on a cycle, the constant below the cost-to-go from which training began; else NaN

    @staticmethod
    def of(
        given: Problem, trained: Problem, risk: Sequence[RiskMeasure], future_bound: float | None, floors: Floats
    ) -> Contents:
        identities, is_reached = np.array(given.sample_numbers or range(len(given.nodes))), given.depths >= 0
        programs, noises = data_of(given)
        samples = noises if trained is given else _column(fingerprint.of_noise(node.noise) for node in trained.nodes)
        bound = fingerprint.of_numbers([] if future_bound is None else [future_bound])
        measures = _column(
            (fingerprint.of_measure(measure, trained, edges) if edges and reached else None, bound)
            for measure, edges, reached in zip(risk, fingerprint.edges_of(trained), is_reached)
        )
        edges = edges_of(given, identities)
        return Contents(identities, is_reached, programs, noises, edges, samples, measures, floors)

    def at(self, places: Ints) -> Contents:
        """Of the nodes at these places. One that is absent was not reached."""
        picked = Contents._make(column[places] for column in self)
        identities = np.where(places == ABSENT, self.identities.max() + 1 + np.arange(len(places)), picked.identities)
        return picked._replace(identities=identities, is_reached=picked.is_reached & (places != ABSENT))


def data_of(problem: Problem) -> tuple[Ints, Ints]:
    """The digests of each node's program and noise."""
    program, noise = cache(fingerprint.of_program), cache(fingerprint.of_noise)
    return _column(program(node.program) for node in problem.nodes), _column(
        noise(node.noise) for node in problem.nodes
    )


def edges_of(problem: Problem, identities: Ints) -> Ints:
    """The digest of each node's successors and weights. Their order counts, since multi cuts follow it."""
    return _column(
        ([identities[number] for number, _ in edges], fingerprint.of_numbers([weight for _, weight in edges]))
        for edges in fingerprint.edges_of(problem)[:-1]
    )


def first_difference(problem: Problem, differences: dict[str, Bools]) -> str | None:
    """In words. Each key has a place for the node's name."""
    for words, differs in differences.items():
        if count := np.count_nonzero(differs):
            more = f", and so on for {count - 1:,} more" if count > 1 else ""
            return words.format(problem.nodes[int(differs.argmax())].name) + more
    return None


def _column(values: Iterable[object]) -> Ints:
    return np.array([_short(value) for value in values], np.int64)


def _short(*values: object) -> int:
    """60 bits of their digest."""
    return int(fingerprint.digest(*values)[:15], 16)
