import numpy as np
import pytest

from jaxmsp.cost_to_go.cuts import Cuts


def tangent(point):
    """Of the squared length."""
    return point, np.array([point @ point]), 2 * point[None]


def test_selection_drops_dominated_cuts_and_keeps_the_value_at_every_trial_point():
    rng, selected, complete = np.random.default_rng(0), Cuts(2), Cuts(2, select=False)
    points = rng.uniform(-1, 1, (200, 2))
    for count, point in enumerate(points):
        _, height, slope = tangent(point)
        for cuts in (selected, complete):
            cuts.add(point[None], height - 20 / (1 + count), slope)  # later cuts are tighter, as in training
    assert len(selected.active()) < 0.7 * len(complete.active())
    assert selected.values(selected.points.array) == pytest.approx(complete.values(selected.points.array))
    assert (selected.values(points) <= (points**2).sum(axis=1)).all()


def test_a_dropped_cut_returns_when_a_state_needs_it():
    cuts, origin, far = Cuts(1), np.zeros(1), np.array([10.0])
    cuts.add(origin[None], np.array([0.0]), np.array([[1.0]]))
    cuts.add(origin[None], np.array([1.0]), np.array([[0.0]]))
    assert cuts.values(far[None]) == [1]
    cuts.add(far[None], np.array([10.0]), np.array([[1.0]]))
    assert cuts.values(far[None]) == [10]
    assert len(cuts.rows) == 3  # the first row stands in until there are cuts


def test_parts_are_tighter_than_their_average():
    single, multi, weights = Cuts(1), Cuts(1, parts=2), np.array([0.5, 0.5])
    for x in (-3.0, 3.0):
        heights, slopes = np.abs(x - np.array([-1, 1.0])), np.full((2, 1), np.sign(x))
        single.add(np.array([[x]]), heights.mean(keepdims=True), slopes.mean(axis=0, keepdims=True))
        multi.add_parts(np.array([x]), heights, slopes, weights)
    assert -1e-14 < single.values(np.zeros((1, 1))) <= 0  # a cut is lowered by the rounding error of its intercept
    assert 1 - 1e-14 < multi.values(np.zeros((1, 1))) <= 1


def test_a_feasibility_cut_is_kept_once():
    cuts = Cuts(2)
    for point, violation in (([3, 0.0], 1.0), ([4, 1.0], 2.0), ([3, 0.0], 2.0)):
        cuts.exclude(np.array(point), violation, np.array([1, 0.0]))
    assert cuts.rows.array[list(cuts.origins), -1].tolist() == [-2, -1]
