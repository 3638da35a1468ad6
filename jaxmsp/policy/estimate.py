"""A mean with its confidence interval."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from jaxmsp.model.program import Floats


@dataclass(frozen=True)
class Estimate:
    """`mean` ± `half_width` holds the true value with 95% confidence."""

    mean: float
    half_width: float
    paths: int

    @staticmethod
    def of(values: Floats) -> Estimate:
        """From at least two independent values."""
        return Estimate.from_moments(float(values.mean()), float(values.var(ddof=1)), len(values))

    @staticmethod
    def of_batches(batches: Iterable[Floats]) -> Estimate:
        """The same, holding one batch at a time. An infinite value makes the mean and the half width infinite."""
        paths, mean, squares, infinity = 0, 0.0, 0.0, 0.0
        for values in batches:
            paths += len(values)
            if np.isinf(values).any():
                infinity = float(values[np.isinf(values)][0])
                continue
            shift, share = float(values.mean()) - mean, len(values) / paths
            squares += len(values) * (float(values.var()) + shift**2 * (1 - share))
            mean += shift * share
        if infinity:
            return Estimate(infinity, math.inf, paths)
        return Estimate.from_moments(mean, squares / (paths - 1), paths)

    @staticmethod
    def from_moments(mean: float, variance: float, paths: int) -> Estimate:
        return Estimate(mean, float(stdtrit(paths - 1, 0.975) * (variance / paths) ** 0.5), paths)
