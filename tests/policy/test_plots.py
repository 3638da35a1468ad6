import sys

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.policy.plots import plot_convergence, plot_cost_to_go, plot_fans
from random_models import lake


def test_convergence_shows_the_history():
    result = msp.solve(lake(), backend="highs")
    line = plot_convergence(result).axes[0].lines[0]
    assert list(line.get_ydata()) == [progress.objective for progress in result.history]


def test_fans_show_the_medians(lake_policy):
    simulation = lake_policy.simulate(101)
    panels = plot_fans(simulation, "level", "dual:water", "stage_cost").axes
    for axes, values in zip(panels, (simulation["level"], simulation.duals["water"], simulation.costs), strict=True):
        assert axes.lines[0].get_ydata() == pytest.approx(np.median(values, axis=0))
    with pytest.raises(msp.InputError, match='closest name is "dual:water"'):
        plot_fans(simulation, "water")


def test_the_cost_to_go_is_that_of_the_next_decisions(lake_policy):
    levels, heights = plot_cost_to_go(lake_policy, 2, {"level": (0, 120)}).axes[0].lines[0].get_data()
    true = np.mean([60 * np.maximum(80 - rain - levels, 0) for rain in (10, 45, 90)], axis=0)
    assert (heights <= true + 1e-6).all()
    assert heights[0] == pytest.approx(true[0])
    with pytest.raises(msp.InputError, match="a range"):
        plot_cost_to_go(lake_policy, 2, {"level": 5})


def test_names_stay_text():
    name = r"$\broken{$"

    def build(stage, t):
        stage.cost(-stage.state(name, shape=2, initial=0, lower=0, upper=1).incoming.sum())

    policy = msp.solve(msp.Model(msp.LinearGraph(2), build), backend="highs").policy
    fans = plot_fans(policy.simulate(3), name)
    surface = plot_cost_to_go(policy, 0, {f"{name}[0]": (0, 1), f"{name}[1]": (0, 1)})
    for figure in (fans, surface):
        figure.savefig("picture.png")  # as mathematics, the name would not parse
    assert fans.axes[1].get_title() == surface.axes[0].get_ylabel() == f"{name}[1]"


def test_without_matplotlib(lake_policy, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(msp.InputError, match="plot extra"):
        plot_fans(lake_policy.simulate(2), "gas")
