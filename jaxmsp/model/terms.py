"""The algebra under expressions: flat arrays of sums of products, stored as one list of terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmsp.model.program import Bools, Floats, Ints

ABSENT = -1  # in place of a factor that a term does not have
_PAIR = 2**31  # the product of two variables stands in a variable's place, as one number below ABSENT


def paired(first: Ints, second: Ints) -> Ints:
    return ABSENT - 1 - (np.minimum(first, second) * _PAIR + np.maximum(first, second))


def unpaired(pairs: Ints) -> tuple[Ints, Ints]:
    return np.divmod(ABSENT - 1 - pairs, _PAIR)


class Terms(NamedTuple):
    """Term k adds `coefficients[k]` times its factors to element `elements[k]`."""

    elements: Ints
    factors: Ints  # (terms, 3): a variable and two random values; a lone random value is in the last place
    coefficients: Floats

    @staticmethod
    def constants(values: Floats) -> Terms:
        elements = values.nonzero()[0]
        return Terms(elements, np.full((len(elements), 3), ABSENT), values[elements])

    @staticmethod
    def symbols(place: int, start: int, count: int) -> Terms:
        """Element k is the symbol `start + k`, in the given place among the factors."""
        elements, factors = np.arange(count), np.full((count, 3), ABSENT)
        factors[:, place] = start + elements
        return Terms(elements, factors, np.ones(count))

    @staticmethod
    def total(parts: Sequence[Terms]) -> Terms:
        return Terms(*map(np.concatenate, zip(*(parts or [Terms.constants(np.zeros(0))]))))

    @property
    def variables(self) -> Ints:
        return self.factors[:, 0]

    @property
    def are_quadratic(self) -> Bools:
        return self.variables < ABSENT

    @property
    def randoms(self) -> Ints:
        return self.factors[:, 1:]

    def where(self, chosen: Bools | Ints) -> Terms:
        return Terms(self.elements[chosen], self.factors[chosen], self.coefficients[chosen])

    def moved(self, elements: Ints) -> Terms:
        return Terms(elements, self.factors, self.coefficients)

    def scaled(self, by: Floats | float) -> Terms:
        return Terms(self.elements, self.factors, self.coefficients * by)

    def take(self, sources: Ints) -> Terms:
        """The terms of the array whose element k is this one's element `sources[k]`."""
        order = self.elements.argsort(kind="stable")
        ordered = self.elements[order]
        starts = ordered.searchsorted(sources)
        counts = ordered.searchsorted(sources, side="right") - starts
        elements = np.arange(len(sources)).repeat(counts)
        picks = order[np.arange(len(elements)) + (starts + counts - counts.cumsum())[elements]]
        return Terms(elements, self.factors[picks], self.coefficients[picks])

    def merged(self) -> Terms:
        """Like terms added up and zeros dropped, in order of element and then of variable."""
        if len(self.elements) < 2:
            return self.where(self.coefficients != 0)
        keys = np.column_stack([self.elements, self.factors])
        order = np.lexsort(keys.T[::-1])
        keys = keys[order]
        starts = np.concatenate([[True], (keys[1:] != keys[:-1]).any(axis=1)]).nonzero()[0]
        with np.errstate(invalid="ignore"):  # infinity minus infinity is reported by name, as NaN
            sums = np.add.reduceat(self.coefficients[order], starts)
        keys = keys[starts[sums != 0]]
        return Terms(keys[:, 0], keys[:, 1:], sums[sums != 0])
