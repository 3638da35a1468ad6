"""The nodes whose lanes share batches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.model.problem import Node
from jaxmsp.subproblem.family import Family


@dataclass(frozen=True, eq=False)
class Level:
    """A family's nodes of one depth. A lane names its node by its place among them: its *member*."""

    family: Family
    nodes: Sequence[Node]
    costs_to_go: Sequence[Cuts]
