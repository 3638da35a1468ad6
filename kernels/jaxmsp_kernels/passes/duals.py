"""Stored duals, which bound the lanes that are not solved (Philpott and Guan's cut calculation).

A dual's bound on a lane is its *prices* times the lane's *terms*: the sides that differ from lane to lane, the cost
that no decision changes, and 1. That needs the lane to be of the dual's own *kind*: to have the same node, costs,
bounds and matrix. A dual stays feasible as its node gains cuts. All of this runs on NumPy and on JAX.
"""

from typing import Any, NamedTuple

from jaxmsp_kernels.core.certificates import LAST_PLACES
from jaxmsp_kernels.passes.subsets import Subset

UNSHARED = -1  # the kind of a lane that takes no other's dual


class Duals(NamedTuple):
    """A level's latest distinct duals, the newest first."""

    prices: Any  # (entries, terms)
    kinds: Any  # (entries,): UNSHARED in an empty entry, which only a compiled program has


class Pricing(NamedTuple):
    """Which sides of a family's rows are terms."""

    below: Any  # the rows whose lower side is one. An equation stands only here
    above: Any
    least: Any  # (below,): the least price, which is -inf for an equation and otherwise 0
    places: Any  # (2, rows): of the prices of each row's sides, or -1
    mixer: Any  # (terms,): generic numbers, which give each dual a mark

    def sides(self, lower: Any, upper: Any) -> Any:
        """Those that are terms, from anything that is given for the two sides of each row."""
        return lower.__array_namespace__().concatenate([lower[..., self.below], upper[..., self.above]], axis=-1)

    def terms(self, sides: Any, side_cost: Any) -> Any:
        """For lanes with these `sides`, less the incoming state's part."""
        xp = sides.__array_namespace__()
        ones = xp.ones(len(sides))
        return xp.column_stack([xp.where(xp.isinf(sides), 0.0, sides), side_cost * ones, ones])

    def prices(self, duals: Any, bounds: Any, terms: Any) -> Any:
        """Of the rows' `duals`, which prove `bounds` on lanes with these terms."""
        xp = duals.__array_namespace__()
        below, above = xp.maximum(duals[:, self.below], self.least[None, :]), xp.minimum(duals[:, self.above], 0.0)
        prices = xp.column_stack([below, above, xp.ones(len(duals))])
        products = prices * terms[:, :-1]
        return xp.column_stack([prices, bounds - products.sum(axis=1) - LAST_PLACES * abs(products).sum(axis=1)])

    def duals(self, prices: Any) -> Any:
        """The rows' duals that these prices stand for."""
        xp = prices.__array_namespace__()
        padded = xp.column_stack([prices[:, :-1], xp.zeros(len(prices))])
        return padded[:, self.places[0]] + padded[:, self.places[1]]


def with_duals(stored: Duals, new: Duals, mixer: Any) -> Duals:
    """The `new` duals before the stored ones. Of those that differ only by rounding, the newest stays."""
    xp = mixer.__array_namespace__()
    prices, kinds = (xp.concatenate(parts) for parts in zip(new, stored))
    marks = ((prices @ mixer).view(xp.int64) >> 12) ^ kinds
    order = marks.argsort(stable=True)
    is_first = xp.concatenate([xp.ones(1, bool), marks[order][1:] != marks[order][:-1]])[order.argsort()]
    kept = Subset.of(is_first & (kinds != UNSHARED))
    return Duals(kept.take(prices), kept.take(kinds, UNSHARED))


def best_duals(stored: Duals, terms: Any, kinds: Any) -> tuple[Any, Any]:
    """Each lane's bound by the best stored dual of its kind, and that dual's prices. The bound is -inf if none is."""
    xp = terms.__array_namespace__()
    if len(stored.kinds) == 0:
        return xp.full(len(terms), -xp.inf), xp.zeros(terms.shape)
    bounds = xp.where(kinds[:, None] == stored.kinds[None, :], terms @ stored.prices.T, -xp.inf)
    best = bounds.argmax(axis=1)
    return bounds[xp.arange(len(best)), best], stored.prices[best]
