import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.methods.extensive.form import extensive_optimum

linopy = pytest.importorskip("linopy")
pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

DAYS, GOODS = pd.RangeIndex(6, name="day"), pd.Index(["tea", "rice"], name="good")
PRICES = np.array([[2, 5, 3, 7, 4, 8], [6, 3, 5, 2, 9, 4]], float)


def demands(seed):
    return np.random.default_rng(seed).uniform(1, 9, PRICES.shape)


def shop(demand, prices=PRICES, form="backward", rent=1.5, budget=70.0, sense="min"):
    demand, prices = (pd.DataFrame(data, GOODS, DAYS) for data in (demand, prices))
    m = linopy.Model()
    room = m.add_variables(0, name="room")
    buy, stock = (m.add_variables(0, coords=[GOODS, DAYS], name=name) for name in ("buy", "stock"))
    if form == "forward":
        m.add_constraints(stock.isel(day=0) - buy.isel(day=0) == -demand[0], name="start")
        following = (stock - buy).isel(day=slice(1, None)).assign_coords(day=DAYS[:-1])
        m.add_constraints(following - stock.isel(day=slice(-1)) == -demand.shift(-1, axis=1).iloc[:, :-1], name="flow")
    elif form == "loop":
        for day in DAYS:
            before = stock.sel(day=day - 1, drop=True) if day else 0
            m.add_constraints((stock - buy).sel(day=day, drop=True) - before == -demand[day], name=f"flow{day}")
    else:
        before = stock.roll(day=1) if form == "cyclic" else stock.shift(day=1).to_linexpr().fillna(0)
        m.add_constraints(stock - before - buy == -demand, name="flow")
    m.add_constraints(stock.sum("good") <= room, name="space")
    m.add_constraints(buy <= 12, name="van")
    m.add_constraints(buy.sum() <= budget + 30, name="budget")
    cost = (prices * buy).sum() + rent * room
    m.add_objective(cost if sense == "min" else -cost, sense=sense)
    return m


def by_hand(years):
    """The same shop as a model of our own, with a stage for each day."""

    def build(stage, t):
        room = stage.state("room", initial=0, lower=0)
        stock = stage.state("stock", shape=2, initial=0, lower=0)
        if t == 0:
            stage.constraint(stock.outgoing == 0)
            stage.cost(1.5 * room.outgoing)
            return
        demand, price = stage.random("year", msp.Discrete(np.array(years)[..., t - 1]))
        buy = stage.variable("buy", shape=2, lower=0, upper=12)
        stage.constraint(room.outgoing == room.incoming)
        stage.constraint(stock.outgoing == stock.incoming + buy - demand)
        stage.constraint(stock.outgoing.sum() <= room.incoming)
        stage.cost(price @ buy)

    return msp.Model(msp.LinearGraph(len(DAYS) + 1), build)


@pytest.mark.parametrize(
    ("form", "per_stage", "sense"),
    [("backward", 4, "max"), ("forward", 1, "min"), ("loop", 2, "min"), ("cyclic", 2, "max")],
)
def test_one_model_keeps_its_optimum(form, per_stage, sense):
    m = shop(demands(0), form=form, sense=sense)
    model = msp.from_linopy(m, "day", per_stage)
    m.solve("highs", output_flag=False)
    result = msp.solve(model, gap=1e-9, backend="highs")
    assert result.objective == pytest.approx(m.objective.value)
    tables = model.tables(result.policy.simulate(1))
    assert np.allclose(tables["buy"].T, m.solution["buy"]) and list(tables["buy"]) == list(GOODS)
    assert tables["room"] == pytest.approx(float(m.solution["room"]))
    assert tables["dual:space"].sum() == pytest.approx(float(m.dual["space"].sum()))  # the rent, which sets the room


@pytest.mark.parametrize("per_stage", [1, 2, 4])
def test_the_dual_of_a_row_that_looks_ahead_stands_at_its_own_step(per_stage):
    def depot(prices):
        m = shop(demands(0) + 1, np.array([prices, prices]), "forward", rent=0.0, budget=900)
        m.add_objective(m.objective.expression + m.variables["stock"].sum(), overwrite=True)
        return m

    falling = np.arange(9.0, 3.0, -1)  # so nothing is stored, and each dual is the next day's price
    model = msp.from_linopy([depot(falling), depot(falling - 0.5)], "day", per_stage)
    tables = model.tables(msp.solve(model, backend="highs").policy.simulate("validation"), 1)
    assert np.allclose(tables["dual:flow"]["tea"], [*(0.5 - falling[1:]), np.nan], equal_nan=True)


