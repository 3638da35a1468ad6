import subprocess
import sys

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp import examples
from jaxmsp.examples import battery, hydrothermal, inventory, newsvendor, portfolio, production, repeating_year
from jaxmsp.methods.extensive.form import extensive_optimum
from jaxmsp.model.extensive import tree_size

# Risk-neutral optima, except where the key says otherwise.
KNOWN = {
    "hydrothermal, first 3 stages": 9668.945944,
    "newsvendor": 100.5,
    "autoregressive": 4498.19652,
    "fuel": 24047.01263,
    "battery": 141.9049694,
    "portfolio": 126.5167973,
    "portfolio, with its risk": 106.5532428,
    "inventory": 744,
    "production": 243.437037,
    "price_memory": 9589.54346,
    "hidden_demand": 469.06765,
}
FROM_DATA = ("water_values", "repeating_year", "weather_years")  # too large for a known optimum


def known(name):
    return pytest.approx(KNOWN[name], rel=1e-8)


@pytest.mark.parametrize("name", ["newsvendor", "autoregressive", "battery", "portfolio", "production"])
def test_extensive_form_gives_the_known_value(name):
    assert extensive_optimum(examples.load(name).problem) == known(name)


@pytest.mark.parametrize("name", ["newsvendor", "autoregressive", "battery", "portfolio", "production"])
def test_the_solver_proves_the_known_value(name):
    result = msp.solve(examples.load(name), gap=1e-9)
    assert (result.status, result.objective) == ("optimal", known(name))


@pytest.mark.parametrize("name", ["price_memory", "hidden_demand"])
def test_saddle_cuts_prove_the_known_value(name):
    result = msp.solve(examples.load(name), backend="highs")
    assert result.status == "optimal" and result.lower_bound - 1e-6 <= KNOWN[name] <= result.upper_bound + 1e-6


def test_the_quadratic_fuel_costs():
    result = msp.solve(examples.load("fuel"), backend="highs")
    assert result.status == "optimal" and result.lower_bound <= KNOWN["fuel"] <= result.upper_bound


def test_the_risk_averse_portfolio():
    result = msp.solve(portfolio.model, risk=portfolio.risk, gap=1e-9)
    assert result.objective == known("portfolio, with its risk")


def test_the_infinite_horizon_converges_to_its_value():
    assert msp.solve(inventory.model).objective == pytest.approx(KNOWN["inventory"], rel=1e-4)


def test_start_of_the_hydrothermal_year():
    quarter = msp.Model(msp.LinearGraph(3), hydrothermal.build)
    assert extensive_optimum(quarter.problem) == known("hydrothermal, first 3 stages")
    assert [node.noise.count for node in hydrothermal.model.problem.nodes] == [1] + [24] * 11


def test_newsvendor_buys_the_critical_fractile():
    n = newsvendor
    fractile = (n.PRICE - n.COST) / (n.PRICE - n.REFUND)
    papers = n.DEMANDS[np.searchsorted(np.cumsum(n.CHANCES), fractile)]
    sold = np.minimum(papers, n.DEMANDS) @ n.CHANCES
    assert n.PRICE * sold + n.REFUND * (papers - sold) - n.COST * papers == known("newsvendor")


def test_battery_agrees_with_dynamic_programming():
    b = battery
    levels = np.arange(b.CAPACITY + 1)  # the data are whole numbers, so an optimal policy stays on them
    change = levels[None, :] - levels[:, None]
    sales = np.where(change > 0, -change / b.EFFICIENCY, -change * b.EFFICIENCY)
    sales[abs(change) > b.RATE] = -np.inf
    cost_to_go = np.zeros((len(b.MARKETS), len(levels)))
    for usual in reversed(b.USUAL_PRICE):
        values = np.array(
            [(usual * market * sales + later).max(axis=1) for market, later in zip(b.MARKETS, cost_to_go)]
        )
        cost_to_go = b.TRANSITION @ values
    assert b.START @ values[:, 0] == known("battery")


def test_portfolio_with_its_risk():
    from jaxmsp.examples import portfolio

    pair = portfolio.risk.weight, portfolio.risk.tail
    assert extensive_optimum(portfolio.model.problem, pair) == known("portfolio, with its risk")


