"""A run with no rule ends near the optimum or says that it did not, and every run gives its gap."""

from itertools import pairwise

import numpy as np
import pytest

import jaxmsp as msp
from drought_models import CURVED, RANKING, Droughts
from jaxmsp.cli.progress import describe


@pytest.mark.parametrize("measure", [*RANKING, *CURVED])
def test_one_bounded_state_is_proven(measure):
    case = Droughts.drawn(1, measure, sign=-1 if measure == "cvar" else 1)
    gap = 1e-4 if measure in RANKING else 0.01  # a curved cost-to-go has no end of corners
    result = case.solve(gap=gap, backend="simplex")
    assert (result.status, result.gap_estimate) == ("optimal", None) and result.estimate.paths == 2000
    assert result.objective == pytest.approx(case.optimum(), rel=gap)
    assert case.true_gap(result) <= result.upper_bound - result.lower_bound + 1e-7 * abs(result.objective)


@pytest.mark.parametrize(("seed", "measure", "lakes", "basins"), [(0, "mean", 2, 1), (1, "worst", 1, 2)])
def test_more_states_converge_within_their_estimated_gap(seed, measure, lakes, basins):
    case = Droughts.drawn(seed, measure, lakes, basins)
    result = case.solve(backend="simplex", simulate=2)
    gap = result.gap_estimate
    assert (result.status, result.objective) == ("converged", pytest.approx(case.optimum(), rel=1e-3))
    assert gap.mean + gap.half_width <= 0.01 * result.objective and case.true_gap(result) <= 0.01 * result.objective
    assert result.to_json()["gap_estimate"] == {"mean": gap.mean, "half_width": gap.half_width, "paths": gap.paths}
    assert "estimated at 95%" in str(result) and "gap about" in describe(result.history[-1])
    assert any("gap's estimate" in text.get_text() for text in msp.plot_convergence(result).axes[0].get_legend().texts)


def test_rare_nodes_of_a_chain_are_trained():
    """Storage is worth its rent only for a spike that comes once in 2,000 days."""

    def build(stage, label):
        held = stage.state("held", initial=0, lower=0, upper=1)
        stage.cost((1e5 if label[1] == "spike" else 10) * (held.incoming - held.outgoing) - held.outgoing)

    days = [[(t, "calm"), (t, "spike")] for t in range(20)]
    edges = {node: dict(zip(after, (0.9995, 0.0005))) for today, after in pairwise(days) for node in today}
    graph = msp.Graph(edges | {node: {} for node in days[-1]}, first={(0, "calm"): 1.0})
    result = msp.solve(msp.Model(graph, build, sense="max"), backend="highs")
    assert (result.status, result.objective) == ("optimal", pytest.approx(19 * 0.9995 * (0.0005 * 99990 - 1), rel=1e-4))


def test_under_a_limit_the_passes_go_where_the_risk_is():
    case = Droughts.drawn(1, "worst", lakes=2)
    guided, plain = (case.solve(method, iterations=10, backend="simplex") for method in ("auto", "sddp"))
    assert plain.objective < 0.99 * case.optimum() and guided.objective == pytest.approx(case.optimum(), rel=1e-3)


def test_cuts_that_cannot_close_the_gap_end_the_run_as_stopped():
    def build(stage, t):
        stock = stage.state("stock", initial=0, lower=0, upper=6)
        is_open, made = stage.variable("open", lower=0, upper=1, integer=True), stage.variable("made", lower=0)
        stage.constraint(made <= 50 * is_open)
        stage.constraint(stock.outgoing == stock.incoming + made - stage.random("orders", msp.Discrete([1, 2, 3, 4])))
        stage.cost(20 * is_open + stock.outgoing)

    result = msp.solve(msp.Model(msp.LinearGraph(8), build), msp.SDDP(integer_cuts="relaxed"), backend="highs")
    gap = result.gap_estimate
    assert result.status == "stopped" and "has not converged" in result.reason
    simulated = result.policy.estimate(500)
    assert result.objective + gap.mean == pytest.approx(simulated.mean, abs=2 * (gap.half_width + simulated.half_width))


def test_an_optimum_of_zero_converges():
    def build(stage, t):
        held = stage.state("held", shape=2, initial=1, lower=1, upper=3)
        price = stage.random("price", msp.Discrete([[4, 9], [6, 7], [5, 5], [5, 11]]))
        stage.cost(np.array([5, 8]) @ held.outgoing - (price * held.incoming).sum() - 13 * (t == 8) + 13 * (t == 0))

    result = msp.solve(msp.Model(msp.LinearGraph(9), build), backend="simplex", simulate=2)
    assert (result.status, result.objective) == ("converged", pytest.approx(0, abs=1e-6))
    assert "near 0" in result.reason


@pytest.mark.parametrize("stages", [4, 12])
def test_a_policy_that_fails_on_some_path_says_so(stages):
    def build(stage, t):
        stock = stage.state("stock", shape=2, initial=0, lower=0)
        bought = stage.variable("bought", shape=2, lower=0, upper=10 if t == 0 else 0)
        need = stage.random("need", msp.Discrete([0, 0.1, 0.2, 0.5]))
        stage.constraint(stock.outgoing <= stock.incoming + bought - need)
        stage.cost(bought.sum())

    result = msp.solve(msp.Model(msp.LinearGraph(stages), build), "cupps", iterations=1, backend="highs")
    assert result.gap_estimate is None and any("infeasible on some paths" in note for note in result.notes)


def test_a_simulation_that_its_bound_refutes_says_so():
    def build(stage, _):
        stage.cost(stage.variable("loss", lower=stage.random("claim", msp.Discrete([1, 1e9], [1 - 1e-6, 1e-6]))))

    result = msp.solve(msp.Model(msp.LinearGraph(2), build), simulate=50, backend="highs")
    assert result.estimate.mean == 2 and result.lower_bound > 2000
    assert any("so it is wrong" in note for note in result.notes)
