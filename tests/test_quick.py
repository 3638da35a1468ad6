"""One short run through each backend and kind of method, which `.ci/versions` repeats on other libraries."""

import sys

import pytest

import jaxmsp as msp
from jaxmsp import examples
from jaxmsp.cli.progress import progress_display
from saved_models import reservoir

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning")


@pytest.mark.parametrize("backend", ["highs", "simplex", "ipm", "pdhg"])
def test_each_backend_proves_the_newsvendors_profit(backend):
    result = msp.solve(examples.load("newsvendor"), backend=backend)
    assert (result.status, result.objective) == ("optimal", pytest.approx(100.5, rel=1e-4))
    assert result.lp_solves[backend] > result.fallbacks


@pytest.mark.parametrize("method", ["sddp", "bounds"])
def test_feasibility_cuts_lead_to_the_extensive_forms_optimum(method):
    optimum = msp.solve(reservoir(), "extensive").objective
    assert msp.solve(reservoir(), method, gap=1e-7, backend="highs").objective == pytest.approx(optimum)


def test_a_sequential_method_comes_close():
    result = msp.solve(examples.load("newsvendor"), "sd", iterations=60, backend="highs")
    assert result.objective == pytest.approx(100.5, rel=0.05)


def test_a_terminal_gets_a_live_line(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress_display() as progress:
        msp.solve(examples.load("newsvendor"), backend="highs", progress=progress)
    assert "starting" in capsys.readouterr().err
