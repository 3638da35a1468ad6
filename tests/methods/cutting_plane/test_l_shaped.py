"""The trust region of the L-shaped method."""

import pytest

import jaxmsp as msp


def test_cuts_at_states_without_an_interior_do_not_collapse_the_box(instances):
    result = msp.solve(msp.read(instances / "smps/stormg2-8"), backend="pdhg", iterations=40)
    assert (result.status, result.objective) == ("optimal", pytest.approx(15535235.73, rel=1e-4))
