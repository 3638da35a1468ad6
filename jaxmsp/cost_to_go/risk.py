"""Risk measures.

A measure is any function `(costs, probabilities) -> weights` that returns the distribution under which the mean of
the costs is their risk. It must be coherent: the weights maximise that mean over a fixed set of distributions.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats

RiskMeasure = Callable[[Floats, Floats], Floats]
Risk = RiskMeasure | Mapping[Any, RiskMeasure] | Callable[[Any], RiskMeasure]  # one for all nodes, or one for each
ROOT = "root"
INCOHERENCE = 1e-6  # of the spread of the costs; a measure that solves an LP for its weights errs by less


@dataclass(frozen=True)
class Expectation:
    """The risk measure that is the mean, and the default of `solve(risk=...)`."""

    def __call__(self, costs: Floats, probabilities: Floats) -> Floats:
        return probabilities


@dataclass(frozen=True)
class WorstCase:
    """The risk measure that is the worst outcome of positive probability, for `solve(risk=...)`."""

    def __call__(self, costs: Floats, probabilities: Floats) -> Floats:
        return (np.arange(len(costs)) == costs.argmax()).astype(float)


@dataclass(frozen=True)
class CVaR:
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
        order = np.argsort(-costs, kind="stable")
        in_tail = np.empty_like(probabilities)
        in_tail[order] = np.diff(np.minimum(np.cumsum(probabilities[order]), self.tail), prepend=0)
        return (1 - self.weight) * probabilities + self.weight * in_tail / self.tail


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
    if type(measure) not in (Expectation, WorstCase, CVaR):
        _check_coherence(measure, costs, probabilities, changed)
    return mass * changed


def _distribution(measure: RiskMeasure, costs: Floats, probabilities: Floats) -> Floats:
    weights = np.array(measure(costs, probabilities), float)
    if weights.shape != probabilities.shape or not (weights.min() >= -1e-12 and abs(weights.sum() - 1) <= 1e-9):
        raise InputError(f"The risk measure {measure!r} must return one weight for each cost, at least 0, with sum 1.")
    return weights


def _check_coherence(measure: RiskMeasure, costs: Floats, probabilities: Floats, weights: Floats) -> None:
    """A cut holds at other states only if the weights for one set of costs never beat another's on its own costs."""
    spread, size = np.ptp(costs), np.abs(costs).max()
    if spread == 0:
        return
    for other in (2 * costs, (costs - costs.max()) / 1024, costs.max() + costs.min() - costs, np.roll(costs, 1)):
        theirs = _distribution(measure, other, probabilities)
        for own, best, rival in ((costs, weights, theirs), (other, theirs, weights)):
            if (rival - best) @ (own - own.mean()) > INCOHERENCE * np.ptp(own) + 1e-12 * size:
                raise InputError(
                    f"The risk measure {measure!r} is not coherent, so its cuts would prove nothing: it values some "
                    f"costs at {best @ own:.10g}, and its weights for other costs value them at {rival @ own:.10g}. "
                    "The weights must give the highest mean among a fixed set of distributions, as those of CVaR do. "
                    "Those of the entropic measure and of a quantile do not."
                )


def _checked(measure: Any) -> RiskMeasure:
    if not callable(measure) or isinstance(measure, type):
        raise InputError(f"{measure!r} is no risk measure. Give one such as CVaR(tail=0.25) or WorstCase().")
    if not _takes(measure, 2):
        raise InputError(
            f"The risk measure {measure!r} must take costs and probabilities. For a measure that differs by node, "
            "give a dict from nodes to measures, or a function of the node that returns one."
        )
    return Expectation() if isinstance(measure, CVaR) and (measure.weight == 0 or measure.tail == 1) else measure


def _takes(function: Callable[..., object], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * arguments)
    except TypeError:
        return False
    except ValueError:  # compiled functions need not tell
        return True
    return True
