from collections import Counter

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxmsp as msp
from jaxmsp.methods.sequential.incumbent import Decision
from shop import DISCOUNT, HOLDING, MAKING, OUTCOMES, PRICE, STOCKS, shop, started, tree_value, without_recourse


def observed_tree(paths, stage):
    """The product of the observed frequencies of this stage and those after it."""
    if stage == len(paths[0]):
        return []
    counts, rest = Counter(tuple(path[stage].outcome) for path in paths), observed_tree(paths, stage + 1)
    return [(DISCOUNT * count / len(paths), outcome, rest) for outcome, count in counts.items()]


@pytest.fixture(scope="module")
def trained():
    trainer, paths = started(msp.SDLP(), shop())
    for _ in range(20):
        trainer.iterate()
    return trainer, paths


@pytest.mark.parametrize("renewals", [0, 8])
def test_every_minorant_lies_below_the_current_sample_average(renewals):
    trainer, paths = started(msp.SDLP(renewals=renewals, minorants=4), shop(), seed=renewals)
    for _ in range(8):
        trainer.iterate()
        for node, cost_to_go in trainer.costs_to_go.items():
            exact = np.array([tree_value(observed_tree(paths, node + 1), node + 1, stock) for (stock,) in STOCKS])
            assert (cost_to_go.at(STOCKS)[0] <= exact + 1e-7).all()
            assert (trainer.sample_average(node, STOCKS)[0] <= exact + 1e-7).all()
            assert len(cost_to_go.table) <= 4


def test_old_minorants_shrink_towards_the_lower_bound_with_the_papers_exponent():
    trainer, _ = started(msp.SDLP(renewals=0), shop())
    trainer.iterate()
    trainer.iterate()
    before = {
        node: cost_to_go.at(STOCKS)[0] - cost_to_go.lower_bound for node, cost_to_go in trainer.costs_to_go.items()
    }
    for cost_to_go in trainer.costs_to_go.values():
        cost_to_go.update = lambda *_: None
    trainer.iterate()
    for node, cost_to_go in trainer.costs_to_go.items():
        assert cost_to_go.lower_bound < 0 < before[node].max()
        assert cost_to_go.at(STOCKS)[0] - cost_to_go.lower_bound == pytest.approx((2 / 3) ** (3 - node) * before[node])


def test_the_argmax_is_exact_at_the_last_stage_where_its_duals_are_known(trained):
    trainer, paths = trained
    stock = trainer.trials[2][-1:]
    assert trainer.sample_average(2, stock)[0] == pytest.approx(tree_value(observed_tree(paths, 3), 3, stock.item()))


def test_an_iteration_solves_only_the_lanes_on_its_path():
    trainer, _ = started(msp.SDLP(), shop(later=msp.Discrete([(demand, 1) for demand in np.linspace(1, 7, 50)])))
    for _ in range(20):
        trainer.iterate()
    assert trainer.task.context.counts["highs"] <= 20 * 3 * 4  # a prediction, a step and two LPs at most


def stage_cost(t, outcome, stock, outgoing):
    """Selling always pays, so the outgoing stock settles the decision."""
    sold = min(outcome[0], outcome[1] * stock + 5 - outgoing)
    made = outgoing + sold - outcome[1] * stock
    assert min(made, sold) >= -1e-7
    return MAKING[t] * made - PRICE * sold + HOLDING * stock


def test_the_basic_feasible_policy_is_feasible_and_solves_no_lp(trained):
    trainer, paths = trained
    solves = trainer.task.context.counts.total()
    tried = [(path[1], stock) for path in paths[:6] for stock in STOCKS]
    found = [(seen, stock, made) for seen, stock in tried if (made := trainer.basic_feasible_policy(seen, stock))]
    assert len(found) > len(tried) / 2
    assert trainer.task.context.counts.total() == solves
    for seen, stock, decision in found:
        assert decision.cost >= stage_cost(1, seen.outcome, stock[0], decision.state[0]) - 1e-7


def test_a_candidate_minimises_the_regularised_approximation(trained):
    trainer, paths = trained
    seen, cost_to_go, incumbent = paths[0][1], trainer.costs_to_go[1], Decision(np.array([1.0]), 2.0)
    term = trainer.proximal_term(seen, cost_to_go, incumbent)

    def objective(outgoing):
        height = cost_to_go.at(np.array([[outgoing]]))[0][0]
        return stage_cost(1, seen.outcome, 3, outgoing) + height + term.at(np.array([outgoing]))

    limits = max(3 * seen.outcome[1] - seen.outcome[0], 0), 3 * seen.outcome[1] + 5
    best = minimize_scalar(objective, bounds=limits, options={"xatol": 1e-8}).x
    assert trainer.proximal_step(seen, np.array([3.0]), term, cost_to_go.affine).state == pytest.approx(best, abs=1e-5)


def test_a_maximum_with_a_random_first_stage_stops_by_itself_near_the_optimum():
    model = shop(3, first=OUTCOMES, sense="max")
    result, optimum = msp.solve(model, "sdlp", backend="highs"), msp.solve(model, "extensive").objective
    assert result.status == "converged"
    assert 0.99 * optimum <= result.objective <= optimum + 1e-7
    assert (result.lower_bound, result.upper_bound, result.first_stage) == (result.objective, None, None)


def test_a_sampler_is_taken_as_it_is_and_valued_out_of_sample():
    sampler = msp.Sampler(lambda rng, count: np.column_stack([rng.uniform(1, 7, count), np.ones(count)]))
    result = msp.solve(shop(3, later=sampler), "sdlp", iterations=60, backend="highs", future_bound=-70, simulate=400)
    grid = msp.Discrete([(demand, 1) for demand in np.linspace(1.1, 6.9, 30)])
    optimum = msp.solve(shop(3, later=grid), "extensive").objective
    assert result.objective == result.estimate.mean == pytest.approx(optimum, abs=2 * result.estimate.half_width)
    assert result.lower_bound is result.upper_bound is None


def test_feasibility_cuts_stand_in_for_missing_recourse():
    assert msp.solve(without_recourse(), "sdlp", iterations=20, backend="highs").objective == pytest.approx(8)
    with pytest.raises(msp.NoOptimumError, match="balance"):
        msp.solve(without_recourse(most=7), "sdlp", iterations=50, backend="highs")


def test_a_saved_run_goes_on_as_if_it_had_not_stopped():
    whole = msp.solve(shop(), "sdlp", iterations=16, backend="highs")
    msp.solve(shop(), "sdlp", iterations=10, backend="highs", output="half.policy")
    resumed = msp.solve(shop(), "sdlp", iterations=6, backend="highs", resume="half.policy")
    assert resumed.history[-1].objective == pytest.approx(whole.history[-1].objective)
    assert resumed.objective == pytest.approx(whole.objective)


@pytest.mark.parametrize(
    ("graph", "complaint"),
    [
        (msp.LinearGraph(2, 0.9, loop=1), 'cycle. Use method="sddp"'),
        (msp.MarkovGraph([[1], [[0.5, 0.5]]]), '2 successors. Use method="msd"'),
    ],
)
def test_other_graphs_are_refused(graph, complaint):
    with pytest.raises(msp.InputError, match=complaint):
        msp.solve(shop(graph=graph), "sdlp")


@pytest.mark.parametrize("settings", [{"proximal": 0}, {"minorants": 1}, {"duals": 2.5}, {"tolerance": "small"}])
def test_wrong_settings_are_refused(settings):
    with pytest.raises(msp.InputError, match=next(iter(settings))):
        msp.SDLP(**settings)
