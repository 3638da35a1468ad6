"""Models that break the textbook's assumptions get the right number, or a diagnosis."""

from pathlib import Path

import highspy
import pytest
from scipy import stats

import jaxmsp as msp
from jaxmsp.methods.extensive.form import extensive_optimum
from random_models import LAKE_OPTIMUM

BACKENDS = ["auto", "highs"]


def warehouse(capacity):
    def build(stage, t):
        stock = stage.state("stock", initial=10, lower=0, upper=0 if t == 2 else None)
        shipped = stage.variable("shipped", lower=0, upper=capacity)
        returns = stage.random("returns", msp.Discrete([5, 30]))
        stage.constraint(stock.outgoing == stock.incoming + returns - shipped, name="balance")
        stage.cost((3 - t) * shipped)

    return msp.Model(msp.LinearGraph(3), build)


def speculation(fine, limit=None):
    """Each unit bought earns 1, and each beyond the quota is fined later."""

    def build(stage, t):
        units = stage.state("units", initial=0, lower=0)
        if t == 0:
            stage.cost(-units.outgoing)
            return
        excess = stage.variable("excess", lower=0)
        stage.constraint(excess >= units.incoming - stage.random("quota", msp.Discrete([1e3, 5e4])))
        stage.cost(fine * excess)
        if limit is not None:
            stage.constraint(units.outgoing <= limit, name="limit")

    return msp.Model(msp.LinearGraph(2), build)


@pytest.mark.parametrize("backend", BACKENDS)
def test_feasibility_cuts(backend):
    result = msp.solve(warehouse(35), gap=1e-8, backend=backend)
    assert (result.status, result.objective) == ("optimal", pytest.approx(extensive_optimum(warehouse(35).problem)))


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_infeasible_model_is_explained_in_the_users_names(backend):
    with pytest.raises(msp.NoOptimumError, match=r"Node 2 is infeasible at stock = \d+ when returns = 30") as caught:
        msp.solve(warehouse(31), backend=backend)
    assert caught.value.status == "infeasible"
    assert "balance, shipped <= 31, stock <= 0" in str(caught.value)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel("node-2.lp")
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible


def test_the_lp_file_overwrites_nothing():
    Path("node-2.lp").write_text("mine")
    with pytest.raises(msp.NoOptimumError, match=r"node-2-2\.lp"):
        msp.solve(warehouse(31), backend="highs")
    assert Path("node-2.lp").read_text() == "mine"


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_stage_that_is_unbounded_until_it_has_cuts(backend):
    result = msp.solve(speculation(1.5), gap=1e-8, backend=backend)
    assert (result.status, result.first_stage["units"]) == ("optimal", pytest.approx(5e4))


def test_an_unbounded_model_names_the_variable():
    with pytest.raises(msp.NoOptimumError, match="units at node 0 can improve it without limit") as caught:
        msp.solve(speculation(0.5), backend="highs")
    assert caught.value.status == "unbounded"


def test_a_model_that_is_infeasible_later_is_not_called_unbounded():
    with pytest.raises(msp.NoOptimumError, match="limit") as caught:
        msp.solve(speculation(0.5, limit=-1), backend="highs")
    assert caught.value.status == "infeasible"


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e11])
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_steep_penalty_gives_no_false_bound(backend, penalty):
    def lake_with(price):
        def build(stage, t):
            level = stage.state("level", initial=110, lower=0, upper=130)
            release, spill, short = (stage.variable(name, lower=0) for name in ("release", "spill", "short"))
            gas = stage.variable("gas", lower=0, upper=37)
            rain = stage.random("rain", msp.Discrete([13, 41, 87]))
            stage.constraint(level.outgoing == level.incoming + rain - release - spill)
            stage.constraint(release + gas + short == 77)
            stage.cost([11, 17, 29, 13][t] * gas + price * short)

        return msp.Model(msp.LinearGraph(4), build)

    exact = extensive_optimum(lake_with(1e4).problem)  # that price is avoided already, so a higher one changes nothing
    result = msp.solve(lake_with(penalty), backend=backend, gap=1e-4)
    assert result.lower_bound <= exact * (1 + 1e-6)
    assert result.upper_bound >= exact * (1 - 1e-6)
    assert result.objective == pytest.approx(exact, rel=1e-4)


def test_a_state_just_outside_its_bounds_leaves_the_stage_feasible():
    policy = msp.solve(warehouse(35), backend="highs").policy
    assert policy.decide(2, state={"stock": 5 + 1e-8}, random={"returns": 30})["shipped"] == pytest.approx(35)


def newsvendor(demand):
    def build(stage, t):
        papers = stage.state("papers", initial=0, lower=0, upper=200)
        if t == 0:
            stage.cost(papers.outgoing)
            return
        sold = stage.variable("sold", lower=0, upper=stage.random("demand", demand))
        stage.constraint(sold <= papers.incoming)
        stage.cost(-4 * sold)

    return msp.Model(msp.LinearGraph(2), build)


def test_a_sample_proves_nothing_and_is_the_same_for_every_method():
    model = newsvendor(stats.uniform(0, 100))
    sddp, whole = (msp.solve(model, m, samples=300, seed=5, gap=1e-8, backend="highs") for m in ("sddp", "extensive"))
    assert sddp.objective == pytest.approx(whole.objective)
    assert sddp.first_stage["papers"] == pytest.approx(75, abs=0.5)
    assert sddp.estimate.mean == pytest.approx(-112.5, abs=2 * sddp.estimate.half_width)
    for result in (sddp, whole):
        assert (result.status, result.lower_bound, result.upper_bound) == ("converged", None, None)
        assert "sample of 300" in " ".join(result.notes)


