"""Probabilities that nearly sum to 1."""

from __future__ import annotations

import math
import warnings
from pathlib import Path

from jaxmsp.errors import JaxmspWarning
from jaxmsp.formats.sof.document import Flaw
from jaxmsp_kernels.core.tolerances import NOISE, SOF_ROUNDING

NEARLY = 0.02 + NOISE  # further from 1 than this, a sum is a mistake; the excess admits 0.98 itself


class Normaliser:
    """Scales the probabilities of one file, and remembers where that mattered so that it warns only once."""

    def __init__(self, keep: bool) -> None:
        self._keep = keep
        self._changed: list[tuple[str, float]] = []

    def outcomes(self, probabilities: list[float], owner: str, what: str = "realizations") -> list[float]:
        """Probabilities that must sum to 1."""
        total = _total(probabilities)
        if abs(total - 1) > NEARLY:
            raise Flaw(f"the probabilities of the {what} sum to {total:.10g}, which is not within 2% of 1.")
        return self._scaled(probabilities, total, f"the {what} of {owner}")

    def edges(self, weights: list[float], owner: str) -> list[float]:
        """Weights that must sum to at most 1: a shortfall is a discount."""
        total = _total(weights)
        if total - 1 > NEARLY:
            raise Flaw(f"the probabilities of the successors sum to {total:.10g}, which is more than 1.")
        return weights if total <= 1 else self._scaled(weights, total, f"the successors of {owner}")

    def warn(self, path: Path) -> None:
        if self._changed:
            (place, total), others = self._changed[0], len(self._changed) - 1
            warnings.warn(
                f"{path}: the probabilities of {place} sum to {total:.10g}, and were scaled to sum to 1"
                + (f", as were those in {others} more places" if others else "")
                + ". --keep-probabilities leaves them as they are.",
                JaxmspWarning,
                stacklevel=4,
            )

    def _scaled(self, probabilities: list[float], total: float, place: str) -> list[float]:
        if self._keep:
            return probabilities
        if abs(total - 1) > SOF_ROUNDING:
            self._changed.append((place, total))
        return [probability / total for probability in probabilities]


def _total(probabilities: list[float]) -> float:
    if min(probabilities, default=0) < 0:
        raise Flaw(f"the probability {min(probabilities):g} is negative.")
    return math.fsum(probabilities)