def test_squares_may_be_uncertain_and_products_are_refused():
    def plant(steepness):
        m = linopy.Model()
        made = m.add_variables(0, coords=[DAYS], name="made")
        m.add_constraints(made >= 2, name="orders")
        m.add_objective((steepness * made * made).sum() + made.sum())
        return m

    model = msp.from_linopy({"mild": plant(1), "hard": plant(3)}, "day", 3, probabilities={"hard": 0.25, "mild": 0.75})
    assert extensive_optimum(model.problem) == pytest.approx(6 * (1.5 * 2**2 + 2))
    with pytest.raises(msp.InputError, match='square of "made" at step 0 has the wrong sign'):
        msp.from_linopy(plant(-1), "day", 3)
    m = plant(1)
    m.add_objective((m["made"] * m["made"].roll(day=1)).sum(), overwrite=True)
    with pytest.raises(msp.InputError, match='multiplies "made" at step 0 by "made" at step 5'):
        msp.from_linopy(m, "day", 3)


@pytest.mark.parametrize("form", ["backward", "loop"])
def test_several_models_are_the_outcomes_of_each_stage(form):
    years = [(demands(1), PRICES), (demands(2), PRICES[::-1])]
    model = msp.from_linopy([shop(*year, form=form, budget=900) for year in years], dimension="day", per_stage=1)
    assert extensive_optimum(model.problem) == pytest.approx(extensive_optimum(by_hand(years).problem))
    assert set(model.problem.nodes[3].program.states) == {"room", "stock[tea][0]", "stock[rice][0]", "budget.total"}


def test_integer_variables_stay_whole():
    m = shop(demands(0))
    relaxed = extensive_optimum(msp.from_linopy(m, "day", 2).problem)
    m.add_constraints(m.variables["buy"] == 4 * m.add_variables(0, 3, [GOODS, DAYS], name="crates", integer=True))
    model = msp.from_linopy(m, "day", 2)
    m.solve("highs", output_flag=False)
    assert msp.solve(model, "extensive", gap=1e-9).objective == pytest.approx(m.objective.value)
    assert m.objective.value > relaxed + 1


def test_a_written_model_keeps_its_optimum():
    model = msp.from_linopy([shop(demands(seed)) for seed in (1, 2)], "day", 4)
    msp.write(model, "shop.sof.json")
    assert extensive_optimum(msp.read("shop.sof.json").problem) == pytest.approx(extensive_optimum(model.problem))


def test_limits_that_cross_are_diagnosed_by_name():
    m = shop(demands(0))
    m.add_constraints(m.variables["buy"] >= 13, name="contract")
    with pytest.raises(msp.NoOptimumError, match="contract"):
        msp.solve(msp.from_linopy(m, "day", 2), backend="highs")


@pytest.mark.parametrize(
    ("one", "other", "message"),
    [
        ({"form": "forward"}, {"form": "forward", "demand": demands(1)}, "revealed a stage late"),
        ({}, {"rent": 2}, '"room.cost" has no time dimension'),
        ({}, {"budget": 80}, '"budget" spans several stages'),
        ({}, {"sense": "max"}, "the other maximises"),
        ({}, {"form": "loop"}, '"flow" is missing from model 0 or model 1'),
    ],
)
def test_what_cannot_be_staged_is_refused(one, other, message):
    with pytest.raises(msp.InputError, match=message):
        msp.from_linopy([shop(**{"demand": demands(0)} | changes) for changes in (one, other)], "day", 2)


def test_wrong_arguments():
    m = shop(demands(0))
    for arguments, message in [
        ((m, "time", 2), 'No variable has the dimension "time". Their dimensions are "day", "good"'),
        ((m, "day", 0), "per_stage must be a whole number"),
        (([], "day", 2), "A linopy.Model is needed"),
        (("model.nc", "day", 2), "A linopy.Model is needed"),
    ]:
        with pytest.raises(msp.InputError, match=message):
            msp.from_linopy(*arguments)
    for probabilities, message in [([0.5, 0.6], "sum to 1, not 1.1"), ([1], "list 2"), ([2, -1], "above 0")]:
        with pytest.raises(msp.InputError, match=message):
            msp.from_linopy([m, m], "day", 2, probabilities=probabilities)
    m.add_variables(1, 5, semi_continuous=True, coords=[DAYS, GOODS], name="open")
    with pytest.raises(msp.InputError, match=r'"open\[tea\]" is semi-continuous'):
        msp.from_linopy(m, "day", 2)
