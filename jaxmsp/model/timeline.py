"""Where the stages of a model that was cut along time stand on its one axis of steps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from jaxmsp.model.program import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

TIMELESS = -1  # the step, or the stage, of what has no time


@dataclass(frozen=True, eq=False)
class Timeline:
    """An *array* is a variable or a constraint with an element for each step of a stage."""

    steps: pd.Index  # the label of each step, such as its date
    per_stage: int
    stages: Ints  # the stage of each node, from 0; TIMELESS for the node that decides the capacities
    arrays: frozenset[str]
    # A constraint that uses a later step belongs to that step's stage. By array and own step: that stage, and its name.
    postponed: Mapping[str, Mapping[int, tuple[int, str]]] = field(default_factory=dict)
    # By the name of a store: the state that holds its level at the end of each stage.
    stores: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def stage_count(self) -> int:
        return -(-len(self.steps) // self.per_stage)

    def rounds(self, nodes: Ints) -> Ints:
        """Where a path of these nodes has each stage of each round, as (rounds, stages); -1 where it has none.

        A negative node marks that the path has ended. Only a model that repeats has more than one round.
        """
        stages = np.where(nodes < 0, TIMELESS, self.stages[nodes])
        places = np.flatnonzero(stages != TIMELESS)
        numbers = np.cumsum(np.diff(stages[places], prepend=TIMELESS) <= 0)
        rounds = np.full((numbers.max(initial=0) + 1, self.stage_count), -1)
        rounds[numbers, stages[places]] = places
        return rounds

    def is_in(self, recorded: Mapping[str, Floats], name: str) -> bool:
        """Whether any step of the array was recorded."""
        return name in recorded or any(element in recorded for _, element in self.postponed.get(name, {}).values())

    def along(self, recorded: Mapping[str, Floats], name: str, paths: Ints, places: Ints) -> Floats:
        """A simulated array as (rounds, steps), with NaN for what was not recorded.

        Each round has its path in `paths`, and a row of `places` as `rounds` gives them.
        """

        def picked(element: str, at: Ints) -> Floats:
            values = recorded[element][paths[:, None], at]
            values[at < 0] = np.nan
            return values.reshape(len(paths), -1)

        values = np.full((len(paths), self.stage_count * self.per_stage), np.nan)
        if name in recorded:
            values = picked(name, places)
        postponed = self.postponed.get(name, {})
        for step, (stage, element) in postponed.items():
            if element == f"{name}[{step % self.per_stage}]":  # it holds the place of a step that has no such row
                values[:, stage * self.per_stage + step % self.per_stage] = np.nan
        for step, (stage, element) in postponed.items():
            values[:, step] = picked(element, places[:, [stage]])[:, 0] if element in recorded else np.nan
        return values[:, : len(self.steps)]
