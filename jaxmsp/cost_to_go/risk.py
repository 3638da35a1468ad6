"""Risk measures.

A measure is any function `(costs, probabilities) -> weights` that returns the distribution under which the mean of
the costs is their risk. It must be coherent: the weights maximise that mean over a fixed set of distributions. Only
a `Measure` with a `penalty` may be merely convex. Then the risk is that mean less the penalty, which depends on the
weights alone, so the same weights and penalty give a value below the risk of any other costs. That is what a cut needs.
"""

from __future__ import annotations

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats
from jaxmsp_kernels.core.tolerances import INCOHERENCE, NOISE, WEIGHT_ROUNDING

RiskMeasure = Callable[[Floats, Floats], Floats]
Risk = RiskMeasure | Mapping[Any, RiskMeasure] | Callable[[Any], RiskMeasure]  # one for all nodes, or one for each
ROOT = "root"


class Measure(ABC):
    """The base of our measures. They mix by arithmetic, as in `0.5 * Expectation() + 0.5 * WorstCase()`."""

    @abstractmethod
    def __call__(self, costs: Floats, probabilities: Floats) -> Floats: ...

    @property
    def is_coherent(self) -> bool:
        return type(self).penalty is Measure.penalty

    def penalty(self, costs: Floats, probabilities: Floats) -> float:
        """By how much the risk lies below the mean under the measure's weights."""
        return 0.0

    def among(self, outcomes: Sequence[Floats]) -> RiskMeasure:
        """The measure for costs that belong to these outcomes of each successor, in this order."""
        return self

    def along_rays(self) -> RiskMeasure:
        """A coherent measure of a change in the costs, which the change in this one's value never exceeds."""
        return self if self.is_coherent else WorstCase()

    def simplified(self) -> RiskMeasure:
        """The plainest measure that is the same, since more methods know it."""
        return self

    def __mul__(self, share: float) -> Mixture:
        if not (isinstance(share, Real) and 0 <= share < math.inf):
            raise InputError(f"The share of {self!r} in a mixture must be a number of at least 0, not {share!r}.")
        return Mixture(tuple((float(share) * own, part) for own, part in _parts(self)))

    __rmul__ = __mul__

    def __add__(self, other: Measure | int) -> Mixture:
        if isinstance(other, Measure):
            return Mixture(_parts(self) + _parts(other))
        if not isinstance(other, int) or other != 0:  # `sum` starts from 0
            raise InputError(f"Only a measure such as 0.5 * CVaR(0.1) can be added to {self!r}, not {other!r:.80}.")
        return Mixture(_parts(self))

    __radd__ = __add__


@dataclass(frozen=True)
class Expectation(Measure):
    """The risk measure that is the mean, and the default of `solve(risk=...)`."""

    def __call__(self, costs: Floats, probabilities: Floats) -> Floats:
        return probabilities


@dataclass(frozen=True)
class WorstCase(Measure):
    """The risk measure that is the worst outcome of positive probability, for `solve(risk=...)`."""

    def __call__(self, costs: Floats, probabilities: Floats) -> Floats:
        return (np.arange(len(costs)) == costs.argmax()).astype(float)


@dataclass(frozen=True)
class CVaR(Measure):
    """A risk measure for `solve(risk=...)`: a mixture of the mean, and the mean of the worst outcomes.

    Args:
        tail: The share of the probability that counts as the worst, in (0, 1].
        weight: The weight of that share's mean, in [0, 1]. The overall mean has the rest.

    Raises:
        InputError: Either lies outside its range.
    """

    tail: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        if not (0 < self.tail <= 1 and 0 <= self.weight <= 1):
            raise InputError(f"CVaR needs a tail in (0, 1] and a weight in [0, 1], not {self.tail} and {self.weight}.")

    def __call__(self, costs: Floats, probabilities: Floats) -> Floats:
        """Leading axes make a batch."""
        order, in_tail = np.argsort(-costs, kind="stable"), np.empty_like(probabilities)
        reached = np.cumsum(np.take_along_axis(probabilities, order, -1), axis=-1)
        np.put_along_axis(in_tail, order, np.diff(np.minimum(reached, self.tail), prepend=0), -1)
        return (1 - self.weight) * probabilities + self.weight * in_tail / self.tail

    def simplified(self) -> RiskMeasure:
        return Expectation() if self.weight == 0 or self.tail == 1 else self


@dataclass(frozen=True)
class Mixture(Measure):
    """A weighted sum of measures. Their shares must sum to 1 by the time that it is used."""

    parts: tuple[tuple[float, RiskMeasure], ...]

    def __call__(self, costs: Floats, probabilities: Floats) -> Floats:
        return np.sum([share * risk_weights(part, costs, probabilities) for share, part in self.parts], axis=0)

    def __repr__(self) -> str:
        return " + ".join(f"{share:g} * {part!r}" for share, part in self.parts)

    @property
    def is_coherent(self) -> bool:
        return all(is_coherent(part) for _, part in self.parts)

    def penalty(self, costs: Floats, probabilities: Floats) -> float:
        return sum(share * risk_penalty(part, costs, probabilities) for share, part in self.parts)

    def among(self, outcomes: Sequence[Floats]) -> RiskMeasure:
        return Mixture(tuple((share, among(part, outcomes)) for share, part in self.parts))

    def along_rays(self) -> RiskMeasure:
        return Mixture(tuple((share, along_rays(part)) for share, part in self.parts))

    def simplified(self) -> RiskMeasure:
        total = math.fsum(share for share, _ in self.parts)
        if not abs(total - 1) <= WEIGHT_ROUNDING or min(share for share, _ in self.parts) < 0:
            raise InputError(f"The shares of the risk measure {self!r} must sum to 1, not {total:.10g}.")
        parts = [(share / total, _checked(part)) for share, part in self.parts if share > 0]
        averse = [(share, part) for share, part in parts if type(part) is not Expectation]
        if len(parts) == 1 or not averse:
            return parts[0][1]
        if len(averse) == 1 and type(tail := averse[0][1]) is CVaR:
            return CVaR(tail.tail, averse[0][0] * tail.weight)
        return Mixture(tuple(parts))


