"""What a stoch file says, with its names resolved and ADD and MULTIPLY applied."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from jaxmsp.formats.smps.entries import Entry
from jaxmsp.formats.smps.lines import Line
from jaxmsp.model.program import Floats
from jaxmsp_kernels.core.tolerances import LEVEL_MARGIN


@dataclass(frozen=True)
class Uniform:
    low: float
    high: float

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def __call__(self, uniforms: Floats) -> Floats:
        return self.low + (self.high - self.low) * uniforms


@dataclass(frozen=True)
class Normal:
    mean: float
    deviation: float

    @property
    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def __call__(self, uniforms: Floats) -> Floats:
        return self.mean + self.deviation * ndtri(np.clip(uniforms, LEVEL_MARGIN, 1 - LEVEL_MARGIN))


@dataclass(eq=False)
class Realisation:
    """One case of a block. It lists only the entries that it sets itself."""

    line: Line
    probability: float
    values: dict[Entry, float] = field(default_factory=dict)


@dataclass(eq=False, kw_only=True)
class Scenario(Realisation):
    parent: int | None  # the number of an earlier scenario, or None for the core
    stage: int | None  # the first stage that it does not share with its parent, if the file says


@dataclass(eq=False)
class Independent:
    """A block, or one entry of an INDEP section. It has either realisations or a quantile function."""

    line: Line
    label: str
    stage: int  # when it is revealed
    entries: dict[Entry, None] = field(default_factory=dict)  # in order; a continuous value sets them all alike
    realisations: list[Realisation] = field(default_factory=list)
    quantile: Uniform | Normal | None = None


@dataclass(frozen=True)
class Randomness:
    blocks: list[Independent]
    scenarios: list[Scenario]

    @property
    def entries(self) -> Iterator[Entry]:
        for block in self.blocks:
            yield from block.entries
        for scenario in self.scenarios:
            yield from scenario.values
