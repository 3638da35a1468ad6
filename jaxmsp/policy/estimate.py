"""A mean with its confidence interval."""

from __future__ import annotations

from dataclasses import dataclass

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
    def from_moments(mean: float, variance: float, paths: int) -> Estimate:
        return Estimate(mean, float(stdtrit(paths - 1, 0.975) * (variance / paths) ** 0.5), paths)
