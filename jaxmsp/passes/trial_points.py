"""What a pass hands from step to step: the states that it has reached, and the lanes that were solved after them."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from jaxmsp.model.program import Bools, Floats, Ints


class TrialPoints(NamedTuple):
    """Outgoing states of nodes that share a stage solver."""

    nodes: Ints
    states: Floats

    def distinct(self) -> tuple[TrialPoints, Ints]:
        """These points without repeats, and the place of each entry among those."""
        firsts, places = np.unique(np.array(self._first_alike(), int), return_inverse=True)
        return self if len(firsts) == len(places) else self.only(firsts), places

    def first_entries(self) -> Ints:
        """Those that `distinct` keeps."""
        return np.array(list(dict.fromkeys(self._first_alike())), int)

    def _first_alike(self) -> list[int]:
        """For each entry, the first one with the same node and state."""
        firsts: dict[tuple[int, bytes], int] = {}
        keys = zip(self.nodes.tolist(), map(np.ndarray.tobytes, self.states))
        return [firsts.setdefault(key, entry) for entry, key in enumerate(keys)]

    def by_node(self) -> dict[int, Ints]:
        """The entries of each node."""
        entries = defaultdict(list)
        for entry, node in enumerate(self.nodes.tolist()):
            entries[node].append(entry)
        return {node: np.array(own) for node, own in entries.items()}

    def only(self, entries: Any) -> TrialPoints:
        return TrialPoints(self.nodes[entries], self.states[entries])


class Lanes(NamedTuple):
    """Solved lanes that may lie on several stage solvers."""

    feasible: Bools
    bound: Floats
    slope: Floats
    cost: Floats
    cost_to_go: Floats
    onward: list[tuple[Ints, TrialPoints]]  # the lanes that something follows, with where they lead, by stage solver
