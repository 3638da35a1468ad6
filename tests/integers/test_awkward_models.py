"""Integer models that lack recourse, bounds or an optimum, and what is refused."""

import numpy as np
import pytest
from scipy import stats

import jaxmsp as msp
from jaxmsp.examples import commitment


def solved(model, method="auto", **options):
    return msp.solve(model, method, **{"gap": 1e-7, "backend": "highs"} | options)


def pairs(integer, least=0, most=7):
    """Stock costs less the nearer it is to 3, but it can only be shipped in pairs, and none may be left."""

    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=least, upper=most, integer=integer)
        if t == 0:
            distance = stage.variable("distance", lower=0)
            stage.constraint(distance >= 2 * (3 - stock.outgoing))
            stage.constraint(distance >= stock.outgoing - 3)
            stage.cost(distance)
        else:
            stage.constraint(2 * stage.variable("pairs", lower=0, integer=True) == stock.incoming)

    return msp.Model(msp.LinearGraph(2), build)


@pytest.mark.parametrize("kind", ["auto", "relaxed", "strengthened", "lagrangian"])
def test_an_integer_state_without_recourse_is_cut_off(kind):
    result = solved(pairs(integer=True), msp.SDDP(integer_cuts=kind))
    assert (result.status, result.objective, result.first_stage["stock"]) == ("optimal", 1, 4)


def test_feasibility_cuts_in_digits_are_saved():
    solved(pairs(integer=True), msp.SDDP(integer_cuts="relaxed"), output="pairs.policy")
    assert msp.Policy.load("pairs.policy", pairs(integer=True)).decide(0)["stock"] == 4


def test_a_sample_proves_nothing_and_its_policy_meets_other_outcomes():
    def build(stage, _):
        crates = stage.state("crates", initial=0, lower=0, integer=True)
        bought, lost = stage.variable("bought", lower=0, upper=3, integer=True), stage.variable("lost", lower=0)
        used = stage.variable("used", lower=0, integer=True)
        stage.constraint(crates.outgoing == crates.incoming + 2 * bought - used)
        stage.constraint(used + lost >= stage.random("demand", stats.uniform(0, 5)))
        stage.cost(3 * bought + 0.1 * crates.outgoing + 4 * lost)

    model = msp.Model(msp.LinearGraph(2), build)
    result = solved(model, samples=3, simulate=20)
    assert (result.status, result.lower_bound) == ("converged", None)
    assert result.objective == pytest.approx(solved(model, "extensive", samples=3).objective)
    assert np.isfinite(result.estimate.mean)


def test_a_continuous_state_without_recourse_is_cut_off_or_refused():
    assert solved(pairs(integer=False, most=3.5)).objective == pytest.approx(2)
    with pytest.raises(msp.InputError, match=r"Node 1 has no recourse at stock = 3.*method=.extensive"):
        solved(pairs(integer=False))
    assert solved(pairs(integer=False), "extensive").objective == pytest.approx(1)


@pytest.mark.parametrize(
    ("method", "message"), [("auto", "no whole values of stock, pairs"), ("extensive", "infeasible")]
)
def test_a_model_whose_relaxation_alone_is_feasible(method, message):
    with pytest.raises(msp.NoOptimumError, match=message) as raised:
        solved(pairs(integer=True, least=3, most=3), method)
    assert raised.value.status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "extensive"])
@pytest.mark.parametrize(("total", "status"), [(4, "unbounded"), (3, "infeasible")])
def test_a_ray_proves_nothing_without_a_whole_solution(method, total, status):
    def build(stage, t):
        stage.state("idle", initial=0, lower=0, upper=1)
        if t == 0:
            stage.cost(-stage.variable("gain", lower=0, integer=True))
        else:
            stage.constraint(2 * stage.variable("pairs", integer=True) == total)

    with pytest.raises(msp.NoOptimumError) as raised:
        solved(msp.Model(msp.LinearGraph(2), build), method)
    assert raised.value.status == status


def test_a_stage_that_only_later_costs_bound():
    def build(stage, t):
        debt = stage.state("debt", initial=0, lower=0, integer=True)
        if t == 0:
            stage.cost(-debt.outgoing)
        else:
            fines = stage.variable("fines", lower=0, integer=True)
            stage.constraint(fines >= debt.incoming - stage.random("limit", msp.Discrete([40, 55])))
            stage.cost(3 * fines)

    result = solved(msp.Model(msp.LinearGraph(2), build))
    assert (result.status, result.objective) == ("optimal", pytest.approx(-40))


@pytest.mark.parametrize("limit", [1e9, 1e30, None])
def test_a_state_that_only_its_rows_bound(limit):
    def build(stage, t):
        crates = stage.state("crates", initial=5, lower=0, upper=limit, integer=True)
        threes = stage.variable("threes", lower=0, upper=limit, integer=True)
        twos = stage.variable("twos", lower=0, upper=1, integer=True)
        stage.constraint(crates.outgoing == crates.incoming - 3 * threes - 2 * twos)
        stage.cost([3.1, 3.5, 1][t] * threes + [1, 1.5, 2][t] * twos)

    result = solved(msp.Model(msp.LinearGraph(3), build, sense="max"))
    assert (result.status, result.objective) == ("optimal", pytest.approx(5.5))


