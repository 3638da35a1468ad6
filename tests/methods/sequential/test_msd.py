from collections import defaultdict

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.examples import production
from shop import DISCOUNT, INITIAL, OUTCOMES, STOCKS, shop, started, tree_value, without_recourse

UNIFORM = msp.Sampler(lambda rng, count: np.column_stack([rng.uniform(1, 7, count), np.ones(count)]))


def observed_tree(paths, stage):
    """What followed on these paths, with the frequencies that each history saw."""
    groups = defaultdict(list)
    for path in paths if stage < len(paths[0]) else ():
        groups[tuple(path[stage].outcome)].append(path)
    return [(DISCOUNT * len(own) / len(paths), key, observed_tree(own, stage + 1)) for key, own in groups.items()]


@pytest.mark.parametrize("renewals", [0, 8])
def test_every_minorant_lies_below_its_historys_sample_average(renewals):
    trainer, paths = started(msp.MSD(renewals=renewals, minorants=4), shop(), seed=renewals)
    for _ in range(10):
        trainer.iterate()
        own = paths
        for stage, (seen, history) in enumerate(zip(paths[-1], trainer.follow(paths[-1]))):
            own = [path for path in own if path[stage].observation == seen.observation]
            following = observed_tree(own, stage + 1)
            assert history.visits == len(own)
            assert max(len(history.cost_to_go.table), len(history.value.table)) <= 4
            for stock in STOCKS[::2, None]:
                assert history.cost_to_go.at(stock)[0] <= tree_value(following, stage + 1, stock.item()) + 1e-7
                if stage:
                    exact = tree_value([(1, seen.outcome, following)], stage, stock.item())
                    assert history.value.at(stock)[0] <= exact + 1e-7


def test_new_histories_start_from_the_optimum_of_their_scenario():
    trainer, paths = started(msp.MSD(), shop())
    trainer.iterate()
    optimum = tree_value([(1, (0, 1), observed_tree(paths, 1))], 0, INITIAL)
    assert trainer.in_sample == pytest.approx(optimum)


def test_histories_off_the_path_stay_as_they_are():
    trainer, paths = started(msp.MSD(), shop())
    for _ in range(10):
        trainer.iterate()
    before = {
        each: (each.value.affine, each.cost_to_go.affine, each.incumbent) for each in trainer.tree.descendants()[1:]
    }
    trainer.iterate()
    others = before.keys() - set(trainer.follow(paths[-1]))
    assert len(others) > 3
    for history in others:
        np.testing.assert_equal((history.value.affine, history.cost_to_go.affine, history.incumbent), before[history])


def test_memory_follows_the_paths_and_not_the_tree():
    trainer, _ = started(msp.MSD(), production.make_model(stages=6, outcomes=32))
    for _ in range(10):
        trainer.iterate()
    assert 10 < len(trainer.tree.descendants()) <= 2 + 10 * 4


def test_a_maximum_on_a_markov_graph_with_a_random_first_stage():
    graph = msp.MarkovGraph([[0.5, 0.5], [[0.8, 0.2], [0.3, 0.7]], [[0.8, 0.2], [0.3, 0.7]]], DISCOUNT)
    model = shop(first=OUTCOMES[:2], sense="max", graph=graph)
    result, optimum = msp.solve(model, "msd", backend="highs"), msp.solve(model, "extensive").objective
    assert result.status == "converged"
    assert 0.99 * optimum <= result.objective <= optimum + 1e-7
    assert (result.lower_bound, result.upper_bound) == (result.objective, None)


def test_the_policy_decides_at_nodes_that_no_path_visited():
    model = shop(graph=msp.MarkovGraph([[1], [[1 - 1e-6, 1e-6]], [[1], [1]]]))
    result = msp.solve(model, "msd", iterations=5, backend="highs")
    assert result.policy.decide((1, 1), state={"stock": 2}, random={"market": [4, 1]})["sold"] == pytest.approx(4)
    assert any("No path came to 1 of" in note for note in result.notes)


def test_only_a_last_node_may_have_a_sampler():
    result = msp.solve(shop(2, later=UNIFORM), "msd", iterations=30, backend="highs", future_bound=-35, simulate=200)
    assert result.objective == result.estimate.mean < 0
    with pytest.raises(msp.InputError, match='Use method="sdlp"'):
        msp.solve(shop(3, later=UNIFORM), "msd")


def test_feasibility_cuts_stand_in_for_missing_recourse():
    assert msp.solve(without_recourse(), "msd", iterations=20, backend="highs").objective == pytest.approx(8)
    with pytest.raises(msp.NoOptimumError, match="balance"):
        msp.solve(without_recourse(most=7), "msd", iterations=50, backend="highs")


@pytest.mark.parametrize("method", ["msd", "sdlp"])
def test_one_stage_needs_no_learning(method):
    result = msp.solve(shop(1, first=OUTCOMES), method, iterations=2, backend="highs")
    assert result.objective == pytest.approx(tree_value([(1 / 3, each, []) for each in OUTCOMES], 0, INITIAL))


def test_a_saved_run_goes_on_as_if_it_had_not_stopped():
    whole = msp.solve(shop(), "msd", iterations=16, backend="highs")
    msp.solve(shop(), "msd", iterations=10, backend="highs", output="half.policy")
    resumed = msp.solve(shop(), "msd", iterations=6, backend="highs", resume="half.policy")
    assert resumed.history[-1].objective == pytest.approx(whole.history[-1].objective)
    assert resumed.objective == pytest.approx(whole.objective)
