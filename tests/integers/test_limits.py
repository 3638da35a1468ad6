"""The extensive form of a MILP ends at its deadline, in whichever phase of the search that comes."""

import threading

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from jaxmsp.lp.background import in_background
from jaxmsp.lp.exact_milp import solve_whole
from jaxmsp.lp.form import LP
from jaxmsp.lp.milp import Watch, solve_milp
from jaxmsp.runtime.deadline import DeadlinePassed


def covering(rows, columns):
    rng = np.random.default_rng(0)
    matrix = sparse.csr_array(rng.random((rows, columns)) * (rng.random((rows, columns)) < 0.3))
    bounds = np.zeros(columns), np.full(columns, 9.0)
    return LP(rng.uniform(1, 2, columns), *bounds, matrix, rng.uniform(2, 9, rows), np.full(rows, np.inf))


def due():
    raise DeadlinePassed


def test_work_that_cannot_be_interrupted_is_left_behind():
    released = threading.Event()
    with pytest.raises(DeadlinePassed):
        in_background(released.wait, due)
    released.set()
    with pytest.raises(ZeroDivisionError):
        in_background(lambda: 1 / 0, lambda: None)


def test_a_search_is_given_up_in_its_relaxation():
    class Impatient(Watch):
        looks = 0

        def __getattribute__(self, name):
            if name != "is_given_up":
                return super().__getattribute__(name)
            self.looks += 1
            return self.looks > 1

    watch = Impatient()
    found = solve_milp(covering(300, 300), np.ones(300, bool), lambda: True, watch)
    assert (found.verdict, found.lower, watch.lower) == ("unfinished", -np.inf, -np.inf)


def test_the_bounds_so_far_outlive_the_deadline():
    lp, looks = covering(120, 120), iter(range(40))
    proven = solve_whole(lp, np.arange(120), lambda: next(looks, None) is None and due())
    relaxed = linprog(lp.cost, -lp.matrix, -lp.row_lower, bounds=(0, 9)).fun
    assert proven.verdict == "inexact" and relaxed - 1e-6 <= proven.lower < proven.upper


def test_a_small_search_that_is_not_brief_can_still_be_stopped():
    """Market split: 50 binary columns that no search settles in hours."""
    shares = np.random.default_rng(0).integers(100, size=(6, 50)).astype(float)
    halves, misses = shares.sum(axis=1) // 2, np.hstack([np.eye(6), -np.eye(6)])
    whole, matrix = np.arange(62) < 50, sparse.csr_array(np.hstack([shares, misses]))
    lp = LP(1.0 * ~whole, np.zeros(62), np.where(whole, 1, np.inf), matrix, halves, halves)
    found = solve_milp(lp, whole, lambda: True)
    assert found.verdict == "unfinished"
    assert found.lower <= 1e-9  # the relaxation splits the markets exactly


@pytest.mark.parametrize("rows", [4, 8, 12])
def test_a_small_milp_has_the_same_bits_with_and_without_listeners(rows):
    """One that is not brief starts again with them, so the clock would otherwise have a say."""
    lp, whole = covering(rows, 40), np.ones(40, bool)
    brief, watched = (solve_milp(lp, whole, lambda: False, watch) for watch in (None, Watch()))
    assert brief.verdict == "solved" and brief[:3] == watched[:3]
    assert (brief.point == watched.point).all() and (brief.duals == watched.duals).all()
