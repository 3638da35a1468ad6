"""Each measure against a formulation of its own: for one set of costs, and nested over a small tree."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import linprog, minimize, minimize_scalar
from scipy.special import logsumexp, rel_entr

import jaxmsp as msp
from jaxmsp.cost_to_go.risk import Measure, among, risk_penalty, risk_weights

DEMANDS, CHANCES = np.array([6.0, 1.0, 3.0]), np.array([0.2, 0.3, 0.5])
PRICES, SHORTAGE, DISCOUNT = [2.0, 4.0], 9.0, 0.9


def entropic(aversion):
    return lambda costs, chances, _: logsumexp(aversion * costs, b=chances) / aversion


def chi_squared(radius):
    """By its dual: the least, over s >= 0, of p'(c + s) + radius |c + s - mean(c + s)|."""

    def value(costs, chances, _):
        def dual(raised):
            centred = raised - raised.mean()
            length = np.sqrt(centred @ centred + 1e-22)
            return chances @ raised + radius * length, chances + radius * centred / length

        bounds, options = [(cost, None) for cost in costs], {"ftol": 1e-16, "gtol": 1e-12}
        return min(minimize(dual, costs, jac=True, bounds=bounds, options=options).fun, costs.max())

    return value


def wasserstein(radius, norm=2):
    """As an LP over transport plans."""

    def value(costs, chances, points):
        count, points = len(costs), points.reshape(len(costs), -1)
        distances = np.linalg.norm(points[:, None] - points, norm, axis=2).reshape(1, -1)
        return -linprog(-np.tile(costs, count), distances, [radius], np.eye(count).repeat(count, axis=1), chances).fun

    return value


def mean(costs, chances, _):
    return chances @ costs


def worst(costs, chances, _):
    return costs.max()


def mixed(*parts):
    return lambda *arguments: sum(share * part(*arguments) for share, part in parts)


MEASURES = [
    (msp.Entropic(0.15), entropic(0.15)),
    (msp.Entropic(40), entropic(40)),
    (msp.ModifiedChiSquared(0.15), chi_squared(0.15)),
    (msp.ModifiedChiSquared(0.7), chi_squared(0.7)),
    (msp.Wasserstein(0.8), wasserstein(0.8)),
    (msp.Wasserstein(0.4, norm=np.inf), wasserstein(0.4, np.inf)),
    (0.5 * msp.Expectation() + 0.5 * msp.WorstCase(), mixed((0.5, mean), (0.5, worst))),
    (
        sum([0.3 * msp.Entropic(0.3), msp.Wasserstein(1) * 0.6, 0.1 * msp.WorstCase()]),
        mixed((0.3, entropic(0.3)), (0.6, wasserstein(1)), (0.1, worst)),
    ),
]


def build(stage, t):
    """Stock is bought at stages 0 and 1, and demand comes at stages 1 and 2."""
    stock = stage.state("stock", initial=0, lower=0, upper=12)
    bought, short = stage.variable("bought", lower=0, upper=12 * (t < 2)), stage.variable("short", lower=0)
    demand = stage.random("demand", msp.Discrete(DEMANDS, CHANCES)) if t else 0
    stage.constraint(stock.outgoing <= stock.incoming + bought + short - demand)
    stage.cost([*PRICES, 0][t] * bought + SHORTAGE * short)


def shop():
    return msp.Model(msp.LinearGraph(3, discount=DISCOUNT), build)


def by_scalar_searches(risk):
    """At stage 1 the shop buys up to one level, whatever it has, so two searches give the optimum."""

    def least(function):
        return minimize_scalar(function, bounds=(0, 12), options={"xatol": 1e-8})

    @cache
    def last(stock):
        return DISCOUNT * risk(SHORTAGE * np.maximum(DEMANDS - stock, 0), CHANCES, DEMANDS)

    level = least(lambda stock: PRICES[1] * stock + last(stock)).x

    def first(stock):
        costs = [PRICES[1] * max(level - left, 0) + last(max(level, left)) for left in stock - DEMANDS]
        return PRICES[0] * stock + DISCOUNT * risk(np.array(costs), CHANCES, DEMANDS)

    return least(first).fun


