"""What a policy knows that no decision changes: its belief about hidden nodes, and the states that prices follow.

Both are known before a lane is solved. The expected cost of any one policy is affine in the *signal*: the belief in
each node of a list but the first, then the belief in each node times each price state. So the least expected cost is
concave in the signal (Downward, Dowson and Baucke, 2020; Dowson, Morton and Pagnoncelli, 2020).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmsp.model.hidden import BELIEF, Evidence
from jaxmsp.model.noise import Noise
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats, Ints, element_names

INTERNAL = "#signal"  # the names of states that results leave out start with this
AT_ROOT, AS_GIVEN = 0, -1  # in place of the list that a state comes from. A given belief is not updated
WALKERS = 64  # paths of the price states, which show their usual values
SETTLING = 30  # steps that they take on a short cycle


class Unfolded(NamedTuple):
    """One entry for each pair of a state and an outcome that can follow it."""

    before: Ints
    outcomes: Ints
    weights: Floats
    after: Floats  # the full state, of which only what no decision changes is set
    costs: Floats  # of each term of the prices


class Signals:
    """A *full state* is the model's own, then where it comes from and the belief there, then a slope for each entry of
    the signal. A model without hidden nodes has neither of the middle two.

    A node that is in no list forms one by itself. The first node of a list is its *leader*, and stands for it.
    """

    def __init__(self, given: Problem) -> None:
        self.given, count = given, len(given.nodes)
        self.lists = [[number] for number in range(count + 1)]  # of each node, then of the root
        for numbers in given.hidden:
            for number in numbers:
                self.lists[number] = list(numbers)
        self.leaders = np.array([numbers[0] for numbers in self.lists])
        self._evidence = {
            numbers[0]: Evidence([given.nodes[numbers[place]] for place in self.possible(numbers[0])])
            for numbers in given.hidden
        }
        self._transitions: dict[tuple[int, int], Floats] = {}

        prices, own = given.nodes[0].program.prices, len(given.initial)
        self.price_states: Ints = np.empty(0, np.int64) if prices is None else prices.states
        self.widest = max(map(len, self.lists))
        self.size = self.widest - 1 + self.widest * len(self.price_states)
        beliefs = [f"{INTERNAL} source", *element_names(BELIEF, (self.widest,))] if given.hidden else []
        self.names = (*beliefs, *element_names(f"{INTERNAL} slope", (self.size,)))  # of the states that are added
        self.source, self.belief = own, slice(own + 1, own + len(beliefs))
        self.slopes = slice(own + len(beliefs), own + len(self.names))
        self.initial = np.append(given.initial, np.zeros(len(self.names)))

    @cached_property
    def seen(self) -> Problem:
        """The graph that a policy sees: only leaders are reached, with the outcomes and the edges of their whole lists.

        Its weights are those of an even belief. They say what can happen, and `prior` says how likely it is.
        """
        nodes = list(self.given.nodes)
        for number, node in enumerate(nodes):
            evidence = self._evidence.get(self.leaders[number])
            noise = Noise.of(evidence.outcomes, evidence.probabilities.mean(axis=1)) if evidence else node.noise
            nodes[number] = replace(node, noise=noise, successors=self._successors(number))
        return replace(self.given, nodes=tuple(nodes), first=self._successors(len(nodes)))

    def _successors(self, number: int) -> dict[int, float]:
        found: dict[int, float] = {}
        members = np.array(self.lists[number])[self.possible(number)].tolist()
        for member in members:
            for successor, weight in self._edges(member).items():
                leader = int(self.leaders[successor])
                found[leader] = found.get(leader, 0.0) + weight / len(members)
        return found

    def possible(self, number: int) -> Ints:
        """The places in the node's list of the nodes that can be reached; all of them, if none can."""
        is_reached = np.append(self.given.depths, 0)[self.lists[number]] >= 0
        return np.flatnonzero(is_reached | ~is_reached.any())

    def _edges(self, number: int) -> dict[int, float]:
        return dict(self.given.first if number == len(self.given.nodes) else self.given.nodes[number].successors)

    def transitions(self, source: int, target: int) -> Floats:
        """The weights from the nodes of one leader's list to those of another's, padded to the widest list."""
        if (source, target) not in self._transitions:
            matrix = np.zeros((self.widest, self.widest))
            for row, edges in zip(matrix, map(self._edges, self.lists[source])):
                row[: len(self.lists[target])] = [edges.get(number, 0.0) for number in self.lists[target]]
            self._transitions[source, target] = matrix
        return self._transitions[source, target]

    def beliefs(self, states: Floats) -> Floats:
        """As (states, widest). The root is certain of itself."""
        if not self.given.hidden:
            return np.ones((len(states), 1))
        return np.where(states[:, [self.source]] == AT_ROOT, np.arange(self.widest) == 0, states[:, self.belief])

    def of(self, states: Floats) -> Floats:
        """The signal of each full state."""
        beliefs = self.beliefs(states)
        products = beliefs[:, :, None] * states[:, None, self.price_states]
        return np.hstack([beliefs[:, 1:], products.reshape(len(states), self.widest * len(self.price_states))])

    def likelihoods(self, leader: int, outcomes: Floats) -> Floats:
        """The probability of each outcome at each node of the list, or a multiple of it, as (outcomes, widest)."""
        found, evidence = np.zeros((len(outcomes), self.widest)), self._evidence.get(leader)
        found[:, self.possible(leader)] = evidence.likelihoods(outcomes) if evidence else 1.0
        return found

    def probabilities(self, leader: int, outcomes: Floats, masses: Floats) -> Floats:
        """The same with no multiple, for outcomes of `seen` and their `masses` there."""
        return self.likelihoods(leader, outcomes) * (1.0 if leader in self._evidence else masses[:, None])

    def prior(self, leader: int, states: Floats) -> Floats:
        """The weight of coming from each full state to each node of the list, in a model with hidden nodes."""
        weights, sources = self.beliefs(states), states[:, self.source].astype(int)
        for source in set(sources.tolist()) - {AS_GIVEN}:
            before = len(self.given.nodes) if source == AT_ROOT else source - 1
            weights[sources == source] = weights[sources == source] @ self.transitions(before, leader)
        return weights

    def advance(self, leader: int, states: Floats, outcomes: Floats, likelihoods: Floats) -> tuple[Floats, Floats]:
        """For lanes of a list: full states that hold the next signal, and the cost of each term of the prices."""
        after, costs, program = states.copy(), np.empty((len(states), 0)), self.given.nodes[leader].program
        if prices := program.prices:
            features = program.features(outcomes)
            known = prices.known(features, states[:, prices.states])
            after[:, prices.states], costs = known[:, prices.outgoing], prices.costs(features, known)
        if self.given.hidden:
            prior = self.prior(leader, states)
            joint = np.where(states[:, [self.source]] == AS_GIVEN, prior, prior * likelihoods)  # Bayes' rule
            joint = np.where(joint.any(axis=1, keepdims=True), joint, likelihoods)  # the belief ruled the outcome out
            after[:, self.source], after[:, self.belief] = leader + 1, joint / joint.sum(axis=1, keepdims=True)
        return after, costs

    def unfold(self, leader: int, states: Floats, weights: Floats) -> Unfolded:
        """All that can happen at a list after these full states. The `weights` are those of their edges in `seen`."""
        outcomes, masses = self.seen.nodes[leader].noise.outcomes()
        priors = self.prior(leader, states) if self.given.hidden else weights[:, None]
        chances = priors @ self.probabilities(leader, outcomes, masses).T
        before, outcome = chances.nonzero()
        after, costs = self.advance(
            leader, states[before], outcomes[outcome], self.likelihoods(leader, outcomes)[outcome]
        )
        return Unfolded(before, outcome, chances[before, outcome], after, costs)

    def entering(self, states: Floats, beliefs: Floats | None) -> Floats:
        """The full states of the model's own. Without `beliefs`, which stay as they are, they come from the root."""
        full = np.hstack([states, np.zeros((len(states), len(self.names)))])
        if beliefs is not None:
            full[:, self.source], full[:, self.belief.start :][:, : beliefs.shape[1]] = AS_GIVEN, beliefs
        return full

    @cached_property
    def usual(self) -> list[Floats]:
        """Some values of everything that each node's prices know, as (walkers, known values). No seed changes them."""
        seen, rng = self.seen, np.random.default_rng(0)
        start = np.tile(seen.initial[self.price_states], (WALKERS, 1))
        entering, found = dict.fromkeys(seen.first, start), [np.ones((WALKERS, 1))] * len(seen.nodes)
        order = np.argsort(np.where(seen.depths < 0, len(seen.nodes), seen.depths), kind="stable").tolist()
        for number in order * (1 + SETTLING // len(order) if seen.cycles else 1):
            node = seen.nodes[number]
            if prices := node.program.prices:
                features = node.program.features(node.noise.draw(rng, WALKERS))
                found[number] = prices.known(features, entering.get(number, start))
                following = [after for after in node.successors if seen.depths[number] >= 0]
                entering |= dict.fromkeys(following, found[number][:, prices.outgoing])
        return found
