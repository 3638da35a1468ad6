import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.subproblem.family import Family
from jaxmsp.subproblem.presolve import presolve

COEFFICIENTS = np.array([[[0.7, 0], [0, 0]], [[0.9, -0.4], [0.5, 0]], [[-0.5, 0], [0.3, 0.4]]])  # period, site, lag


def known_process(years, level=0.0, seed=0):
    shocks = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 3 * years)
    series = np.zeros((3 * years + 2, 2))
    for step, shock in enumerate(shocks):
        series[step + 2] = (COEFFICIENTS[step % 3].T * series[[step + 1, step]]).sum(axis=0) + shock
    return series[2:].reshape(years, 3, 2) + level + np.arange(3)[:, None]


def rivers(years, sites=3, seed=0):
    """Skewed and seasonal, with a common cause."""
    rng, series = np.random.default_rng(seed), np.zeros((4 * years, sites))
    for step in range(1, len(series)):
        series[step] = 0.7 * series[step - 1] + 0.3 * rng.normal() + 0.2 * rng.normal(size=sites)
    return np.exp(series).reshape(years, 4, sites) * np.array([9, 20, 6, 2])[:, None]


def with_gaps(history, share):
    return np.where(np.random.default_rng(1).random(history.shape) < share, np.nan, history)