@pytest.mark.parametrize(("measure", "reference"), MEASURES)
def test_a_value_is_right_and_its_weights_bound_every_other(measure, reference):
    rng = np.random.default_rng(0)
    for count in (1, 2, 3, 5, 9, 14):
        chances, points = rng.dirichlet(np.ones(count)), rng.integers(4, size=(count, 2)).astype(float)
        costs, others = rng.normal(size=(2, count)).round(1)
        bound = among(measure, [points])
        weights, penalty = risk_weights(bound, costs, chances), risk_penalty(bound, costs, chances)
        assert weights @ costs - penalty == pytest.approx(reference(costs, chances, points), abs=1e-6)
        assert weights @ others - penalty <= reference(others, chances, points) + 1e-9


@pytest.mark.parametrize(("measure", "reference"), MEASURES)
def test_a_nested_optimum_is_proven(measure, reference):
    optimum = by_scalar_searches(reference)
    for method in ("sddp", "bounds"):
        result = msp.solve(shop(), method, risk=measure, gap=1e-6, backend="highs")
        assert result.status == "optimal"
        assert result.lower_bound - 1e-5 <= optimum <= result.upper_bound + 1e-5


def test_a_tiny_aversion_adds_half_the_variance():
    costs, measure = DEMANDS + 1e3, msp.Entropic(1e-9)
    value = risk_weights(measure, costs, CHANCES) @ costs - risk_penalty(measure, costs, CHANCES)
    assert value - CHANCES @ costs == pytest.approx(0.5e-9 * CHANCES @ (costs - CHANCES @ costs) ** 2, rel=1e-3)


def test_wasserstein_moves_no_probability_between_nodes():
    costs, chances = np.array([0.0, 1.0, 50.0]), np.array([0.3, 0.3, 0.4])
    measure = among(msp.Wasserstein(0.2), [np.array([[0.0], [2.0]]), np.empty((1, 0))])
    assert measure(costs, chances) == pytest.approx([0.2, 0.4, 0.4])


@pytest.mark.parametrize("tail", [msp.WorstCase(), msp.CVaR(0.3)])
def test_the_extensive_form_takes_the_mean_mixed_with_a_tail(tail):
    risk = 0.25 * tail + 0.75 * msp.Expectation()
    trained = msp.solve(shop(), risk=risk, gap=1e-9, backend="highs")
    assert msp.solve(shop(), "extensive", risk=risk).objective == pytest.approx(trained.objective)


@pytest.mark.parametrize("measure", [MEASURES[k][0] for k in (0, 2, 5, 7)])
def test_a_saved_policy_knows_its_measure(measure, tmp_path):
    path = tmp_path / "shop.policy"
    first = msp.solve(shop(), risk=measure, backend="highs", output=path)
    assert msp.Policy.load(path, shop()).risk == first.policy.risk == measure.simplified()
    assert msp.solve(shop(), risk=measure, backend="highs", resume=path).lower_bound >= first.lower_bound
    with pytest.raises(msp.InputError, match="risk"):
        msp.solve(shop(), risk=0.5 * measure + 0.5 * msp.Entropic(1), backend="highs", resume=path)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: msp.solve(shop(), risk=0.5 * msp.Expectation() + msp.WorstCase()), "sum to 1, not 1.5"),
        (lambda: -1 * msp.WorstCase(), "at least 0"),
        (lambda: msp.WorstCase() + 1, "can be added"),
        (lambda: msp.Entropic(-1), "aversion"),
        (lambda: msp.ModifiedChiSquared(np.nan), "radius"),
        (lambda: msp.Wasserstein(1, norm=0.5), "norm"),
        (lambda: msp.solve(shop(), "extensive", risk=msp.Entropic(1)), "extensive form.*Entropic"),
        (lambda: msp.solve(shop(), msp.SDDP(cuts="multi"), risk=msp.Entropic(1)), "Multi cuts.*entropic"),
        (lambda: msp.solve(shop(), "sdlp", risk=msp.Wasserstein(1)), "sdlp.*no risk measure"),
    ],
)
def test_refusals(attempt, words):
    with pytest.raises(msp.InputError, match=words):
        attempt()


def test_a_wide_first_stage_gets_single_cuts_under_the_entropic_measure():
    def build(stage, t):
        stock = stage.state("stock", shape=10, initial=0, lower=0, upper=0.1)
        short = stage.variable("short", lower=0)
        if t:
            stage.constraint(stock.incoming.sum() + short >= stage.random("demand", msp.Discrete(DEMANDS, CHANCES)))
        stage.cost(2 * short if t else stock.outgoing.sum())

    result = msp.solve(msp.Model(msp.LinearGraph(2), build), risk=msp.Entropic(0.5), backend="highs")
    assert result.objective == pytest.approx(1 + entropic(0.5)(2 * (DEMANDS - 1), CHANCES, None), rel=1e-4)


