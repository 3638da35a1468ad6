"""Cuts at states that are drawn towards earlier ones, and the schedule that ends this."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.passes.smoothing import smoothed
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.training.schedule import progress
from random_models import random_model
from scheduled import LARGE_TREE, scheduled

ROUGH = {"first_share": 0.2, "fewest_outcomes": 1, "first_pivots": 0.5, "smoothing": 0.6, **LARGE_TREE}


def parabola(points, units=1.0):
    """Cuts of the sum of squares, with each state counted in its unit."""
    cuts = Cuts(points.shape[1])
    cuts.add(points * units, (points**2).sum(axis=1), 2 * points / units)
    return cuts


def moved(cuts, states, scouts=0):
    passes = SimpleNamespace(
        stages=SimpleNamespace(costs_to_go=[cuts]), compass=SimpleNamespace(scouts=lambda _: scouts)
    )
    return smoothed(passes, TrialPoints(np.zeros(len(states), int), states), 0.5).states


def test_a_state_moves_towards_its_own_cluster_in_any_units():
    rng, units = np.random.default_rng(0), np.array([1e6, 1e-4])
    centres = np.tile([[1.0, 9.0], [9.0, 1.0]], (30, 1))
    points, states = centres + rng.normal(0, 0.05, centres.shape), centres[:8] + 1.0
    plain = moved(parabola(points), states)
    assert plain[2:] == pytest.approx(centres[2:8] + 0.5, abs=0.05)
    assert moved(parabola(points, units), states * units) == pytest.approx(plain * units)


def test_the_first_paths_the_scouts_and_states_that_may_fail_stay():
    rng = np.random.default_rng(0)
    cuts, states = parabola(rng.normal(size=(60, 3))), rng.normal(size=(8, 3))
    assert (moved(cuts, states) == states).all(axis=1).tolist() == [True] * 2 + [False] * 6
    assert (moved(cuts, states, scouts=4) == states).all(axis=1).tolist() == [True] * 4 + [False] * 4
    assert (moved(cuts, states[:1]) == states[:1]).all()
    cuts.exclude(np.full(3, 5.0), 1.0, np.ones(3))
    assert (moved(cuts, states) == states).all()


def test_rough_cuts_bring_a_node_with_few_states_further_than_one_with_many():
    def after_300(states):
        rng, cuts = np.random.default_rng(0), Cuts(states)
        for points in rng.uniform(-1, 1, (30, 10, states)):
            cuts.add(points, (points**2).sum(axis=1) - rng.uniform(0, 0.05, 10), 2 * points)
        return progress(cuts)

    assert after_300(40) == 300
    assert after_300(2) > 1000


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("teams", [1, 2])
def test_rough_cuts_at_moved_states_lead_to_the_optimum_and_never_past_it(seed, teams):
    model = random_model(seed, recourse=seed != 3, badly_scaled=seed == 1, degenerate=seed == 2)
    risk = msp.CVaR(0.3, 0.6) if seed % 2 else None
    optimum = msp.solve(model, "extensive", risk=risk).objective
    method = scheduled(teams=teams, first_paths=8, most_paths=8, **ROUGH)()
    result = msp.solve(model, method, backend="simplex", risk=risk, iterations=40, workers=2)
    assert result.lanes_bounded > 0
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.objective <= optimum + 1e-9 * abs(optimum)


def test_many_reservoirs_get_a_higher_bound_from_as_many_lanes(instances):
    model = msp.read(instances / "sof/plants-24.sof.json.gz")
    plain, smooth = (msp.solve(model, scheduled(**s)(), iterations=26, workers=2) for s in ({"smoothing": 0.0}, {}))
    assert smooth.history[-1].lp_solves <= 1.05 * plain.history[-1].lp_solves
    assert smooth.objective > 1.005 * plain.objective


def test_a_pass_widens_with_the_workers_that_share_it():
    model = random_model(0)
    few, many = (msp.solve(model, iterations=1, workers=workers).schedule for workers in (2, 16))
    assert many.most_paths == 4 * few.most_paths