def is_ours(measure: RiskMeasure) -> bool:
    """Whether it is known by its settings alone, which a user's function or subclass is not."""
    if type(measure) is Mixture:
        return all(is_ours(part) for _, part in measure.parts)
    return isinstance(measure, Measure) and type(measure).__module__.startswith("jaxmsp.")


def is_coherent(measure: RiskMeasure) -> bool:
    return not isinstance(measure, Measure) or measure.is_coherent


def among(measure: RiskMeasure, outcomes: Sequence[Floats]) -> RiskMeasure:
    return measure.among(outcomes) if isinstance(measure, Measure) else measure


def along_rays(measure: RiskMeasure) -> RiskMeasure:
    return measure.along_rays() if isinstance(measure, Measure) else measure


def _parts(measure: Measure) -> tuple[tuple[float, RiskMeasure], ...]:
    return measure.parts if isinstance(measure, Mixture) else ((1.0, measure),)


def measures_by_node(problem: Problem, risk: Risk | None) -> list[RiskMeasure]:
    """The measure of the branching after each node, then that of the root's."""
    if callable(risk) and not isinstance(risk, type) and not _takes(risk, 2) and _takes(risk, 1):
        choose: Callable[..., Any] = risk
        branching = (node for number, node in enumerate(problem.nodes) if not problem.is_last(number))
        labels = (node.name if node.label is None else node.label for node in branching)
        risk = {label: choose(label) for label in labels}
    if not isinstance(risk, Mapping):
        return [_checked(risk or Expectation())] * (len(problem.nodes) + 1)
    measures: list[RiskMeasure] = [Expectation()] * (len(problem.nodes) + 1)
    for label, measure in risk.items():
        root = label == ROOT and ROOT not in problem.numbers
        measures[-1 if root else problem.number(label)] = _checked(measure)
    return measures


def risk_weights(measure: RiskMeasure, costs: Floats, weights: Floats) -> Floats:
    """`weights` as `measure` changes them. Their sum is a discount, and stays."""
    mass = weights.sum()
    probabilities = weights / mass
    changed = _distribution(measure, costs, probabilities)
    if not is_ours(measure) and type(measure) is not Mixture:  # a mixture has checked its parts
        _check_coherence(measure, costs, probabilities, changed)
    return mass * changed


def risk_penalty(measure: RiskMeasure, costs: Floats, weights: Floats) -> float:
    """What to take off the sum of the costs times their `risk_weights`."""
    mass = float(weights.sum())
    return mass * measure.penalty(costs, weights / mass) if isinstance(measure, Measure) else 0.0


def _distribution(measure: RiskMeasure, costs: Floats, probabilities: Floats) -> Floats:
    weights = np.array(measure(costs, probabilities), float)
    if weights.shape != probabilities.shape or not (
        weights.min() >= -NOISE and abs(weights.sum() - 1) <= WEIGHT_ROUNDING
    ):
        raise InputError(f"The risk measure {measure!r} must return one weight for each cost, at least 0, with sum 1.")
    return weights


def _check_coherence(measure: RiskMeasure, costs: Floats, probabilities: Floats, weights: Floats) -> None:
    """A cut holds at other states only if the weights for one set of costs never beat another's on its own costs."""
    spread, size = np.ptp(costs), np.abs(costs).max()
    if spread == 0:
        return
    mine = weights, risk_penalty(measure, costs, probabilities)
    for other in (2 * costs, (costs - costs.max()) / 1024, costs.max() + costs.min() - costs, np.roll(costs, 1)):
        theirs = _distribution(measure, other, probabilities), risk_penalty(measure, other, probabilities)
        for own, (best, penalty), (rival, rival_penalty) in ((costs, mine, theirs), (other, theirs, mine)):
            excess = (rival - best) @ (own - own.mean()) - (rival_penalty - penalty)
            if excess > INCOHERENCE * np.ptp(own) + NOISE * size:
                value = best @ own - penalty
                raise InputError(
                    f"The risk measure {measure!r} is not coherent, so its cuts would prove nothing: it values some "
                    f"costs at {value:.10g}, and its weights for other costs value them at {value + excess:.10g}. "
                    "The weights must give the highest mean among a fixed set of distributions, as those of CVaR do. "
                    "Those of a quantile do not. For the entropic measure, use Entropic."
                )


def _checked(measure: Any) -> RiskMeasure:
    if not callable(measure) or isinstance(measure, type):
        raise InputError(f"{measure!r} is no risk measure. Give one such as CVaR(tail=0.25) or WorstCase().")
    if not _takes(measure, 2):
        raise InputError(
            f"The risk measure {measure!r} must take costs and probabilities. For a measure that differs by node, "
            "give a dict from nodes to measures, or a function of the node that returns one."
        )
    return measure.simplified() if isinstance(measure, Measure) else measure


def _takes(function: Callable[..., object], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * arguments)
    except TypeError:
        return False
    except ValueError:  # compiled functions need not tell
        return True
    return True
