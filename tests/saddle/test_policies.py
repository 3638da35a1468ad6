"""What a policy with saddle cuts can do, and what is refused by name."""

import numpy as np
import pytest
from scipy import stats

import jaxmsp as msp
from jaxmsp.examples import hidden_demand
from saddle_models import Store, shop

STORE = Store.random(2, 1, 2)


@pytest.fixture(scope="module")
def result():
    return msp.solve(STORE.model(), gap=1e-6)


def test_a_simulation_reports_beliefs_by_bayes_rule_and_the_true_costs(result):
    simulation = result.policy.simulate(400)
    assert not any(name.startswith("#") for name in simulation)
    assert abs(simulation.estimate.mean - result.objective) < 2 * simulation.estimate.half_width
    for outcomes, beliefs in zip(simulation["outcome"][:20], simulation["belief"]):
        prior = STORE.first
        for t, (outcome, belief) in enumerate(zip(outcomes, beliefs)):
            joint = prior * STORE.chances[t][:, (STORE.table[t] == outcome).all(axis=1).argmax()]
            assert belief == pytest.approx(joint / joint.sum())
            prior = joint @ STORE.moves[t]


def test_decide_repeats_a_simulation_from_its_belief_at_any_node_of_the_list(result):
    paths = result.policy.simulate(10)
    state, random = {name: paths[name][:, 0] for name in ("stock", "past")}, {"outcome": paths["outcome"][:, 1]}
    by_label = {(1, regime): paths["belief"][:, 1, regime] for regime in range(2)}
    for node, belief in (((1, 0), paths["belief"][:, 1]), ((1, 1), by_label)):
        decision = result.policy.decide(node, state, random, belief)
        assert decision["stock"] == pytest.approx(paths["stock"][:, 1], abs=1e-7)
        assert decision.cost == pytest.approx(paths.costs[:, 1])
    after = result.policy.cost_to_go((1, 0), {name: decision[name] for name in ("stock", "past")}, by_label)
    assert after.value == pytest.approx(decision.cost_to_go)


@pytest.mark.parametrize("belief", [None, [0.5, 0.6], [1.5, -0.5], [1.0], {(0, 0): 1.0}, "busy"])
def test_a_wrong_belief_is_refused(result, belief):
    with pytest.raises(msp.InputError, match=r"belief|not a number"):
        result.policy.decide((1, 0), {"stock": 1, "past": [3]}, {"outcome": STORE.table[1, 0]}, belief)


def test_recorded_outcomes_need_no_nodes_and_an_unknown_one_says_nothing():
    policy = msp.solve(hidden_demand.model, iterations=1, backend="highs").policy
    in_a_hit = policy.simulate({"demand": [[40, 25, 40, 10, 10]]})["belief"][0, :, 1]
    assert in_a_hit == pytest.approx([6 / 7, 6 / 7, 36 / 37, 6 / 7, 1 / 2])


def test_a_saved_policy_decides_alike_and_trains_on(result, tmp_path):
    result.policy.save(tmp_path / "policy")
    loaded = msp.Policy.load(tmp_path / "policy", STORE.model())
    assert loaded.simulate(20).totals == pytest.approx(result.policy.simulate(20).totals)
    resumed = msp.solve(STORE.model(), resume=tmp_path / "policy", iterations=1)
    assert resumed.objective == pytest.approx(result.objective, rel=1e-6)
    with pytest.raises(msp.InputError, match="other data"):
        msp.solve(Store(**vars(STORE) | {"start": STORE.start + 1}).model(), resume=tmp_path / "policy")


def test_the_policy_of_hidden_nodes_fits_no_model_that_sees_them():
    with pytest.raises(msp.InputError, match="other states"):
        msp.solve(shop(0.3), iterations=1).policy.simulate(2, model=shop(0.3, hide=False))


def buyer(stage, t, shocks=(0.9, 1.1)):
    price, stock = stage.state("price", initial=10), stage.state("stock", initial=0, lower=0, upper=3)
    bought = stage.variable("bought", lower=0)
    stage.constraint(price.outgoing == stage.random("factor", msp.Discrete(shocks)) * price.incoming)
    stage.constraint(stock.outgoing <= stock.incoming + bought - 1)
    stage.cost(price.outgoing * bought)
    return price, bought


def test_a_policy_decides_at_prices_that_training_cannot_reach():
    policy = msp.solve(msp.Model(msp.LinearGraph(3), buyer)).policy
    decision = policy.decide(1, {"price": [0.01, 1e4], "stock": [0, 0]}, {"factor": 1})
    assert decision["bought"][0] == pytest.approx(2) and decision["bought"][1] >= 1 - 1e-9


def also(add):
    return lambda: msp.Model(msp.LinearGraph(3), lambda stage, t: add(stage, *buyer(stage, t)))


