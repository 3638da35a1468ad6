"""Where a row or a column stands in time, and what it is called."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxmsp.formats.names import Names
from jaxmsp.model.program import Ints
from jaxmsp.model.timeline import TIMELESS

SUM = ".sum"  # ends the name of the row that adds a stage's part to the running total of a limit


class Series(NamedTuple):
    """A variable or a constraint at one choice of all its coordinates but time, such as one generator's output."""

    group: str  # linopy's name for the whole array
    labels: tuple[Hashable, ...]
    timed: bool  # if not, the series is one element


class Register:
    """Numbers the series of several models alike. An element's *key* is its series' number times `steps`, plus its
    step."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.numbers: dict[Series, int] = {}
        self.series: list[Series] = []
        self.names: list[str] = []
        self._taken = Names()

    def number(self, series: Series) -> int:
        if series not in self.numbers:
            labels = ",".join(map(str, series.labels))
            self.numbers[series] = len(self.names)
            self.series.append(series)
            self.names.append(self._taken.claim(f"{series.group}[{labels}]" if series.labels else series.group))
        return self.numbers[series]

    def key(self, series: Series, step: int) -> int:
        return self.number(series) * self.steps + (step if series.timed else 0)

    def name_of(self, series: Series) -> str | None:
        return self.names[self.numbers[series]] if series in self.numbers else None

    def series_of(self, key: int) -> Series:
        return self.series[key // self.steps]

    def steps_of(self, keys: Ints) -> Ints:
        is_timed = np.array([series.timed for series in self.series], bool)[keys // self.steps]
        return np.where(is_timed, keys % self.steps, TIMELESS)

    def title(self, key: int) -> str:
        """An element, for a message."""
        number, step = divmod(int(key), self.steps)
        return f'"{self.names[number]}"' + (f" at step {step}" if self.series[number].timed else "")

    def element_names(self, keys: Ints, per_stage: int) -> list[str]:
        """Each element's name within its stage, where a timed series is an array. Stages share the strings."""
        numbers, steps = np.divmod(keys, self.steps)
        distinct, places = np.unique(numbers * per_stage + steps % per_stage, return_inverse=True)
        timed = [series.timed for series in self.numbers]
        names = []
        for code in distinct.tolist():
            number, step = divmod(code, per_stage)
            names.append(f"{self.names[number]}[{step}]" if timed[number] else self.names[number])
        return [names[place] for place in places.tolist()]

    def shapes(self, per_stage: int) -> dict[str, tuple[int, ...]]:
        return {name: (per_stage,) for name, series in zip(self.names, self.numbers) if series.timed}
