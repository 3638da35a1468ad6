"""Next week's run takes over this week's cuts where they hold, and says what differs where they do not."""

import numpy as np
import pytest
from scipy import stats

import jaxmsp as msp
from saved_models import train

PRICES = [20, 35, 30, 60, 45]


def lake(first=0, renamed=False, today=None, wet=None, rain=None, prices=PRICES, initial=70):
    """From week `first` on. `today` is that week's rain, and week `wet` has more."""
    offset, weeks = first if renamed else 0, range(first, len(prices))

    def build(stage, label):
        week = label + offset
        level, gas = stage.state("level", initial=initial, lower=0, upper=120), stage.variable("gas", lower=0, upper=65)
        noise = msp.Discrete([today] if today and week == first else [10, 45, 90 + 9 * (week == wet)])
        stage.constraint(level.outgoing <= level.incoming + stage.random("rain", rain or noise) + gas - 80)
        stage.cost(prices[week] * gas)

    edges = {week - offset: {week + 1 - offset: 0.95} if week + 1 in weeks else {} for week in weeks}
    return msp.Model(msp.Graph(edges, first - offset), build)


@pytest.fixture(scope="module")
def this_week():
    return train(lake(), gap=1e-9)


@pytest.mark.parametrize("renamed", [False, True])
def test_each_week_resumes_from_the_file_of_the_week_before(this_week, renamed):
    this_week.policy.save("week.policy")
    for first in (1, 2):
        model = lake(first, renamed, today=33, initial=50)
        optimum = train(model, "extensive").objective
        result = train(model, gap=1e-9, resume="week.policy", output="week.policy")
        assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))
        assert train(model, iterations=1).objective < result.history[0].objective or first == 2


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lake(1, wet=3), {}, "node 3 has other outcomes or probabilities. Its trial states"),
        (lake(1, prices=[20, 35, 30, 61, 46]), {}, "node 3 has other costs, bounds or coefficients, and so on for 1"),
        (lake(1, renamed=True, wet=3), {}, "node 2 has other outcomes or probabilities. Its trial states"),
        (lake(2, renamed=True, prices=[1, 2, 3, 4, 5]), {}, "node 1 has other costs.* 1 more. Its trial states"),
        (lake(1, prices=PRICES[:4]), {}, "node 3 is a last node in only one of them"),
        (lake(1, prices=[*PRICES, 7]), {}, "the policy has no node 5"),
        (lake(1), {"risk": {2: msp.CVaR(0.5)}}, "the risk measure or the future bound after node 2"),
    ],
)
def test_a_refusal_says_what_differs(this_week, model, options, message):
    with pytest.raises(msp.InputError, match=message):
        train(model, resume=this_week, **options)


def test_a_node_keeps_its_sample_from_week_to_week():
    rain, options = stats.uniform(20, 60), {"samples": 3, "iterations": 2}
    result = train(lake(rain=rain), **options)
    for first in (1, 2):
        result = train(lake(first, renamed=True, rain=rain), resume=result, **options)
    with pytest.raises(msp.InputError, match="gives node 1 another sample"):
        train(lake(2, renamed=True, rain=rain), resume=result, seed=1, **options)


def test_a_first_stage_with_wider_bounds_drops_the_floor_that_held_within_the_old_ones():
    def model(most):
        def build(stage, t):
            cash = stage.state("cash", initial=0, lower=0, upper=1 if t else most)
            stage.cost(-2 * cash.incoming if t else cash.outgoing)

        return msp.Model(msp.LinearGraph(2), build)

    assert train(model(50), resume=train(model(1))).objective == pytest.approx(-50)


def test_a_cycle_that_has_turned_by_a_season_keeps_its_cuts():
    def year(start):
        def build(stage, t):
            level, gas = stage.state("level", initial=5, lower=0, upper=10), stage.variable("gas", lower=0)
            stage.constraint(level.outgoing <= level.incoming + stage.random("rain", msp.Discrete([0, 6])) + gas - 4)
            stage.cost([1, 3, 2][(start + t) % 3] * gas)

        return msp.Model(msp.LinearGraph(3, 0.7, loop=0), build)

    turned = train(year(1), iterations=1, resume=train(year(0), iterations=25))
    assert turned.objective == pytest.approx(train(year(1), iterations=25).objective, rel=5e-3)


@pytest.mark.filterwarnings("ignore:.*underrate the risk", "ignore:The policy has no cuts")
def test_a_chain_resumes_from_today_and_a_refitted_one_is_simulated():
    prices = 50 + np.random.default_rng(0).normal(0, 5, (30, 4)).cumsum(axis=1)

    def seller(chain):
        def build(stage, label):
            held, sold = stage.state("held", initial=2, lower=0, upper=2), stage.variable("sold", lower=0, upper=1)
            stage.constraint(held.outgoing == held.incoming - sold)
            stage.cost(stage.process("price", chain, label) * sold)

        return msp.Model(chain.graph, build, sense="max")

    chain, refitted = msp.MarkovChain.fit(prices[:12], states=3), msp.MarkovChain.fit(prices, states=3)
    first, today = train(seller(chain), output="a.policy"), seller(chain.starting_at(52.5, stage=1))
    assert train(today, gap=1e-9, resume=first).objective == pytest.approx(train(today, "extensive").objective)
    totals = first.policy.simulate({"price": prices}, model=seller(refitted)).totals
    assert msp.Policy.load("a.policy", seller(refitted), "highs").simulate({"price": prices}).totals == pytest.approx(
        totals
    )
    with pytest.raises(msp.InputError, match=r"the policy has no node \(0, 3\)"):
        first.policy.simulate(2, model=seller(msp.MarkovChain.fit(prices, states=4)))
