import pytest

import jaxmsp as msp
from jaxmsp.examples import load
from random_models import lake


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ({"iterations": 2}, "iteration_limit", "2 iterations"),
        ({"time_limit": 1e-9}, "time_limit", "seconds"),
        ({"stop_at_bound": 1.0, "iterations": 50}, "bound_reached", "reached 1"),
        ({"stop": lambda progress: progress.iteration == 2}, "stopped", "own rule"),
        ({"stop": [msp.Stalling(0.05, 3)], "iterations": 500}, "converged", "moved by at most 0.05"),
        ({"stop": msp.StatisticalGap(0.3), "iterations": 500}, "converged", "no proof"),
    ],
)
def test_each_rule_says_that_it_stopped_the_run(options, status, words):
    result = msp.solve(load("hydrothermal"), **options)
    assert (result.status, result.upper_bound) == (status, None)
    assert words in result.reason
    assert (result.estimate is not None) == (status == "converged")


@pytest.mark.parametrize(
    "options",
    [{"gap": -1}, {"gap": float("nan")}, {"iterations": 0}, {"seed": 1.5}, {"method": "newton"}, {"backend": "cplex"}],
)
def test_a_wrong_option_is_named(options):
    with pytest.raises(msp.InputError, match=next(iter(options))):
        msp.solve(lake(), **options)
