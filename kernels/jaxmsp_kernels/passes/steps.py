"""The forward and the backward step of SDDP, as functions from values to values.

They run on NumPy, where a Python loop drives them, and on JAX, where a compiled scan does. What differs between the
two, namely who solves a lane, stands behind `Stage`. All values are in the model's units, for a minimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxmsp_kernels.passes.duals import UNSHARED, Duals, Pricing, with_duals
from jaxmsp_kernels.passes.subsets import Subset, rows_of

NO_CASE = -1  # of a lane that only pads a compiled program's arrays


class Branches(NamedTuple):
    """The branches that leave some nodes, those of each node together. In a compiled program each has as many."""

    parents: Any  # the index of each branch's node among those asked for
    cases: Any
    weights: Any
    starts: Any  # (nodes + 1,)

    def totals(self, values: Any) -> Any:
        """The sum over each node's branches."""
        if isinstance(values, np.ndarray):
            return np.add.reduceat(values, self.starts[:-1])
        return values.reshape(len(self.starts) - 1, -1, *values.shape[1:]).sum(axis=1)


class Budget(NamedTuple):
    """How much work a bound is worth. With less it is weaker, and never wrong."""

    chosen: Any = None  # the branches that are solved, while stored duals bound the rest. None stands for all
    pivots: Any = np.inf  # after which a bound will do. Such a lane's point means nothing
    gap: float = 0.0  # at which a backend that does not pivot may stop, if its own is narrower


IN_FULL = Budget()


class Minorants(NamedTuple):
    """For each lane, an affine function of the incoming state that lies below its value."""

    feasible: Any
    bound: Any  # -inf if there is none; where the lane is infeasible, at most its violation
    slope: Any


class NewCuts(NamedTuple):
    """One for each trial point."""

    heights: Any  # -inf where a lane has failed: it was infeasible, unbounded or not solved
    slopes: Any
    weights: Any  # (branches,): by which the minorants were mixed


class Warm(NamedTuple):
    """What earlier steps have left at a level."""

    bases: Any  # the backend's memory. A host's backends keep their own
    duals: Duals | None


class Backward(NamedTuple):
    cuts: NewCuts
    minorants: Minorants
    warm: Warm
    unsolved: Any  # the number of lanes that a stored dual has bounded


class DualSharing(Protocol):
    """How the lanes of a level are bounded by each other's duals."""

    @property
    def pricing(self) -> Pricing: ...

    @property
    def room(self) -> int:
        """For stored duals."""

    def kinds(self, cases: Any) -> Any: ...

    def terms(self, cases: Any, states: Any) -> Any: ...

    def best(self, stored: Duals, cases: Any, points: Any, parents: Any) -> tuple[Any, Any]:
        """The bound and slope that the best stored dual gives each case at its parent's point. Without a dual of its
        kind the bound is -inf."""


# From branches and their costs to the weights that each trial point's risk measure gives them, and its penalty.
Weigh = Callable[[Branches, Any], tuple[Any, Any]]


class Stage(Protocol):
    """The nodes that follow a step's trial points, with their cuts."""

    @property
    def sharing(self) -> DualSharing | None:
        """It is needed if the budget chooses among the branches."""

    @property
    def bound(self) -> Callable[[Any, Any, Budget, Any], tuple[Minorants, Any, Any]]:
        """From cases, their states, a budget and the bases to the lanes' minorants, the duals of their rows if the
        budget chooses among branches, and the new bases."""

    @property
    def weigh(self) -> Weigh: ...


def forward_step(decide: Callable[[Any, Any], Any], cases: Any, states: Any, discounts: Any) -> tuple[Any, Any]:
    """Take each path through its next case. Returns the decisions, and their discounted costs."""
    decisions, xp = decide(cases, states), states.__array_namespace__()
    return decisions, xp.where(decisions.feasible, discounts * decisions.cost, xp.inf)