def test_a_cycle_without_a_lower_bound_asks_for_one():
    def build(stage, _):
        debt = stage.state("debt", initial=1)
        stage.constraint(debt.outgoing == 0.5 * debt.incoming)
        stage.cost(debt.incoming)

    model = msp.Model(msp.LinearGraph(1, discount=0.5, loop=0), build)
    with pytest.raises(msp.InputError, match="future_bound"):
        msp.solve(model, backend="highs")
    assert msp.solve(model, future_bound=0, iterations=40, backend="highs").objective == pytest.approx(4 / 3, rel=1e-4)


def loose_lake(limit=None, penalty=None, prices=(20, 35, 30, 60), most_gas=None):
    """The lake, with a `limit` that never binds, or with a `penalty` on slack that is never used."""

    def build(stage, t):
        level = stage.state("level", initial=70, lower=0, upper=120)
        release, spill, idle = (stage.variable(name, lower=0, upper=limit) for name in ("release", "spill", "idle"))
        gas = stage.variable("gas", lower=0, upper=most_gas or limit)
        slack = stage.variable("slack", shape=4, lower=0, upper=None if penalty else 0)
        rain = stage.random("rain", msp.Discrete([10, 45, 90]))
        stage.constraint(level.outgoing == level.incoming + rain - release - spill - idle + slack[0] - slack[1])
        stage.constraint(release + gas + slack[2] - slack[3] == 80)
        stage.cost(prices[t] * gas + (penalty or 0) * slack.sum())

    return msp.Model(msp.LinearGraph(4), build)


@pytest.mark.parametrize("options", [{"limit": 1e9}, {"limit": 1e12}, {"penalty": 1e9}, {"penalty": 1e12}], ids=str)
@pytest.mark.parametrize(("method", "backend"), [("auto", "auto"), ("auto", "highs"), ("extensive", "highs")])
def test_huge_data_in_the_majority_do_not_hide_the_ordinary_ones(method, backend, options):
    result = msp.solve(loose_lake(**options), method, backend=backend, gap=1e-6)
    assert (result.status, result.objective) == ("optimal", pytest.approx(LAKE_OPTIMUM, rel=2e-6))


def test_loose_bounds_do_not_hide_infeasibility():
    with pytest.raises(msp.NoOptimumError, match="gas <= 10"):
        msp.solve(loose_lake(limit=1e9, most_gas=10), backend="highs")


def test_the_gap_does_not_depend_on_the_unit_of_money():
    result = msp.solve(loose_lake(prices=(20e-15, 35e-15, 30e-15, 60e-15)), "bounds", backend="highs")
    assert (result.lower_bound, result.upper_bound) == pytest.approx((1e-15 * LAKE_OPTIMUM,) * 2, rel=1e-4, abs=0)


def test_stages_of_one_shape_may_differ_in_scale():
    def build(stage, t):
        buy = stage.variable("buy", lower=0)
        stage.constraint(buy >= stage.random("demand", msp.Discrete([[0.01, 0.02], [1e8, 2e8]][t])))
        stage.cost([1000, 1e-8][t] * buy)

    assert msp.solve(msp.Model(msp.LinearGraph(2), build), backend="highs").objective == pytest.approx(16.5)


def test_a_tiny_gain_without_limit_is_unbounded():
    def build(stage, t):
        units, work = stage.state("units", initial=0, lower=0), stage.variable("work", lower=1)
        stage.cost(1000 * work - 1e-6 * t * units.incoming)

    with pytest.raises(msp.NoOptimumError, match="unbounded"):
        msp.solve(msp.Model(msp.LinearGraph(2), build), backend="highs")


def hoarding(stages):
    """Now and then goods are paid to be taken, and only the next stage says how many are too many."""

    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0)
        buy, excess = stage.variable("buy", lower=0), stage.variable("excess", lower=0)
        price = stage.random("price", msp.Discrete([-1, 2, 3], [0.02, 0.5, 0.48]))
        stage.constraint(stock.outgoing == stock.incoming + buy - 5)
        stage.constraint(excess >= stock.incoming - 500)
        stage.cost((price if t < stages - 1 else 2) * buy + 5 * excess)

    return msp.Model(msp.LinearGraph(stages), build)


def test_a_rare_unbounded_lane_does_not_make_the_model_unbounded():
    model = hoarding(3)
    assert msp.solve(model, "doasa", backend="highs").objective == pytest.approx(extensive_optimum(model.problem))


def test_a_chain_of_unbounded_stages_has_a_bound_within_three_iterations():
    model = hoarding(7)
    assert msp.solve(model, iterations=3, backend="highs").lower_bound <= extensive_optimum(model.problem)


def test_an_iteration_in_a_barely_discounted_cycle_ends():
    def build(stage, _):
        stage.cost(stage.state("level", initial=1, lower=1, upper=2).outgoing)

    result = msp.solve(msp.Model(msp.LinearGraph(1, discount=1 - 1e-7, loop=0), build), iterations=1, backend="highs")
    assert result.objective == pytest.approx(1e7)
    assert result.lp_solves["highs"] < 5000


def test_a_future_bound_that_is_too_high_is_caught_when_the_bounds_cross():
    def build(stage, _):
        stage.cost(stage.state("level", initial=1, lower=1, upper=2).outgoing)

    with pytest.raises(msp.JaxmspError, match="crossed"):
        msp.solve(msp.Model(msp.LinearGraph(1, discount=0.5, loop=0), build), "bounds", future_bound=9, backend="highs")