class OwnEntropic(Measure):
    """A user's convex measure, which gives only its weights and their penalty."""

    def __call__(self, costs, probabilities):
        tilted = probabilities * np.exp(0.05 * (costs - costs.max()))
        return tilted / tilted.sum()

    def penalty(self, costs, probabilities):
        return rel_entr(self(costs, probabilities), probabilities).sum() / 0.05


def test_a_users_measure_with_a_penalty_is_trained_saved_and_resumed_as_convex(tmp_path):
    demands, path = np.array([10.0, 20.0, 60.0]), tmp_path / "own.policy"

    def build(stage, t):
        stock, bought = stage.state("stock", initial=0, lower=0, upper=100), stage.variable("bought", lower=0)
        demand = stage.random("demand", msp.Discrete(demands)) if t else 0
        stage.constraint(stock.outgoing <= stock.incoming + bought - demand)
        stage.cost((3 if t else 2) * bought)

    def total(stock):
        return 2 * stock + entropic(0.05)(3 * np.maximum(demands - stock, 0), np.full(3, 1 / 3), None)

    model, optimum = msp.Model(msp.LinearGraph(2), build), minimize_scalar(total, bounds=(0, 100)).fun
    trained = msp.solve(model, risk=OwnEntropic(), backend="highs", output=path)
    resumed = msp.solve(model, risk=OwnEntropic(), backend="highs", resume=path)
    for result in (trained, resumed):
        assert optimum * (1 - 1e-4) <= result.lower_bound <= optimum * (1 + 1e-9)
    with pytest.raises(msp.InputError, match="Multi cuts need a coherent"):
        msp.solve(model, msp.SDDP(cuts="multi"), risk=OwnEntropic())


def stress_case(chances, stages=3):
    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0, upper=100)
        bought, short = stage.variable("bought", lower=0), stage.variable("short", lower=0)
        demand = stage.random("demand", msp.Discrete([10, 60, 20], chances)) if t else 0
        stage.constraint(short >= demand - stock.incoming)
        stage.constraint(stock.outgoing == bought)
        stage.cost(bought + 4 * short)

    return msp.Model(msp.LinearGraph(stages), build)


@pytest.mark.parametrize("method", ["auto", "bounds", msp.SDDP(cuts="multi")])
@pytest.mark.parametrize(
    ("risk", "stage_cost"),  # at a stock of 20, which is best: 20 + 4 * 40 * the weight that reaches 60
    [
        (msp.Wasserstein(5), 20 + 160 * 5 / 40),
        (msp.ModifiedChiSquared(0.1), 20 + 160 * 0.1 * np.sqrt(2 / 3)),
        (0.5 * msp.Wasserstein(5) + 0.5 * msp.CVaR(0.1), 20 + 80 * 5 / 40),
        (msp.WorstCase(), 20),
    ],
)
def test_robust_measures_reach_an_outcome_of_probability_0(risk, stage_cost, method):
    model, options = stress_case([0.5, 0, 0.5]), {"risk": risk, "backend": "highs", "gap": 1e-8}
    result = msp.solve(model, method, output="a.policy", **options)
    assert result.objective == pytest.approx(2 * stage_cost)
    assert msp.solve(model, method, resume="a.policy", **options).objective == pytest.approx(2 * stage_cost)
    assert result.policy.simulate(50)["demand"][:, 1:].max() == 20


def test_a_measure_says_what_it_cannot_reach():
    def on_a_chain(stage, label):
        stage.cost(stage.variable("x", lower=label[1]))

    chain = msp.Model(msp.MarkovGraph([[1], [[0.5, 0.5, 0]]]), on_a_chain)
    for model, risk, words in [
        (chain, msp.Wasserstein(9), "Wasserstein changes nothing"),
        (chain, 0.5 * msp.Wasserstein(9) + 0.5 * msp.CVaR(0.5), "Wasserstein changes nothing"),
        (chain, {"root": msp.CVaR(0.5)}, "CVaR changes nothing"),
        (chain, msp.ModifiedChiSquared(0.1), "edge of weight 0"),
        (stress_case([0.5, 0, 0.5]), 0.5 * msp.Wasserstein(5) + 0.5 * msp.WorstCase(), "at node 1, 2 are left out"),
    ]:
        with pytest.warns(msp.JaxmspWarning, match=words):
            msp.solve(model, risk=risk, backend="highs")
