"""The distribution of a node's outcome: a product of independent blocks."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmsp.model.program import Floats, Ints


@dataclass(frozen=True, eq=False)
class Table:
    """Finitely many joint values. The probabilities sum to 1, unless the user asked to keep others."""

    columns: Ints  # the entries of the outcome that this block sets
    values: Floats  # (rows, columns)
    probabilities: Floats  # (rows,)

    @cached_property
    def support(self) -> tuple[Floats, Floats]:
        """The values and probabilities of the rows that can occur."""
        possible = self.probabilities > 0
        return self.values[possible], self.probabilities[possible]

    def quantile(self, uniforms: Floats) -> Floats:
        """The row at each uniform draw in [0, 1), as (uniforms, columns)."""
        values, probabilities = self.support
        edges = np.cumsum(probabilities)
        return values[np.searchsorted(edges[:-1], uniforms * edges[-1], side="right")]


@dataclass(frozen=True, eq=False)
class Continuous:
    """One random value, known by its quantile function."""

    columns: Ints  # of length 1
    quantile: Callable[[Floats], Floats]  # uniforms in (0, 1) to values of the same shape


@dataclass(frozen=True, eq=False)
class Simulated:
    """Joint values that can only be drawn."""

    columns: Ints
    draw: Callable[[np.random.Generator, int], Floats]  # (count, columns)


Block = Table | Continuous | Simulated


@dataclass(frozen=True, eq=False)
class Noise:
    """Independent blocks that together set every entry of an outcome. With no blocks there is one empty outcome."""

    blocks: tuple[Block, ...] = ()

    @staticmethod
    def of(values: Floats, probabilities: Floats) -> Noise:
        """One table of whole outcomes."""
        return Noise((Table(np.arange(values.shape[1]), values, probabilities),))

    @property
    def size(self) -> int:
        return sum(len(block.columns) for block in self.blocks)

    @cached_property
    def count(self) -> int | float:
        """How many outcomes can occur: a possibly huge integer, or infinity."""
        tables = [block for block in self.blocks if isinstance(block, Table)]
        return math.prod(len(table.support[1]) for table in tables) if len(tables) == len(self.blocks) else math.inf

    def outcomes(self, start: int = 0, stop: int | None = None) -> tuple[Floats, Floats]:
        """A range of the outcomes that can occur, as values (count, size) and probabilities (count,)."""
        numbers = np.arange(start, self.count if stop is None else min(stop, self.count), dtype=np.int64)
        values, probabilities = np.empty((self.size, len(numbers))), np.ones(len(numbers))
        for block in reversed(self.blocks):
            assert isinstance(block, Table), "only finite noise can be enumerated"
            rows, masses = block.support
            numbers, picks = np.divmod(numbers, len(masses))
            values[block.columns] = rows.T.take(picks, axis=1)
            probabilities *= masses.take(picks)
        return values.T, probabilities

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent outcomes, as (count, size)."""
        return self.at_uniforms(rng.random((count, len(self.blocks))), rng)

    def at_uniforms(self, uniforms: Floats, rng: np.random.Generator) -> Floats:
        """The outcomes at points (count, blocks) of the unit cube. A simulated block draws from `rng` instead."""
        count = len(uniforms)
        values = np.empty((count, self.size))
        for block, uniform in zip(self.blocks, uniforms.T):
            part = block.draw(rng, count) if isinstance(block, Simulated) else block.quantile(uniform)
            values[:, block.columns] = np.reshape(part, (count, len(block.columns)))
        return values
