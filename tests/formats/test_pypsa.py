"""Against the real PyPSA: its own optimum, and copies of its own LP that are tied into a scenario tree."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxmsp as msp
from jaxmsp.methods.extensive.form import extensive_optimum

pypsa = pytest.importorskip("pypsa")
pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

HOURS = 10


def weather(seed):
    rng = np.random.default_rng(seed)
    wind, inflow = rng.random((2, HOURS)) * (rng.random((2, HOURS)) < 0.7)
    return np.array(
        [wind, 12 * inflow, rng.uniform(60, 130, HOURS), rng.uniform(50, 90, HOURS), rng.uniform(0.4, 0.6, HOURS)]
    )


def network(series=None, year=2030):
    wind, inflow, load, gas_price, gas_efficiency = weather(0) if series is None else series
    n = pypsa.Network()
    n.set_snapshots(pd.date_range(f"{year}-01-01", periods=HOURS, freq="3h"))
    n.snapshot_weightings.loc[:, :] = np.resize([3.0, 2.0, 4.0], HOURS)[:, None]
    n.add("Carrier", ["AC", "gas", "hydrogen"], co2_emissions=[0, 0.2, 0])
    n.add("Bus", ["a", "b", "c", "tank"], carrier=["AC", "AC", "AC", "hydrogen"])
    n.add("Line", ["ab", "bc", "ca"], bus0=list("abc"), bus1=list("bca"), x=[0.1, 0.2, 0.3], r=1e-4, s_nom=70)
    n.add("Load", "town", bus="b", p_set=load)
    n.add("Generator", "wind", bus="a", p_nom=150, p_max_pu=wind)
    n.add("Generator", "gas", bus="c", carrier="gas", p_nom=60, marginal_cost=gas_price, efficiency=gas_efficiency)
    n.add("Generator", "shedding", bus="b", p_nom=500, marginal_cost=400)
    n.add(
        "StorageUnit",
        "lake",
        bus="c",
        p_nom=30,
        max_hours=9,
        inflow=inflow,
        state_of_charge_initial=120,
        standing_loss=0.01,
        efficiency_store=0.8,
    )
    n.add("Store", "cavern", bus="tank", e_nom=300, e_initial=50, standing_loss=0.002)
    n.add("Link", ["in", "out"], bus0=["a", "tank"], bus1=["tank", "b"], efficiency=[0.7, 0.6], p_nom=40)
    return n


def expand(n):
    n.generators.loc["wind", ["p_nom_extendable", "capital_cost"]] = True, 300.0
    n.lines.loc["ab", ["s_nom_extendable", "capital_cost", "s_nom_max"]] = True, 100.0, 200.0
    n.stores.loc["cavern", ["e_nom_extendable", "capital_cost"]] = True, 5.0
    n.storage_units.loc["lake", ["p_nom_extendable", "capital_cost", "p_nom_min"]] = True, 900.0, 20.0


def ramp(n):
    n.generators.loc["gas", ["ramp_limit_up", "ramp_limit_down"]] = 0.15, 0.2


def cap_emissions(n):
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=150)


def limit_energy(n):
    n.generators.loc["gas", "e_sum_max"] = 400.0
    n.generators.loc["shedding", "e_sum_min"] = 90.0


def commit(n):
    n.generators.loc["gas", ["committable", "p_min_pu", "min_up_time", "start_up_cost"]] = True, 0.5, 6, 700.0


def end_full(n):
    n.storage_units_t.state_of_charge_set["lake"] = [np.nan] * (HOURS - 1) + [200.0]


def delay(n):
    n.links.loc["out", ["delay", "cyclic_delay"]] = 14, False


def retire(n):
    n.generators.loc["wind", "active"] = False
    n.generators.loc["shedding", "p_nom"] = np.inf


def invest(n):
    n.snapshots = pd.MultiIndex.from_arrays([[2030] * 5 + [2040] * 5, n.snapshots])
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["objective"] = [1.0, 0.6]
    n.add("Generator", "new", bus="b", build_year=2040, p_nom_extendable=True, capital_cost=200, marginal_cost=30)


def cycle(n):
    n.stores.loc["cavern", "e_cyclic"] = True
    n.storage_units.loc["lake", "cyclic_state_of_charge"] = True
    n.links.loc["out", ["delay", "cyclic_delay"]] = 7, True


def changed(*changes, **arguments):
    n = network(**arguments)
    for change in changes:
        change(n)
    return n


def optimum(n, **options):
    assert n.optimize(solver_name="highs", output_flag=False, **options)[1] == "optimal"
    return pytest.approx(n.objective, rel=2e-7)


def solved(model):
    result = msp.solve(model, "sddp", gap=1e-8, backend="highs", iterations=500)
    assert result.status == "optimal"
    return result


@pytest.mark.parametrize(
    ("changes", "per_stage", "options"),
    [
        (
            (expand, ramp, cap_emissions, end_full, cycle),
            3,
            {"transmission_losses": {"mode": "tangents", "segments": 2}},
        ),
        (
            (commit, delay, limit_energy, retire, invest),
            2,
            {"linearized_unit_commitment": True, "multi_investment_periods": True},
        ),
    ],
)
def test_one_network_has_the_optimum_that_pypsa_finds(changes, per_stage, options):
    n = changed(*changes)
    wanted = optimum(n, **options)
    own_model = n.model
    model = msp.from_pypsa(n, per_stage, **options)
    result = solved(model)
    assert result.objective == wanted
    assert n.model is own_model
    assert model.tables(result.policy.simulate(1))["Bus-marginal_price"].index.equals(n.snapshots)


def test_a_committable_unit_stays_integer():
    n = changed(commit)
    model = msp.from_pypsa(n, 5)
    wanted = optimum(n, mip_rel_gap=0)
    assert msp.solve(model, "extensive", gap=1e-9).objective == wanted
    result = msp.solve(model, iterations=5, backend="highs")
    assert result.lower_bound <= n.objective * (1 + 1e-7) and n.objective <= result.upper_bound * (1 + 1e-7)
    status = model.tables(result.policy.simulate(1))["Generator-status"]
    assert np.allclose(status, status.round())


def tied_optimum(*models):
    """The mean cost of two linopy models that must agree on capacities and on the first half of the snapshots."""
    lps = [model.matrices for model in models]
    cost, lower, upper, rhs, sense = (
        np.concatenate([getattr(lp, k) for lp in lps]) for k in ("c", "lb", "ub", "b", "sense")
    )

    def early_columns(model):
        early = [v.labels.isel(snapshot=slice(HOURS // 2), missing_dims="ignore") for _, v in model.variables.items()]
        labels = np.concatenate([array.values.ravel() for array in early])
        return sparse.eye_array(len(model.matrices.c), format="csr")[
            model.matrices.vlabels.searchsorted(labels[labels >= 0])
        ]

    ties = sparse.hstack([early_columns(models[0]), -early_columns(models[1])])
    sides = np.where(sense == "<", -np.inf, rhs), np.where(sense == ">", np.inf, rhs)
    rows = [
        LinearConstraint(sparse.block_diag([lp.A for lp in lps]), *sides),
        LinearConstraint(ties, 0, 0),
    ]
    return milp(cost / len(lps), constraints=rows, bounds=Bounds(lower, upper)).fun


def test_weather_years_give_the_optimum_of_their_scenario_tree():
    changes = expand, ramp, cap_emissions
    years = [weather(1), np.where(np.arange(HOURS) < HOURS // 2, weather(1), weather(2))]
    assert ((years[0][1] == 0) != (years[1][1] == 0)).any()  # so PyPSA gives them different variables for spilling
    networks = [changed(*changes, series=series, year=2001 + k) for k, series in enumerate(years)]
    first = networks[0].optimize.create_model()  # which fills in blanks, as solving does
    model = msp.from_pypsa(networks, HOURS // 2)
    wanted = pytest.approx(tied_optimum(first, networks[1].optimize.create_model()), rel=2e-7)
    result = solved(model)
    assert (result.objective, extensive_optimum(model.problem)) == (wanted, wanted)
    assert len(model.problem.nodes[1].program.states) == 4 + 2 + 1 + 1  # capacities, levels, a ramp and the emissions

    simulation = result.policy.simulate("validation")
    for path, series in enumerate(years):
        tables = model.tables(simulation, path)
        assert (tables["Generator-p"]["wind"] <= series[0] * tables["Generator-p_nom"]["wind"] + 1e-6).all()
        made = (
            tables["Generator-p"].sum(axis=1)
            + (tables["StorageUnit-p_dispatch"] - tables["StorageUnit-p_store"])["lake"]
        )
        assert np.allclose(made + tables["Link-p"] @ [-1, 0.6], series[2])


def test_tables_hold_what_pypsa_reports():
    n = changed(cycle)  # one stage may be cyclic
    model = msp.from_pypsa(n, HOURS)
    optimum(n, assign_all_duals=True)
    tables = model.tables(solved(model).policy.simulate(1))
    assert tables["Generator-p"].index.equals(n.snapshots)
    assert np.allclose(tables["Generator-p"]["gas"], n.generators_t.p["gas"])
    assert np.allclose(tables["Bus-marginal_price"]["b"], n.buses_t.marginal_price["b"])
    assert np.allclose(tables["StorageUnit-mu_energy_balance"], n.storage_units_t.mu_energy_balance)
    assert tables["StorageUnit-mu_energy_balance"]["lake"].max() > 1


def setting(table, name, **values):
    def change(n):
        getattr(n, table).loc[name, list(values)] = list(values.values())

    return change


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (setting("generators", "gas", bus="nowhere"), {}, "PyPSA cannot build"),
        (lambda n: n.set_scenarios({"dry": 0.5, "wet": 0.5}), {"repeat": 0.9}, "own scenarios comes alone"),
        (delay, {"repeat": 0.9}, 'Link "out" has a delay'),
        (cycle, {"repeat": 1}, "above 0 and below 1"),
    ],
)
def test_what_cannot_be_staged_is_refused_by_component_and_cause(change, options, message):
    with pytest.raises(msp.InputError, match=message):
        msp.from_pypsa(changed(change), 3, **options)


def test_a_gap_in_the_weather_is_refused():
    series = weather(0)
    series[0, 3] = np.nan
    with pytest.raises(msp.InputError, match='Generator "wind" of network 1 has no p_max_pu at 2030-01-01 09:00'):
        msp.from_pypsa([network(), network(series)], 3)


def test_networks_may_differ_only_in_time_series():
    first = network()
    with pytest.raises(msp.InputError, match="Network 1 has 9 snapshots"):
        msp.from_pypsa([first, changed(lambda n: n.set_snapshots(n.snapshots[:-1]))], 3)
    with pytest.raises(msp.InputError, match=r'Line "bc" has s_nom = 70.0 in network 0, but 75.0 in network 1'):
        msp.from_pypsa([first, changed(setting("lines", "bc", s_nom=75.0))], 3)
