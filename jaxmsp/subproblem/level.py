"""The nodes whose lanes share batches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.model.problem import Node
from jaxmsp.model.program import Ints
from jaxmsp.subproblem.family import Family


@dataclass(frozen=True, eq=False)
class Level:
    """A family's nodes of one depth. A lane names its node by its place among them: its *member*."""

    family: Family
    nodes: Sequence[Node]
    costs_to_go: Sequence[Cuts]

    @cached_property
    def distinct(self) -> list[Cuts]:
        """The costs-to-go without repeats, since last nodes share theirs."""
        return list(dict.fromkeys(self.costs_to_go))

    @cached_property
    def owners(self) -> Ints:
        """The place of each member's cost-to-go among the distinct ones."""
        places = {cost_to_go: place for place, cost_to_go in enumerate(self.distinct)}
        return np.array([places[cost_to_go] for cost_to_go in self.costs_to_go])

    def owners_of(self, members: Ints) -> list[int]:
        """Those of some members, without repeats."""
        return np.unique(self.owners[members]).tolist() if len(self.distinct) > 1 else [0]