def test_inventory_costs_as_much_as_the_best_order_up_to_level():
    i = inventory

    def week(stock, level):
        left = np.maximum(stock - np.array(i.DEMANDS), 0)
        lost = i.DEMANDS - (stock - left)
        return i.CHANCES @ (i.ORDER_COST * (level - left) + i.HOLDING_COST * left + i.LOST_SALE_COST * lost)

    best = min(week(0, level) + i.DISCOUNT / (1 - i.DISCOUNT) * week(level, level) for level in range(101))
    assert best == known("inventory")


def test_inventory_is_the_limit_of_finite_horizons():
    def optimum(weeks):
        return extensive_optimum(msp.Model(msp.LinearGraph(weeks, inventory.DISCOUNT), inventory.build).problem)

    # Each further week adds the same cost, discounted once more.
    four, five = optimum(4), optimum(5)
    assert four + (five - four) / (1 - inventory.DISCOUNT) == known("inventory")
    assert inventory.model.problem.nodes[0].successors == {0: inventory.DISCOUNT}


def test_production_comes_in_any_size():
    assert tree_size(production.model.problem) == 1 + 3 + 9 + 27 + 81
    assert tree_size(production.make_model(stages=6, outcomes=32).problem) == sum(32**t for t in range(6))


def test_every_example_loads_and_has_a_known_value():
    names = [name for name in examples.descriptions() if name not in FROM_DATA]
    assert [examples.load(name).problem.name for name in names] == names
    assert {key.split(",")[0] for key in KNOWN} == set(names) - {"commitment"}  # which tests/integers checks


@pytest.mark.parametrize("name", ["water_values", "weather_years"])
def test_a_policy_from_data_costs_what_its_bound_says(name):
    if name == "weather_years":
        pytest.importorskip("pypsa")
    model = examples.load(name)
    result = msp.solve(model, msp.SDDP(paths=4), iterations=25, backend="highs")
    estimate = result.policy.estimate(100)
    assert model.problem.name == name
    assert abs(estimate.mean - result.lower_bound) < 2 * estimate.half_width < 0.3 * estimate.mean


def test_the_names_that_programs_import_from_the_water_values_example():
    from jaxmsp.examples.water_values import CAPACITY, model, process

    assert CAPACITY.tolist() == [1500, 500]
    assert process.sample(1, 12).shape == (1, 12, 2)
    assert len(model.problem.nodes) == 24


def test_the_repeating_year_agrees_with_value_iteration():
    w, problem = repeating_year, repeating_year.model.problem
    levels = np.arange(0, w.CAPACITY + 1, 10)  # the data are multiples of 10, so an optimal policy stays on them
    after = np.zeros((len(problem.nodes), len(levels)))
    values = np.zeros_like(after)
    for _ in range(12):  # the shape has settled by then, and what each further year adds is only discounted
        before = values.copy()
        for number, node in reversed(list(enumerate(problem.nodes))):
            after[number] = sum(weight * values[later] for later, weight in node.successors.items())
            used = levels[:, None] + w.inflows[node.label[0], :, None, None] - levels
            sales = np.where(used < 0, -np.inf, w.chain.value(node.label) * np.minimum(used, w.TURBINES))
            values[number] = (sales + after[number]).max(axis=2).mean(axis=0)
    for_ever = values + (values - before) / (w.DISCOUNT**-12 - 1)
    optimum = sum(weight * for_ever[first, 90] for first, weight in problem.first.items())
    result = msp.solve(w.model, gap=0.01)
    assert result.status == "optimal" and result.lower_bound <= optimum <= result.upper_bound


def test_an_example_says_which_extra_it_lacks(monkeypatch):
    monkeypatch.setitem(sys.modules, "pypsa", None)
    monkeypatch.delitem(sys.modules, "jaxmsp.examples.weather_years", raising=False)
    with pytest.raises(msp.InputError, match="needs the pypsa extra"):
        examples.load("weather_years")


def test_an_unknown_name_gets_the_closest():
    with pytest.raises(msp.InputError, match='closest name is "battery"'):
        examples.load("batery")


def test_descriptions_import_no_model():
    code = "import sys, jaxmsp.examples as e; e.descriptions(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
