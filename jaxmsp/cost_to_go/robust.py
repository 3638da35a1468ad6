"""Risk measures that distrust the probabilities, and take the worst distribution near them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from jaxmsp.cost_to_go.risk import Expectation, Measure, RiskMeasure, WorstCase
from jaxmsp.errors import InputError
from jaxmsp.model.program import Floats, Ints
from jaxmsp_kernels.core.tolerances import ROUNDING

MOST_OUTCOMES = 5000  # of a node under the Wasserstein measure, which weighs every move from one to another
MOST_PRICES = 200  # that are tried for the distance; a dozen is usual


@dataclass(frozen=True)
class Entropic(Measure):
    """The risk measure log(mean(exp(aversion * cost))) / aversion, for `solve(risk=...)`.

    It is the most, over all distributions, of the mean less a penalty: their relative entropy over `aversion`.

    Args:
        aversion: At least 0, in one over the unit of cost. From the mean at 0, it rises to the worst case.

    Raises:
        InputError: The aversion is negative or not finite.
    """

    aversion: float

    def __post_init__(self) -> None:
        _require_size(self, "aversion")

    def __call__(self, costs: Floats, probabilities: Floats) -> Floats:
        tilted = probabilities * np.exp(self.aversion * (costs - costs.max()))
        return tilted / tilted.sum()

    def penalty(self, costs: Floats, probabilities: Floats) -> float:
        exponents = self.aversion * (costs - costs.max())
        loss = probabilities @ np.expm1(exponents)  # keeps its digits however small the aversion is
        logarithm = np.log1p(loss) if loss > -0.5 else np.log(probabilities @ np.exp(exponents))
        return float(self(costs, probabilities) @ exponents - logarithm) / self.aversion

    def simplified(self) -> RiskMeasure:
        return self if self.aversion else Expectation()


@dataclass(frozen=True)
class ModifiedChiSquared(Measure):
    """The worst mean under probabilities near the given ones, for `solve(risk=...)`.

    This is the measure of Philpott, de Matos and Kapelevich (2018).

    Args:
        radius: The Euclidean distance by which the vector of probabilities may change. At 0 the measure is the mean.

    Raises:
        InputError: The radius is negative or not finite.
    """

    radius: float

    def __post_init__(self) -> None:
        _require_size(self, "radius")

    def __call__(self, costs: Floats, probabilities: Floats) -> Floats:
        """Move as far as allowed along the costs, drop the outcomes whose weights turn negative, and start again."""
        kept = np.ones(len(costs), bool)
        while True:
            weights = np.where(kept, probabilities + probabilities[~kept].sum() / kept.sum(), 0.0)
            if (spread := np.ptp(costs[kept])) == 0:
                return weights
            direction = (costs[kept] - costs.max()) / spread
            direction -= direction.mean()
            room = max(self.radius**2 - float(((weights - probabilities) ** 2).sum()), 0.0)
            weights[kept] += math.sqrt(room) * direction / np.linalg.norm(direction)
            if weights.min() >= 0:
                return weights
            kept &= weights >= 0

    def simplified(self) -> RiskMeasure:
        return self if self.radius else Expectation()


@dataclass(frozen=True)
class Wasserstein(Measure):
    """The worst mean when probability may move among a node's outcomes, for `solve(risk=...)`.

    The probabilities of the graph's edges stay as they are.

    Args:
        radius: The most that the moved probabilities times their distances may add up to.
        norm: The p, at least 1, of the p-norm that measures the distance between two outcomes' random values.

    Raises:
        InputError: The radius is negative or not finite, or the norm is below 1.
    """

    radius: float
    norm: float = 2.0

    def __post_init__(self) -> None:
        _require_size(self, "radius")
        if not (isinstance(self.norm, Real) and self.norm >= 1):
            raise InputError(f"Wasserstein needs a norm of at least 1, not {self.norm!r}.")

    def __call__(self, costs: Floats, probabilities: Floats) -> Floats:
        raise InputError("The Wasserstein measure needs the outcomes' values, so only solve can apply it.")

    def among(self, outcomes: Sequence[Floats]) -> RiskMeasure:
        if (most := max(map(len, outcomes))) > MOST_OUTCOMES:
            raise InputError(
                f"The Wasserstein measure takes up to {MOST_OUTCOMES:,} outcomes of a node, not {most:,}. "
                "Use --samples."
            )
        return _Transport(self.radius, self.norm, tuple(outcomes))

    def simplified(self) -> RiskMeasure:
        return self if self.radius else Expectation()

    def along_rays(self) -> RiskMeasure:
        return WorstCase()


class _Plan(NamedTuple):
    targets: Ints  # where each outcome's probability goes
    gain: float  # the mean cost there, less the highest
    length: float  # the mean distance moved


@dataclass(frozen=True, eq=False)
class _Transport(Measure):
    """The Wasserstein measure of one branching."""

    radius: float
    norm: float
    outcomes: tuple[Floats, ...]  # of each successor, in the order of the costs

    def __call__(self, costs: Floats, probabilities: Floats) -> Floats:
        """At a price for distance, each outcome moves where it gains the most. The right price leaves two such plans
        equally good, one too long and one too short, and the answer is their mixture that just uses the radius."""
        from scipy.spatial.distance import cdist  # slow to import, and few runs need it

        starts = np.cumsum([0, *map(len, self.outcomes)])
        distances = [cdist(points, points, "minkowski", p=self.norm) for points in self.outcomes]
        gains = costs - costs.max()

        def plan(price: float) -> _Plan:
            targets, lengths = [], []
            for start, table in zip(starts, distances):
                best = (gains[start : start + len(table)] - price * table).argmax(axis=1)
                targets.append(start + best)
                lengths.append(table[np.arange(len(table)), best])
            chosen = np.concatenate(targets)
            return _Plan(chosen, float(probabilities @ gains[chosen]), float(probabilities @ np.concatenate(lengths)))

        def moved(targets: Ints) -> Floats:
            return np.bincount(targets, probabilities, len(costs)).astype(float)

        short, long = _Plan(np.arange(len(costs)), float(probabilities @ gains), 0.0), plan(0.0)
        if long.length <= self.radius:
            return moved(long.targets)
        for _ in range(MOST_PRICES):
            price = (long.gain - short.gain) / (long.length - short.length)
            found = plan(price)
            if found.gain - short.gain - price * (found.length - short.length) <= ROUNDING * -gains.min():
                break
            if found.length > self.radius:
                long = found
            else:
                short = found
        share = (self.radius - short.length) / (long.length - short.length)
        return share * moved(long.targets) + (1 - share) * moved(short.targets)

    def along_rays(self) -> RiskMeasure:
        return WorstCase()


def _require_size(measure: Measure, setting: str) -> None:
    value = getattr(measure, setting)
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise InputError(f"{type(measure).__name__} needs a finite {setting} of at least 0, not {value!r}.")
