import pytest

import jaxmsp as msp
from jaxmsp.backends.protocol import OFFERS, Offer
from random_models import LAKE_OPTIMUM, lake


def test_a_backend_is_one_class_and_one_line(monkeypatch):
    monkeypatch.setitem(OFFERS, "toy", Offer("toy_backend:Toy"))
    result = msp.solve(lake(), backend=msp.Backend("toy", verify=1), gap=1e-7)
    assert (result.status, result.objective) == ("optimal", pytest.approx(LAKE_OPTIMUM))
    assert result.lp_solves["toy"] > 0
    assert result.fallbacks == 0
    assert result.verify.max_error < 1e-9