@pytest.mark.parametrize("method", ["auto", "extensive"])
@pytest.mark.parametrize("big", [1e3, 1e7, 1e10, 1e13])
def test_a_big_m_does_not_let_a_closed_plant_produce(method, big):
    def build(stage, t):
        is_open = stage.state("open", initial=0, lower=0, upper=1, integer=True)
        made, bought = stage.variable("made", lower=0), stage.variable("bought", lower=0)
        stage.constraint(made <= big * is_open.outgoing)
        stage.constraint(made + bought == stage.random("demand", msp.Discrete([1, 8])))
        stage.cost(10 * is_open.outgoing + made + 3 * bought)

    result = solved(msp.Model(msp.LinearGraph(2), build), method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(3 + 18))


def machine(graph):
    def build(stage, _):
        on = stage.state("on", initial=0, lower=0, upper=1, integer=True)
        started, bought = stage.variable("started", lower=0), stage.variable("bought", lower=0)
        stage.constraint(started >= on.outgoing - on.incoming)
        stage.constraint(bought + 10 * on.outgoing >= stage.random("demand", msp.Discrete([1, 2, 7])))
        stage.cost(4 * started + 6 * on.outgoing + 2 * bought)

    return msp.Model(graph, build)


def machine_value(stages, discount):
    off = on = 0.0
    for _ in range(stages):
        costs = [[min(2 * d + discount * off, start + 6 + discount * on) for d in (1, 2, 7)] for start in (4, 0)]
        off, on = np.mean(costs, axis=1)
    return off


def test_a_huge_tree_with_few_states_is_proven():
    result = solved(machine(msp.LinearGraph(13)))
    assert (result.status, result.objective) == ("optimal", pytest.approx(machine_value(13, 1)))


def test_an_infinite_horizon():
    result = solved(machine(msp.LinearGraph(1, discount=0.6, loop=0)), iterations=20)
    assert machine_value(100, 0.6) * (1 - 1e-4) <= result.lower_bound <= machine_value(100, 0.6) * (1 + 1e-9)


def test_relaxed_cuts_run_on_the_kernel():
    result = solved(machine(msp.LinearGraph(3)), backend="simplex")
    assert (result.status, result.objective) == ("optimal", pytest.approx(machine_value(3, 1)))
    assert result.lp_solves["simplex"] > 0 == result.lp_solves["highs"]


def test_a_future_bound_is_not_refuted_by_a_relaxation():
    result = solved(machine(msp.LinearGraph(2)), future_bound=4.0)
    assert result.objective == pytest.approx(machine_value(2, 1))


@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_the_time_limit_ends_a_hard_milp(method):
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))

    def build(stage, _):
        chosen = stage.variable("chosen", lower=0, upper=1, shape=50, integer=True)
        missed = stage.variable("missed", lower=0, shape=6)
        stage.constraint(weights @ chosen + missed == weights.sum(axis=1) // 2)
        stage.cost(missed.sum())

    result = solved(msp.Model(msp.LinearGraph(1), build), method, time_limit=0.5)
    assert result.status == "time_limit"
    assert result.seconds["total"] < 20


@pytest.mark.parametrize("method", ["bounds", "sd", "sdr", "sdlp", "msd", msp.SDDP(regularise=True)], ids=str)
def test_a_method_that_needs_convexity_refuses(method):
    with pytest.raises(msp.InputError, match="needs a convex cost-to-go, and this model has integer variables"):
        solved(pairs(integer=True), method)


def test_wrong_settings_are_named():
    with pytest.raises(msp.InputError, match="integer_cuts must be one of auto, relaxed"):
        msp.SDDP(integer_cuts="benders")
    with pytest.raises(msp.InputError, match='For "x", integer must be True or False'):
        msp.Model(msp.LinearGraph(1), lambda stage, _: stage.variable("x", integer="no"))


def test_the_example_has_the_optimum_of_dynamic_programming():
    counts, value = np.arange(commitment.TURBINES + 1), np.zeros(commitment.TURBINES + 1)
    for load in reversed(commitment.LOADS):
        needed = load - np.array(commitment.WINDS)[:, None]
        power = np.clip(needed, commitment.LEAST_POWER * counts, commitment.MOST_POWER * counts)
        energy = commitment.FUEL_COST * power + commitment.IMPORT_COST * np.maximum(needed - power, 0)
        onward = (commitment.START_COST * np.maximum(counts - counts[:, None], 0) + value).min(axis=1)
        value = commitment.CHANCES @ energy + commitment.RUNNING_COST * counts + onward
    result = solved(commitment.model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(value[1]))
    assert value[1] == pytest.approx(38320)


def test_an_entropic_risk_carries_its_penalty_into_cuts_in_digits():
    def build(stage, t):
        hired = stage.state("hired", initial=0, lower=0, upper=5, integer=True)
        if t == 0:
            stage.cost(4 * hired.outgoing)
        else:
            extra = stage.variable("extra", lower=0, integer=True)
            stage.constraint(hired.incoming + extra >= stage.random("demand", msp.Discrete([0.5, 2.2, 3.1])))
            stage.cost(5 * extra)

    costs = [4 * n + 10 * np.log(np.exp(0.5 * np.maximum(np.array([1, 3, 4]) - n, 0)).mean()) for n in range(6)]
    result = solved(msp.Model(msp.LinearGraph(2), build), risk=msp.Entropic(0.1))
    assert (result.status, result.objective) == ("optimal", pytest.approx(min(costs)))
