"""Which nodes of a model are nodes of an earlier run, whose cuts still hold.

A node's cuts rest on its edges and its risk measure, and on everything about the nodes that can follow it. They do not
rest on its own data or on the way there. So a model may start later, and its first stage may be new.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Bools, Ints
from jaxmsp.policy.files import outline
from jaxmsp.policy.files.outline import ABSENT, Contents, Outline

MOST_SHIFTS = 100  # that are tried; only a tree with many equal leaves has more


def holders(problem: Problem, earlier: Contents) -> Bools:
    """The nodes that take over cuts. `earlier` is in the order of the problem's nodes."""
    return earlier.is_reached & (problem.depths >= 0) & (np.diff(problem.weights.indptr)[:-1] > 0)


def following(problem: Problem, nodes: Bools) -> Bools:
    return (np.append(nodes, False) @ problem.weights)[:-1] > 0


class Overlap:
    def __init__(self, problem: Problem, earlier_outline: Outline, earlier: Contents) -> None:
        self._problem, self._earlier_outline, self._earlier = problem, earlier_outline, earlier
        self._outline, (self._programs, self._noises) = Outline.of(problem), outline.data_of(problem)
        self._opens = (problem.depths == 0) & ~following(problem, problem.depths >= 0)  # no path comes back to these
        self._by_name = earlier_outline.places_by_name(self._outline)

    def places(self) -> Ints | None:
        """The earlier place of each node, if the cuts hold there. Failing their names, nodes go by their order."""
        for places in self._candidates():
            places = self._without_new_openings(places)
            if self.other_structure(places) is None and self.other_data(places) is None:
                return places
        return None

    def closest(self) -> Ints:
        """The places by which to explain a refusal. Stages that are counted from 0 again are not their namesakes."""

        def count(places: Ints) -> int:
            differences = self._structural_differences(places) | self._data_differences(places)
            return sum(int(differs.sum()) for differs in differences.values())

        candidates = [*self._candidates(), self._ending_at(len(self._earlier.programs) - 1)]
        # A match that shares no cuts differs in nothing, and explains nothing.
        sharing = [places for places in candidates if holders(self._problem, self._earlier.at(places)).any()]
        return min(sharing, key=count, default=self._by_name)

    def other_structure(self, places: Ints) -> str | None:
        earlier, is_known = self._earlier.at(places), places != ABSENT
        if found := outline.first_difference(self._problem, self._structural_differences(places)):
            return found
        shares_cuts = holders(self._problem, earlier).any() or (is_known.all() and self._earlier_outline.is_last.all())
        return None if shares_cuts else "they have no node with cuts in common"

    def other_data(self, places: Ints) -> str | None:
        return outline.first_difference(self._problem, self._data_differences(places))

    def _structural_differences(self, places: Ints) -> dict[str, Bools]:
        is_used = (self._problem.depths >= 0) & ~self._opens
        differences = self._earlier_outline.differences(self._outline, places)
        differences = {words: differs & is_used for words, differs in differences.items()}
        has_other_states = self._earlier_outline.states[places] != self._outline.states
        differences["node {} has other states"] |= (places != ABSENT) & has_other_states
        return differences

    def _data_differences(self, places: Ints) -> dict[str, Bools]:
        problem, earlier = self._problem, self._earlier.at(places)
        has_cuts = holders(problem, earlier)
        follows = following(problem, has_cuts)
        return {
            "node {} has other costs, bounds or coefficients": follows & (self._programs != earlier.programs),
            "node {} has other outcomes or probabilities": follows & (self._noises != earlier.noises),
            "other edges or weights leave node {}": has_cuts & self._has_other_edges(earlier),
        }

    def _candidates(self) -> Iterator[Ints]:
        yield self._by_name
        earlier = self._earlier
        like_the_last = (earlier.programs == self._programs[-1]) & (earlier.noises == self._noises[-1])
        yield from map(self._ending_at, np.flatnonzero(like_the_last)[::-1][:MOST_SHIFTS])

    def _ending_at(self, end: int) -> Ints:
        """Places in a row, of which the last node has this one."""
        count, earlier_count = len(self._programs), len(self._earlier.programs)
        places = np.arange(count) + end + 1 - count
        return places % earlier_count if self._problem.cycles and count <= earlier_count else np.maximum(places, ABSENT)

    def _without_new_openings(self, places: Ints) -> Ints:
        """A first node that goes on in another way is a new one, whatever it is called."""
        return np.where(self._opens & self._has_other_edges(self._earlier.at(places)), ABSENT, places)

    def _has_other_edges(self, earlier: Contents) -> Bools:
        return outline.edges_of(self._problem, earlier.identities) != earlier.edges
