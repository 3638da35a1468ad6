"""Networks go in as they are and come back solved. They have one bus, since PyPSA takes seconds to build an LP."""

import numpy as np
import pytest

import jaxmsp as msp

pypsa = pytest.importorskip("pypsa")
pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

HOURS = 6


def weather(seed):
    rng = np.random.default_rng(seed)
    return np.array([rng.uniform(0.1, 1, HOURS), rng.uniform(60, 130, HOURS)])


def town(series, year=2030, rounds=1, **store):
    n = pypsa.Network()
    n.set_snapshots(pd.date_range(f"{year}-01-01", periods=rounds * HOURS, freq="2h"))
    n.snapshot_weightings.loc[:, :] = 2.0
    wind, load = np.tile(series, rounds)
    n.add("Carrier", ["AC", "gas"], co2_emissions=[0, 0.2])
    n.add("Bus", "town")
    n.add("Load", "homes", bus="town", p_set=load)
    n.add("Generator", "wind", bus="town", p_max_pu=wind, p_nom=20, p_nom_extendable=True, capital_cost=420)
    n.add("Generator", ["gas", "import"], bus="town", carrier=["gas", "AC"], p_nom=[90, 500], marginal_cost=[50, 400])
    n.add("Store", "cavern", bus="town", e_nom=150, standing_loss=0.01, **(store or {"e_cyclic": True}))
    return n


def cap_emissions(n):
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=40)


def optimum(n):
    assert n.optimize(solver_name="highs", output_flag=False)[1] == "optimal"
    return pytest.approx(n.objective, rel=1e-6)


def solved(model):
    result = msp.solve(model, gap=1e-8, backend="highs", iterations=200)
    assert result.status == "optimal"
    return result


def assert_is_balanced(n):
    assert np.allclose(n.buses_t.p, 0, atol=1e-5)
    assert (n.generators_t.p["wind"] <= n.generators_t.p_max_pu["wind"] * n.generators.p_nom_opt["wind"] + 1e-5).all()


def test_one_network_comes_back_with_the_duals_of_the_uncut_lp():
    n = town(weather(0))
    n.generators.loc["gas", "marginal_cost_quadratic"] = 0.1
    cap_emissions(n)
    model = msp.from_pypsa(n, 2)
    simulation = solved(model).policy.simulate(1)
    ours = model.to_network(simulation)
    assert ours.objective == optimum(n)
    assert ours.statistics.capex().sum() == pytest.approx(n.statistics.capex().sum(), rel=1e-3)
    assert_is_balanced(ours)
    assert ours.global_constraints.mu["co2"] == pytest.approx(n.global_constraints.mu["co2"], rel=1e-3)
    assert ours.global_constraints.mu["co2"] < -1
    for prices in (ours.buses_t.marginal_price, model.tables(simulation)["Bus-marginal_price"]):
        assert np.allclose(prices, n.buses_t.marginal_price, atol=0.01)


def test_a_limit_that_binds_in_some_weather_has_its_expected_price_on_every_path():
    def year(last_load):
        n = pypsa.Network()
        n.set_snapshots(range(3))
        n.add("Carrier", ["AC", "gas"], co2_emissions=[0, 1])
        n.add("Bus", "town")
        n.add("Load", "homes", bus="town", p_set=[15, 15, last_load])
        n.add("Generator", ["gas", "clean"], bus="town", carrier=["gas", "AC"], p_nom=90, marginal_cost=[50, 400])
        cap_emissions(n)
        return n

    model = msp.from_pypsa([year(5), year(20)], 1, probabilities=[0.75, 0.25])
    simulation = solved(model).policy.simulate("validation")
    saving = 0.25 * (400 - 50)  # of one more tonne, which only the second year would use
    assert model.to_network(simulation, 0).global_constraints.mu["co2"] == pytest.approx(-saving)
    assert model.tables(simulation, 1)["dual:GlobalConstraint-co2"] == pytest.approx(-saving)