def hidden(build):
    graph = msp.Graph({"wet": {}, "dry": {}}, {"wet": 0.5, "dry": 0.5}, hidden=[["wet", "dry"]])
    return lambda: msp.Model(graph, build)


def solved(model, **options):
    return lambda: msp.solve(model(), **options)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (
            also(lambda stage, price, bought: stage.constraint(bought <= price.outgoing, "cap")),
            '"price".*"cap".*Markov',
        ),
        (also(lambda stage, price, bought: stage.cost(price.incoming * price.outgoing)), "another price"),
        (also(lambda stage, price, bought: stage.cost(stage.variable("x") * bought)), 'not convex.*Neither "bought"'),
        (solved(also(lambda stage, *_: stage.variable("on", integer=True))), "integer variables"),
        (solved(lambda: msp.Model(msp.LinearGraph(3), lambda *node: buyer(*node, (-1, 1)))), "finite bounds"),
        (solved(lambda: msp.Model(msp.LinearGraph(1, 0.9, loop=0), lambda *node: buyer(*node, (2,)))), "does not fade"),
        (solved(STORE.model, risk=msp.CVaR(0.5)), "risk measure"),
        (solved(STORE.model, method="bounds"), "bounds method does not take"),
        (solved(STORE.model, method=msp.SDDP(cuts="multi")), "multi"),
        (solved(STORE.model, samples=2), "give the hidden node"),
        (solved(lambda: shop(0.5, 0.0, ([0, 1], [1, 2]), most_bought=0)), "rule out"),
        (hidden(lambda stage, node: stage.cost(len(node) + (node == "wet"))), "wet and dry.*costs differ"),
        (hidden(lambda stage, node: stage.random("rain", stats.norm())), "Discrete"),
        (lambda: msp.Graph({"wet": {}, "dry": {}}, "wet", hidden=["wet", "dry"]), "list of lists"),
        (lambda: msp.Graph({"wet": {}, "dry": {}}, "wet", hidden=[["wet", "damp"]]), "damp"),
        (lambda: msp.value_of_information(STORE.model()), "value_of_information"),
    ],
)
def test_what_saddle_cuts_cannot_do_is_refused_by_name(action, message):
    with pytest.raises(msp.InputError, match=message):
        action()


def test_tools_that_need_convex_cuts_refuse_the_policy(result, tmp_path):
    for action in (
        lambda: msp.water_values(result, "stock", [1]),
        lambda: msp.backtest(result.policy, {"outcome": np.zeros((3, 3))}),
        lambda: result.policy.write_cuts(tmp_path / "cuts.json"),
        lambda: result.policy.simulate(2, start=(1, 0), state={"stock": 1, "past": [1]}),
        lambda: msp.write(STORE.model(), tmp_path / "store.sof.json"),
        lambda: msp.solve(STORE.model(), warm_start=result),
    ):
        with pytest.raises(msp.InputError, match=r"does not take a model with prices .* and hidden nodes"):
            action()


def seller(extra_rain=0.0):
    def build(stage, t):
        volume, price = stage.state("volume", initial=20, lower=0, upper=150), stage.state("price", initial=40)
        sold, shock = stage.variable("sold", lower=0, upper=90), stage.random("shock", msp.Discrete([-14, 14][: t + 1]))
        stage.constraint(price.outgoing == 8 + 0.8 * price.incoming + shock, name="market")
        stage.constraint(volume.outgoing <= volume.incoming + 10 + extra_rain * (t == 0) - sold, name="water")
        stage.cost(price.outgoing * sold)

    return msp.Model(msp.LinearGraph(2), build, sense="max")


def test_the_equation_of_a_price_has_no_dual_and_the_other_rows_have_theirs():
    result = msp.solve(seller(), gap=1e-8, backend="highs")
    duals = result.policy.simulate(1).duals
    assert np.isnan(duals["market"]).all()
    assert duals["water"][0, 0] == pytest.approx(msp.solve(seller(1.0), "extensive").objective - result.objective)


def test_the_cost_to_go_is_a_bound_at_states_that_the_start_cannot_reach():
    policy = msp.solve(seller(), backend="highs").policy
    mean_price = 8 + 0.8 * 26
    assert policy.cost_to_go(0, {"volume": 60, "price": 26}).value == pytest.approx(mean_price * (60 + 10))


def test_an_infeasible_stage_is_told_in_the_models_own_states():
    policy = msp.solve(hidden_demand.model, iterations=1, backend="highs").policy
    with pytest.raises(msp.NoOptimumError, match="infeasible at stock = -20 when demand = 20,"):
        policy.decide((1, "hit"), {"stock": -20}, {"demand": 20}, belief=[0.5, 0.5])