@pytest.mark.parametrize(("level", "gaps"), [(0, 0), (100, 0), (0, 0.1)])
def test_known_parameters_come_back(level, gaps):
    process = msp.PeriodicAR.fit(with_gaps(known_process(3000, level), gaps))
    assert process.orders.tolist() == [[1, 0], [2, 1], [1, 2]]
    assert np.allclose(process.coefficients[..., :2], COEFFICIENTS, atol=0.06)
    assert not process.multiplies.any()
    for table in process.noise:
        assert np.allclose(np.cov(table.T), [[1, 0.6], [0.6, 1]], atol=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_any_short_record_without_negative_values_gives_none(seed):
    rng = np.random.default_rng(seed)
    history = np.concatenate([rivers(25, seed=seed), np.maximum(rng.normal(seed, 1.5, (25, 4, 2)), 0)], axis=2)
    history[..., 4] += np.arange(25)[:, None] ** 2 * rng.random()  # a trend
    history = with_gaps(history, 0.05) * 10.0 ** rng.integers(-8, 8, 5)
    paths = msp.PeriodicAR.fit(history, order=[None, 1, 3][seed % 3]).sample(300, 200, seed)
    assert paths.min() >= 0
    assert np.allclose(
        paths[:, 100:, :4].mean(axis=(0, 1)), np.nanmean(history[..., :4], axis=(0, 1)), rtol=0.1, atol=0
    )


def test_the_process_has_the_statistics_of_a_skewed_record():
    history = rivers(300)
    process = msp.PeriodicAR.fit(history)
    years = process.sample(20_000, 16)[:, 12:]
    assert process.multiplies.all()
    assert np.allclose(years.mean(axis=0), history.mean(axis=0), rtol=0.03)
    assert np.allclose(years.std(axis=0), history.std(axis=0), rtol=0.08)
    assert np.allclose(np.corrcoef(years[:, 1].T), np.corrcoef(history[:, 1].T), atol=0.12)


def test_repeated_constant_and_dry_sites():
    river = rivers(40, 1)
    history = np.concatenate([river, river, 3 * river, np.full_like(river, 0.1), 0 * river], axis=2)
    paths = msp.PeriodicAR.fit(history).sample(50, 12)
    assert np.allclose(paths[..., :3], paths[..., :1] * [1, 1, 3])
    assert (paths[..., 3:] == [0.1, 0]).all()


def test_paths_go_on_from_the_end_of_the_history():
    history = known_process(500)
    history[-1, -1, 0] = 12
    process = msp.PeriodicAR.fit(history, order=1)
    assert process.sample(4000, 1)[:, 0, 0].mean() == pytest.approx(0.7 * (12 - 2), abs=0.6)
    assert np.array_equal(process.sample(3, 5, seed=4), process.sample(3, 5, seed=4))


@pytest.mark.parametrize("order", [0, [1, 0, 3]])
def test_a_stage_follows_the_recursion_and_presolve_takes_its_rows_out(order):
    history = rivers(30) - [0, 0, 8]
    process = msp.PeriodicAR.fit(history, order)

    def build(stage, t):
        bought = stage.variable("bought", lower=0, shape=2)
        stage.constraint(bought.sum() + stage.process("inflow", process, t).sum() >= 20)
        stage.cost(bought @ [1, 2])

    model = msp.Model(msp.LinearGraph(6), build)
    simulation = msp.solve(model, iterations=2, backend="highs").policy.simulate(5)
    series = np.concatenate([np.tile(history[-1], (5, 1, 1)), simulation["inflow"]], axis=1)
    for t in range(6):
        past = series[:, t + 4 - 1 - np.arange(process.coefficients.shape[2])]
        forecast = process.intercepts[t % 4] + np.einsum("sl,pls->ps", process.coefficients[t % 4], past)
        noise = simulation["inflow_noise"][:, t]
        assert np.allclose(series[:, t + 4], np.where(process.multiplies, forecast * noise, forecast + noise))

    program, noise = model.problem.nodes[1].program, model.problem.nodes[1].noise
    assert len(program.states) == np.sum(order)
    family = Family({program: noise.outcomes()[0]}, 0, np.ones(len(program.states)))
    assert len(presolve(family).removed) == len(program.constraints) - 1


def test_brazilian_plants_do_not_swing_more_than_their_record(instances):
    file = instances / "brazil-plants-data/inflow_incremental.csv"
    history = np.loadtxt(file, delimiter=",", skiprows=1)[:, 2:].reshape(-1, 12, 154)
    paths = msp.PeriodicAR.fit(file).sample(200, 60)[:, 36:]
    assert (paths.std(axis=(0, 1)) <= 1.3 * history.std(axis=(0, 1)) + 1e-9).all()
    assert paths[..., history.min(axis=(0, 1)) >= 0].min() >= 0


def test_the_plot_has_a_column_for_each_site():
    pytest.importorskip("matplotlib")
    process = msp.PeriodicAR.fit(with_gaps(rivers(30), 0.1))
    assert [axes.get_title() for axes in process.plot([2, "0"]).axes] == ["2", "0", "", ""]
    with pytest.raises(msp.InputError, match='no site "Nile"'):
        process.plot(["Nile"])


def test_bad_arguments():
    history = rivers(6)
    holed, infinite = history.copy(), history.copy()
    holed[1:, 2, 1], infinite[3, 1, 2] = np.nan, np.inf
    for arguments, message in [
        ((history[:, 0, 0],), r"must have the shape \(years, periods\)"),
        ((holed,), r'Site "1" has a value for period 3 of 4 in only 1 year'),
        ((infinite,), "year 3, period 1, site 2"),
        ((history, 5), "its 5 lag.*a lower order"),
        ((history, 1.5), "order must be a whole number"),
    ]:
        with pytest.raises(msp.InputError, match=message):
            msp.PeriodicAR.fit(*arguments)
    with pytest.raises(msp.InputError, match="needs a fitted PeriodicAR"):
        msp.Model(msp.LinearGraph(1), lambda stage, t: stage.process("inflow", history, t))


@pytest.mark.parametrize("sites", [1, 2, 3])
@pytest.mark.filterwarnings("ignore::jaxmsp.JaxmspWarning")
def test_a_plot_holds_its_legend_and_any_name(sites):
    pd, _ = pytest.importorskip("pandas"), pytest.importorskip("matplotlib")
    values, dates = np.random.default_rng(0).gamma(5, 2, (120, sites)), pd.date_range("2000", periods=120, freq="MS")
    figure = msp.PeriodicAR.fit(pd.DataFrame(values, dates).add_prefix("\x1b[31m"), order=1).plot()
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert box.x0 >= 0 and box.x1 <= figure.bbox.x1
    assert figure.axes[0].get_title() == "\\x1b[31m0"
