"""The part of the scenario tree that a run has seen. It grows with the paths, whatever the size of the tree."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from jaxmsp.cost_to_go.minorants import Minorants
from jaxmsp.methods.sequential.incumbent import Decision

Branch = tuple[int, int]  # a node of the graph, and the number of one of its observations


@dataclass(eq=False)
class History:
    """One vertex of the tree: a node of the graph, reached by one sequence of outcomes. Leaves are only counted."""

    node: int
    value: Minorants  # in the incoming state
    cost_to_go: Minorants  # in the outgoing state
    incumbent: Decision | None = None
    counts: Counter[Branch] = field(default_factory=Counter)  # of what followed
    children: dict[Branch, History] = field(default_factory=dict)

    @property
    def visits(self) -> int:
        return self.counts.total()

    def descendants(self) -> list[History]:
        """This history and all that follow it, each after its parent."""
        found = [self]
        for history in found:
            found.extend(history.children.values())
        return found


def by_node(roots: Iterable[History]) -> dict[int, list[History]]:
    """The histories of each node in all these trees, with the most visited first."""
    histories = [history for root in roots for history in root.descendants()[1:]]
    groups = defaultdict(list)
    for history in sorted(histories, key=lambda history: -history.visits):
        groups[history.node].append(history)
    return dict(groups)