def backward_step(stage: Stage, points: Any, branches: Branches, budget: Budget, warm: Warm) -> Backward:
    """A cut at each trial point (Philpott and Guan, section 2)."""
    if budget.chosen is None:
        minorants, _, bases = stage.bound(branches.cases, rows_of(points, branches.parents), budget, warm.bases)
        warm, unsolved = warm._replace(bases=bases), 0
    else:
        minorants, warm, unsolved = _from_a_sample(stage, points, branches, budget, warm)
    return Backward(mixed(stage.weigh, branches, minorants), minorants, warm, unsolved)


def mixed(weigh: Weigh, branches: Branches, minorants: Minorants) -> NewCuts:
    """The cuts that the risk measures make of the branches' minorants."""
    xp = minorants.bound.__array_namespace__()
    is_known = minorants.feasible & (minorants.bound > -xp.inf)
    weights, penalties = weigh(branches, xp.where(is_known, minorants.bound, -xp.inf))
    heights = branches.totals(weights * xp.where(is_known, minorants.bound, 0.0)) - penalties
    has_failed = branches.totals(xp.where(is_known, 0, 1)) > 0
    return NewCuts(xp.where(has_failed, -xp.inf, heights), branches.totals(weights[:, None] * minorants.slope), weights)


def _from_a_sample(
    stage: Stage, points: Any, branches: Branches, budget: Budget, warm: Warm
) -> tuple[Minorants, Warm, Any]:
    """The cut calculation algorithm. A lane is solved too if no dual of its kind will be at hand."""
    sharing, cases = stage.sharing, branches.cases
    assert warm.duals is not None and sharing is not None
    xp, pricing, is_real, kinds = points.__array_namespace__(), sharing.pricing, cases != NO_CASE, sharing.kinds(cases)
    parents = xp.asarray(branches.parents)
    at_hand = xp.concatenate([warm.duals.kinds, xp.where(budget.chosen, kinds, UNSHARED)])
    is_solved = is_real & (budget.chosen | (kinds == UNSHARED) | ~_is_among(kinds, at_hand))
    sample, rest = Subset.of(is_solved), Subset.of(is_real & (~is_solved | (budget.pivots < xp.inf)))

    # Step 1: solve the sample, and store its duals.
    states = rows_of(points, sample.take(parents))
    solved, duals, bases = stage.bound(sample.take(cases, NO_CASE), states, budget, warm.bases)
    proves = solved.feasible & (solved.bound > -xp.inf)
    duals, bounds = xp.where(proves[:, None], duals, 0.0), xp.where(proves, solved.bound, 0.0)
    prices = pricing.prices(duals, bounds, sharing.terms(sample.take(cases), states))
    new = Duals(prices, xp.where(proves, sample.take(kinds, UNSHARED), UNSHARED))
    stored = with_duals(warm.duals, new, pricing.mixer)

    # Step 2: every other lane takes the best stored dual. So does one whose pivots ran out below that.
    bounds, slopes = sharing.best(stored, rest.take(cases), points, rest.take(parents))
    bounds, slopes = rest.put(bounds, xp.zeros(len(cases))), rest.put(slopes, xp.zeros((len(cases), points.shape[1])))
    feasible, own_bounds, own_slopes = map(sample.put, solved, (xp.ones(len(cases), bool), bounds, slopes))
    is_beaten = rest.wanted & (kinds != UNSHARED) & feasible & (own_bounds > -xp.inf) & (bounds > own_bounds)
    best = Minorants(
        feasible, xp.where(is_beaten, bounds, own_bounds), xp.where(is_beaten[:, None], slopes, own_slopes)
    )
    newest = Duals(stored.prices[: sharing.room], stored.kinds[: sharing.room])
    return best, Warm(bases, newest), (is_real & ~is_solved).sum()


def _is_among(values: Any, others: Any) -> Any:
    xp = values.__array_namespace__()
    others = xp.sort(others)
    return others[xp.minimum(xp.searchsorted(others, values), len(others) - 1)] == values
