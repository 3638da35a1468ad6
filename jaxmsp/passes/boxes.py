"""The boxes that hold a node's outgoing state while its LP is unbounded under its present cuts."""

from __future__ import annotations

from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats
from jaxmsp.stages.solver import FIRST_RADIUS


class Boxes:
    """The size of each node's box, and the nodes that have needed theirs and await cuts."""

    def __init__(self, problem: Problem) -> None:
        self._nodes = problem.nodes
        self.radii: dict[str, float] = {}  # as a `Batch` takes them
        self._waiting: dict[int, tuple[Floats, Floats]] = {}

    def radius(self, node: int) -> float:
        return self.radii.get(self._nodes[node].name, FIRST_RADIUS)

    def widen(self, node: int) -> None:
        self.radii[self._nodes[node].name] = 10 * self.radius(node)

    def record(self, node: int, incoming: Floats, outgoing: Floats) -> None:
        self._waiting[node] = incoming, outgoing

    def waiting(self) -> list[int]:
        return list(self._waiting)

    def take(self, node: int) -> tuple[Floats, Floats] | None:
        """The incoming and outgoing state of the node's last boxed lane since the previous call, if it had one."""
        return self._waiting.pop(node, None)
