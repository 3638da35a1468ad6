"""The distributions that a random value may have, and the blocks of noise that they become."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmsp.errors import InputError
from jaxmsp.model.expression import Shape, as_numbers
from jaxmsp.model.noise import Block, Continuous, Simulated, Table
from jaxmsp.model.program import Floats
from jaxmsp_kernels.core.tolerances import LEVEL_MARGIN, MOST_LOST_MASS, PROBABILITY_ROUNDING, SIXTH_DECIMAL

LARGEST_SUPPORT = 10_000  # of a discrete SciPy distribution that becomes a table; a larger one is sampled


@dataclass(frozen=True, eq=False)
class Discrete:
    """A distribution with finitely many outcomes, for `Stage.random`, which checks it.

    Args:
        values: The outcomes. Each is a number, or an array of values that occur together.
        probabilities: One for each outcome, with sum 1. By default the outcomes are equally likely.
    """

    values: ArrayLike
    probabilities: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Sampler:
    """A distribution that is known by its draws, for `Stage.random`, which checks it.

    Args:
        function: `function(rng, count)` draws from a NumPy generator, and returns an array with `count` rows.
    """

    function: Callable[[np.random.Generator, int], ArrayLike]


def as_blocks(distribution: Any, name: str) -> tuple[Shape, list[Block]]:
    """The shape of one outcome, and the independent blocks that set its elements."""
    if isinstance(distribution, Discrete):
        return _tabulated(distribution, name)
    if isinstance(distribution, Sampler):
        return _simulated(distribution.function, name)
    if hasattr(distribution, "ppf") or hasattr(distribution, "icdf"):
        return _univariate(distribution, name)
    if hasattr(distribution, "rvs"):
        return _simulated(lambda rng, count: _multivariate_draws(distribution, rng, count), name)
    raise InputError(
        f'The random value "{name}" needs a Discrete, a Sampler or a scipy.stats distribution, '
        f"not {distribution!r:.80}."
    )


def as_probabilities(values: ArrayLike, owner: str) -> Floats:
    """`values`, checked to be probabilities, with their rounding error removed."""
    probabilities = as_numbers(values)
    if not np.all(probabilities >= 0):
        raise InputError(f"The probabilities of {owner} include a negative number or NaN.")
    allowed = np.clip(SIXTH_DECIMAL * np.count_nonzero(probabilities), PROBABILITY_ROUNDING, MOST_LOST_MASS)
    if abs(probabilities.sum() - 1) > allowed:
        advice = " If they are rounded, divide them by their sum." if probabilities.any() else ""
        raise InputError(f"The probabilities of {owner} sum to {probabilities.sum():.10g}, not to 1.{advice}")
    return probabilities / probabilities.sum()


def _tabulated(distribution: Discrete, name: str) -> tuple[Shape, list[Block]]:
    values = _finite(distribution.values, name)
    if values.ndim == 0 or values.size == 0:
        raise InputError(f'The random value "{name}" needs a list of at least one outcome.')
    count, given = len(values), distribution.probabilities
    probabilities = np.full(count, 1 / count) if given is None else as_probabilities(given, f'"{name}"')
    if probabilities.shape != (count,):
        raise InputError(f'"{name}" has {count} outcomes, but its probabilities have shape {probabilities.shape}.')
    return values.shape[1:], [Table(np.arange(values[0].size), values.reshape(count, -1), probabilities)]


def _simulated(function: Callable[[np.random.Generator, int], ArrayLike], name: str) -> tuple[Shape, list[Block]]:
    if not callable(function):
        raise InputError(f'The sampler of "{name}" needs a function of (rng, count), not {function!r:.80}.')
    shape = _finite(function(np.random.default_rng(0), 2), name).shape[1:]

    def draw(rng: np.random.Generator, count: int) -> Floats:
        values = _finite(function(rng, count), name)
        if values.shape != (count, *shape):
            raise InputError(
                f'The sampler of "{name}" was asked for {count} outcomes and returned shape {values.shape}. '
                "It must return one row for each outcome."
            )
        return values

    size = draw(np.random.default_rng(0), 3)[0].size
    return shape, [Simulated(np.arange(size), draw)]


def _multivariate_draws(distribution: Any, rng: np.random.Generator, count: int) -> Floats:
    """SciPy drops the first axis of a single draw, so at least two are drawn."""
    return distribution.rvs(size=max(count, 2), random_state=rng)[:count]


def _univariate(distribution: Any, name: str) -> tuple[Shape, list[Block]]:
    """A SciPy distribution of either interface. Arrays of parameters stand for independent elements."""
    quantile = "ppf" if hasattr(distribution, "ppf") else "icdf"
    try:
        medians = np.asarray(getattr(distribution, quantile)(0.5))
    except TypeError:
        raise InputError(f'The distribution of "{name}" lacks its parameters, as in stats.gamma(2).') from None
    if not np.isfinite(medians).all():
        raise InputError(f'The distribution of "{name}" has invalid parameters: its median is NaN or infinite.')
    lows, highs = (np.broadcast_to(end, medians.shape).ravel() for end in distribution.support())

    def block(element: int) -> Block:
        columns, low, high = np.array([element]), lows[element], highs[element]
        if hasattr(listed := getattr(distribution, "dist", distribution), "xk"):
            return Table(columns, as_numbers(listed.xk + (low - listed.xk[0]))[:, None], listed.pk / listed.pk.sum())
        if hasattr(distribution, "pmf") and high - low < LARGEST_SUPPORT:
            values = low + np.arange(high - low + 1.0)
            masses = _of_element(distribution, "pmf", medians.shape, element)(values)
            if abs(masses.sum() - 1) <= PROBABILITY_ROUNDING:  # a continuous distribution may have a pmf, of zeros
                return Table(columns, values[:, None], masses / masses.sum())
        inverse = _of_element(distribution, quantile, medians.shape, element)
        return Continuous(columns, lambda uniforms: inverse(np.clip(uniforms, LEVEL_MARGIN, 1 - LEVEL_MARGIN)))

    return medians.shape, [block(element) for element in range(medians.size)]


def _of_element(distribution: Any, method: str, shape: Shape, element: int) -> Callable[[Floats], Floats]:
    """A method of `distribution`, for one element of its arrays of parameters."""
    if not shape:
        return getattr(distribution, method)
    if hasattr(distribution, "kwds"):
        args = [np.broadcast_to(value, shape).flat[element] for value in distribution.args]
        kwds = {key: np.broadcast_to(value, shape).flat[element] for key, value in distribution.kwds.items()}
        return lambda points: getattr(distribution.dist, method)(points, *args, **kwds)
    index = (slice(None), *np.unravel_index(element, shape))
    return lambda points: getattr(distribution, method)(points.reshape(-1, *[1] * len(shape)))[index]


def _finite(values: ArrayLike, name: str) -> Floats:
    try:
        numbers = as_numbers(values)
    except InputError as error:
        raise InputError(f'The outcomes of "{name}": {error}') from None
    if not np.isfinite(numbers).all():
        raise InputError(f'The outcomes of "{name}" include NaN or infinity.')
    return numbers
