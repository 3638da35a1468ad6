"""Integer states written in binary digits (Zou, Ahmed and Sun, 2019).

Every point of a binary cube is a corner, so there an affine function can touch any cost-to-go from below.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmsp.model.domains import Domain
from jaxmsp.model.program import Bools, Floats, Ints

MOST_DIGITS = 20  # with more, the tolerance on the highest digit would come near a whole step of the state


@dataclass(frozen=True, eq=False)
class Expansion:
    """A state is its origin plus a weighted sum of *coordinates*: its digits, or if it has none, the state itself."""

    origins: Floats  # (states,)
    digits: Ints  # (states,)

    @staticmethod
    def of(domain: Domain) -> Expansion:
        """A state with two values needs no digits, and one that is continuous or too wide gets none."""
        widths = domain.upper - domain.lower
        expanded = domain.whole & (widths > 1) & (widths < 2**MOST_DIGITS)
        digits = [int(width).bit_length() for width in np.where(expanded, widths, 0)]
        return Expansion(np.where(expanded, domain.lower, 0.0), np.array(digits, np.int64))

    @cached_property
    def owners(self) -> Ints:
        """The state of each coordinate."""
        return np.repeat(np.arange(len(self.digits)), np.maximum(self.digits, 1))

    @cached_property
    def is_digit(self) -> Bools:
        return self.digits[self.owners] > 0

    @cached_property
    def weights(self) -> Floats:
        return np.exp2(np.arange(len(self.owners)) - np.searchsorted(self.owners, self.owners))

    def coordinates(self, states: Floats) -> Floats:
        offsets = (states - self.origins)[:, self.owners]
        return np.where(self.is_digit, np.round(offsets) // self.weights % 2, offsets)

    def state(self, coordinates: Floats) -> Floats:
        return self.origins + np.bincount(self.owners, self.weights * coordinates, len(self.digits))

    def slopes(self, slopes: Floats) -> Floats:
        """In the coordinates, of affine functions with these slopes in the states."""
        return slopes[..., self.owners] * self.weights

    def covers(self, state: Floats) -> bool:
        offsets = state - self.origins
        return bool(((self.digits == 0) | ((offsets >= 0) & (offsets < 2.0**self.digits))).all())