def test_mixed_paths_and_unseen_years_come_back_with_their_own_weather():
    years = [weather(1), weather(2)]
    networks = [town(series, 2001 + number) for number, series in enumerate(years)]
    model = msp.from_pypsa(networks, 3, probabilities=[0.7, 0.3])
    policy = solved(model).policy
    simulation = policy.simulate(30)
    loads = simulation["Bus-nodal_balance[town][0].rhs"][:, 1:]
    path = int(((loads[:, 0] == years[1][1, 0]) & (loads[:, 1] == years[0][1, 3])).argmax())
    mixed = model.to_network(simulation, path)
    assert np.array_equal(mixed.loads_t.p["homes"], np.append(years[1][1, :3], years[0][1, 3:]))
    assert mixed.objective == pytest.approx(simulation.totals[path])
    assert_is_balanced(mixed)
    assert np.allclose(simulation["Store-e[cavern]"][:, -1, -1], simulation["Store-e.start[cavern]"][:, 0])

    (axes,) = msp.plot_fans(simulation, "Store-e[cavern]").axes
    assert np.array_equal(axes.lines[0].get_xdata(), networks[0].snapshots)

    new = town((years[0] + years[1]) / 2, 2010)
    unseen = model.to_network(policy.simulate("validation", model=msp.from_pypsa(new, 3)))
    assert unseen.snapshots.equals(new.snapshots) and np.array_equal(unseen.loads_t.p, new.loads_t.p_set)
    assert_is_balanced(unseen)
    with pytest.raises(msp.InputError, match="without keep"):
        model.to_network(policy.simulate(1, keep="Store-e[cavern]"))


def test_own_scenarios_and_their_risk_preference_have_the_optimum_that_pypsa_finds():
    n = town(weather(0))
    cap_emissions(n)
    n.set_scenarios({"usual": 0.8, "hard": 0.2})
    n.generators_t.p_max_pu["hard", "wind"] = weather(3)[0] / 2
    n.generators.loc[("hard", "wind"), ["capital_cost", "p_nom_max"]] = 500.0, 150.0
    n.global_constraints.loc[("hard", "co2"), "constant"] = 70.0
    n.set_risk_preference(alpha=0.6, omega=0.5)
    model = msp.from_pypsa(n, 2)
    result = solved(model)
    assert result.objective == optimum(n)
    hard = model.to_network(result.policy.simulate("validation"), 1)
    assert_is_balanced(hard)
    assert np.allclose(0.2 * hard.buses_t.marginal_price["town"], n.buses_t.marginal_price["hard", "town"])


def test_a_year_that_comes_round_is_worth_as_much_as_many_in_a_row():
    rounds, discount = 12, 0.25
    long = town(weather(0), rounds=rounds, e_initial=50)
    long.generators["capital_cost"] /= 1 - discount
    long.snapshot_weightings["objective"] *= np.repeat(discount ** np.arange(rounds), HOURS)
    optimum(long)

    model = msp.from_pypsa(town(weather(0), e_initial=50), 4, repeat=discount)
    result = msp.solve(model, iterations=25, backend="highs")
    assert long.objective * 0.999 <= result.lower_bound <= long.objective * (1 + 1e-6)
    water = msp.water_values(result, "cavern", [20, 100], laps=8, tolerance=0.1).values
    assert list(water.index) == [0, 1] and (water[20] >= water[100] - 1e-6).all() and water.max(axis=None) > 1
    simulation = result.policy.simulate(1, stages=5)
    left = model.tables(simulation)["Store-e"]["cavern"].iloc[-1]
    second = model.to_network(simulation, repetition=1)
    assert second.stores.e_initial["cavern"] == pytest.approx(left * 0.99**2)
    assert np.allclose(second.stores_t.e, long.stores_t.e[HOURS : 2 * HOURS], atol=3)


def test_a_cycle_in_each_period_keeps_its_values_at_their_snapshots():
    def grid(prices):
        n = pypsa.Network()
        n.snapshots = pd.MultiIndex.from_product([[2030, 2040], range(4)])
        n.investment_periods = [2030, 2040]
        n.add("Bus", "town")
        n.add("Load", "homes", bus="town", p_set=10.0)
        n.add("Generator", "grid", bus="town", p_nom=100, marginal_cost=prices)
        n.add("Store", "tank", bus="town", e_nom=1, e_cyclic_per_period=True)
        return n

    networks = [grid(np.arange(10.0, 90, 10)), grid(np.arange(15.0, 95, 10))]
    model = msp.from_pypsa(networks, 2, multi_investment_periods=True)
    tables = model.tables(solved(model).policy.simulate("validation"), 1)
    values = tables["Store-mu_energy_balance"]["tank"].unstack()
    assert np.allclose(values[[1, 2, 3]], [[25, 35, 45], [65, 75, 85]])  # the first of each period lies on a kink
    networks[1].investment_period_weightings["objective"] = [1.0, 0.5]
    with pytest.raises(msp.InputError, match="other investment period weightings"):
        msp.from_pypsa(networks, 2, multi_investment_periods=True)
