import json

import numpy as np
import pytest
from scipy import stats

import jaxmsp as msp
from jaxmsp.cli import main
from jaxmsp.cost_to_go.risk import measures_by_node
from jaxmsp.stages.stages import open_context
from jaxmsp.training.task import Task
from random_models import random_model
from shop import OUTCOMES, shop, without_recourse

THREE = msp.MSD(replications=3)


def start(method, model):
    problem, context = model.problem, open_context(msp.Backend("highs"))
    return method.start(Task(problem, msp.Samples(None), measures_by_node(problem, None), 0, 0, context))


def test_the_table_describes_runs_that_could_have_gone_alone():
    model, decisions = shop(2, later=msp.Discrete([(demand / 2, 1) for demand in range(12)])), []
    together = start(THREE, model)
    for stream in together.task.rng().spawn(3):
        alone = start(msp.MSD(), model)
        alone.rng = stream
        for _ in range(8):
            alone.iterate()
        alone.finish(hurried=True)
        decisions.append(alone.first_stage["made"])
    result = msp.solve(model, THREE, iterations=8, backend="highs")
    made = result.replications.first_stage["made"]
    assert made.mean == pytest.approx(np.mean(decisions)) == result.first_stage["made"]
    assert made.standard_deviation == pytest.approx(np.std(decisions, ddof=1)) and made.standard_deviation > 0.01
    assert made.mean + made.half_width == pytest.approx(stats.ttest_1samp(decisions, 0).confidence_interval().high)


@pytest.mark.parametrize(
    ("seed", "options"), [(0, {}), (2, {"graph": "markov", "sense": "max"}), (4, {"recourse": False})]
)
def test_the_pooled_policy_comes_near_the_extensive_form(seed, options):
    model = random_model(seed, **options)
    sign, optimum = model.problem.sign, msp.solve(model, "extensive").objective
    result = msp.solve(model, THREE, iterations=25, backend="highs")
    assert -1e-6 <= sign * (result.objective - optimum) / abs(optimum) <= 0.01
    assert (result.replications.value, result.replications.value_half_width) == (result.objective, 0)


def test_the_policy_weighs_the_observations_of_all_runs():
    """Each run sees more outcomes than a sweep takes from several at once."""
    demand = msp.Sampler(lambda rng, count: np.column_stack([rng.uniform(1, 7, count), np.ones(count)]))
    trainer = start(msp.MSD(replications=2), shop(2, later=demand))
    for _ in range(140):
        trainer.iterate()
    trainer.finish(hurried=True)
    demands = np.concatenate([np.array(learner.tables[1].outcomes)[:, 0] for learner in trainer.learners])
    stock = 1 + trainer.first_stage["made"]
    exact = 0.9 * np.mean(0.2 * stock + 2.5 * np.maximum(demands - stock, 0) - 5 * demands)
    assert trainer.stages.costs_to_go[0].values(np.array([[stock]]))[0] == pytest.approx(exact)


def test_the_policy_keeps_the_feasibility_cuts_of_all_runs():
    result = msp.solve(without_recourse(), msp.MSD(replications=8), iterations=4, backend="highs")
    assert result.objective == pytest.approx(8)


def test_a_random_first_stage_has_no_table():
    result = msp.solve(shop(2, first=OUTCOMES), THREE, iterations=3, backend="highs")
    assert (result.replications.count, result.replications.first_stage) == (3, None)


def test_the_stopping_rule_counts_the_paths_of_all_runs():
    result = msp.solve(shop(1), msp.MSD(replications=2), backend="highs")
    assert (result.status, result.iterations) == ("converged", 256) and "512 paths" in result.reason


def test_a_saved_run_goes_on_with_as_many_replications():
    whole = msp.solve(shop(3), THREE, iterations=8, backend="highs")
    msp.solve(shop(3), THREE, iterations=5, backend="highs", output="three.policy")
    resumed = msp.solve(shop(3), THREE, iterations=3, backend="highs", resume="three.policy")
    assert resumed.history[-1].objective == pytest.approx(whole.history[-1].objective)
    assert resumed.objective == pytest.approx(whole.objective)
    assert resumed.first_stage == pytest.approx(whole.first_stage)
    with pytest.raises(msp.InputError, match="only with replications=3"):
        msp.solve(shop(3), "msd", iterations=1, backend="highs", resume="three.policy")
    with pytest.raises(msp.InputError, match="only with replications=1"):
        msp.solve(shop(3), THREE, iterations=1, resume=msp.solve(shop(3), "msd", iterations=1, backend="highs"))


def test_the_command_line_takes_both_options(capfd):
    options = "--method msd --cuts multi --replications 2 --iterations 2 --backend highs --json"
    assert main(["solve", "example:newsvendor", *options.split()]) == 0
    result = json.loads(capfd.readouterr().out)
    report = result["replications"]
    assert (report["count"], report["value"]) == (2, result["objective"])
    assert report["first_stage"].keys() == result["first_stage"].keys()
