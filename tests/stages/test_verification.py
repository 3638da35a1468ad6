from pathlib import Path

import pytest

import jaxmsp as msp
from jaxmsp.backends.kernels.backend import KernelBackend
from jaxmsp.examples import load
from random_models import lake


@pytest.mark.filterwarnings("error")
def test_a_checked_run_is_the_same_run_and_dropped_cuts_raise_no_alarm():
    plain, checked = (msp.solve(load("hydrothermal"), iterations=12, backend=msp.Backend(verify=v)) for v in (0, 0.2))
    assert plain.verify is None
    assert checked.objective == plain.objective
    assert checked.verify.checked > 1000
    assert checked.verify.max_error < 1e-7


@pytest.mark.parametrize(("spoiled", "factor"), [("bound", 1.02), ("slope", 1.5)])
def test_a_wrong_kernel_is_caught(monkeypatch, spoiled, factor):
    honest = KernelBackend.solve

    def wrong(self, *lanes):
        packed = honest(self, *lanes)
        getattr(self.family.shape.unpack(packed), spoiled)[:] *= factor
        return packed

    monkeypatch.setattr(KernelBackend, "solve", wrong)
    with pytest.warns(msp.JaxmspWarning, match=r"VERIFICATION FAILED at node \d.*node-\d\.lp"):
        result = msp.solve(lake(), iterations=2, backend=msp.Backend("simplex", verify=1))
    assert result.verify.max_error > 1e-3
    assert list(Path().glob("node-*.lp"))
