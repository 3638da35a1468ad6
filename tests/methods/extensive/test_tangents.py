import numpy as np
import pytest
from scipy import sparse

from jaxmsp.lp import exact
from jaxmsp.lp.form import LP
from jaxmsp.lp.tangents import solve_squares, with_squares


def test_no_ray_is_sought_once_both_bounds_are_finite(monkeypatch):
    """The least of x^2 - 6x + y^2 - 2y with x + y <= 2 is -8, at (2, 0). Every LP's first attempt is made to fail."""
    searches = []
    monkeypatch.setattr(exact, "FIRST_ATTEMPTS", ())
    monkeypatch.setattr(exact, "_without_optimum", lambda *arguments: searches.append(arguments))
    box, row = np.full(2, 10.0), sparse.csr_array([[1.0, 1.0]])
    lp = LP(np.array([-6.0, -2.0]), -box, box, row, np.array([-np.inf]), np.array([2.0]))

    proven = solve_squares(*with_squares(lp, np.full(2, 2.0)))
    assert proven.verdict == "optimal"
    assert (proven.lower, proven.upper) == pytest.approx((-8, -8))
    assert len(searches) == 1
