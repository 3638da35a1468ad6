"""The backward step, with a stage whose lanes are worked out by hand."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxmsp_kernels.passes.duals import Duals, Pricing, best_duals
from jaxmsp_kernels.passes.steps import Branches, Budget, Minorants, Warm, backward_step

DEMANDS = np.array([4.0, 6.0, 8.0])


@pytest.mark.parametrize(("reached", "price"), [(1.0, 2.0), (3.0, 3.0)])
def test_a_lane_that_ran_out_of_pivots_takes_a_stored_dual_if_that_is_better(reached, price):
    """A shortfall of the stock costs 3 a unit. The stored dual is 2, and the one lane that is solved has `reached`."""
    pricing = Pricing(np.array([0]), np.empty(0, int), np.zeros(1), np.array([[0], [-1]]), np.array([1.1, 1.3, 1.7]))

    def terms(cases, states):
        return pricing.terms(DEMANDS[cases, None] - states, 0.0)

    def best(stored, cases, points, parents):
        bounds, prices = best_duals(stored, terms(cases, points[parents]), np.zeros_like(cases))
        return bounds, -prices[:, :1]

    sharing = SimpleNamespace(pricing=pricing, room=8, kinds=np.zeros_like, terms=terms, best=best)

    def bound(cases, states, budget, bases):
        duals = np.full((len(cases), 1), reached)
        return Minorants(np.ones(len(cases), bool), reached * (DEMANDS[cases] - states[:, 0]), -duals), duals, None

    stage = SimpleNamespace(sharing=sharing, bound=bound, weigh=lambda branches, costs: (branches.weights, 0.0))
    branches = Branches(np.zeros(3, int), np.arange(3), np.full(3, 1 / 3), np.array([0, 3]))
    warm = Warm(None, Duals(np.array([[2.0, 1.0, 0.0]]), np.zeros(1, np.int64)))
    step = backward_step(stage, np.ones((1, 1)), branches, Budget(np.array([False, True, False]), pivots=5), warm)
    assert step.minorants.bound == pytest.approx(price * (DEMANDS - 1))
    assert (step.cuts.heights[0], step.cuts.slopes[0, 0], step.unsolved) == pytest.approx((5 * price, -price, 2))
