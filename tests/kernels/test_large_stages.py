"""The simplex kernel's ways with large stages: presolve, warm starts, slots and capped pivots."""

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.backends.kernels import simplex
from jaxmsp.subproblem.presolve import presolve
from jaxmsp_kernels.passes.steps import Budget
from lanes import Stage, check

LAKES = 14


def valley(seed):
    """Lakes in a row with lagged inflows, soft limits on their rivers, and stations beside them that store nothing.

    Some limits are never met, some are always passed, some are random, and some meet each other.
    """
    rng = np.random.default_rng(seed)
    sizes, turbines, widths = rng.uniform(20, 80, LAKES), rng.uniform(5, 30, LAKES), rng.uniform(15, 60, LAKES)
    least, fines = rng.choice([-1, 0, 3, 70], LAKES), rng.choice([0, 2, 30], (2, LAKES))
    most, rains = np.maximum(least, rng.choice([0, 10, 90], LAKES)), rng.uniform(0, 6, (5, LAKES))

    def build(stage, t):
        level = stage.state("level", initial=sizes / 2, lower=0, upper=sizes, shape=LAKES)
        lags = [stage.state(f"lag{age}", initial=2, lower=0, upper=30, shape=LAKES) for age in (1, 2)]
        rain = stage.random("rain", msp.Discrete(rains), shape=LAKES)
        turbined = stage.variable("turbined", lower=0, upper=turbines, shape=LAKES)
        river = stage.variable("river", lower=0, upper=widths, shape=LAKES)
        lost, over, under, side, unused = (
            stage.variable(name, lower=0, shape=LAKES) for name in ("lost", "over", "under", "side", "unused")
        )
        bought = stage.variable("bought", lower=0)
        stage.constraint(lags[0].outgoing == 0.4 * lags[0].incoming + 0.2 * lags[1].incoming + rain)
        stage.constraint(lags[1].outgoing == lags[0].incoming)
        arriving = np.eye(LAKES, k=-1) @ (turbined + river)
        stage.constraint(level.outgoing == level.incoming + lags[0].outgoing + arriving - turbined - river - lost)
        stage.constraint(2 * river - 3 * over <= 2 * most + rain)
        stage.constraint(river + 0.5 * under >= least)
        stage.constraint(side + 2 * unused == rain + 0.1 * lags[1].incoming)
        stage.constraint(side <= 5)
        stage.constraint(turbined.sum() + side.sum() + bought == 150 + 30 * t)
        stage.cost((3 + t) * bought + fines[0] @ over + fines[1] @ under + lost.sum() + 0.3 * unused.sum())

    return msp.Model(msp.LinearGraph(3), build)


@pytest.fixture(scope="module")
def stage():
    return Stage(valley(0))


def test_lags_and_soft_limits_cost_no_row_and_no_slot(stage):
    assert stage.family.shape.rows - len(presolve(stage.family).removed) == LAKES + 1
    assert stage.solver("simplex").backend.form.system.slots <= simplex.FIRST_SLOTS


@pytest.mark.parametrize("seed", range(4))
def test_presolved_lanes_have_their_true_values(seed):
    stage = Stage(valley(seed))
    check(stage, stage.solver("simplex"), share=1)


def test_presolved_lanes_in_lock_step(stage):
    check(stage, stage.solver("simplex", lock_step=True), share=1)


def test_presolve_is_undone_in_decisions_and_duals(stage):
    lanes, solvers = stage.draw(20), [stage.solver(name) for name in ("simplex", "highs")]
    (ours, theirs) = solved = [solver.decide(stage.batch(*lanes, details=True)) for solver in solvers]
    decisions, expected = (solver.decisions(own) for solver, own in zip(solvers, solved))
    assert decisions == pytest.approx(expected, abs=1e-6)
    assert ours.cost == pytest.approx(theirs.cost)
    assert solvers[0].context.counts["fallback"] == 0
    technology = stage.node.program.technology
    pulls = solvers[0].duals(ours)[:, technology.rows] * technology.values.base
    assert -pulls @ np.eye(3 * LAKES)[technology.columns] == pytest.approx(ours.slope, abs=1e-9)


def test_a_stage_without_a_pool_goes_on_from_its_last_basis(stage, monkeypatch):
    monkeypatch.setattr(simplex, "POOL_BYTES", 0)
    check(stage, stage.solver("simplex"), share=1)


def test_nodes_that_share_a_last_basis_do_not_share_its_cuts(monkeypatch):
    def build(stage, node):
        stock = stage.state("stock", initial=5, lower=0, upper=20)
        bought = stage.variable("bought", lower=0)
        stage.constraint(stock.outgoing == stock.incoming + bought - stage.random("use", msp.Discrete([2, 9])))
        stage.cost((1 + 4 * node[1] + 0.3 * node[0]) * bought)

    monkeypatch.setattr(simplex, "POOL_BYTES", 0)
    model = msp.Model(msp.MarkovGraph([[[0.5, 0.5]], *[[[0.9, 0.1], [0.2, 0.8]]] * 3]), build)
    result = msp.solve(model, backend="simplex", gap=1e-8)
    assert (result.status, result.fallbacks) == ("optimal", 0)
    assert result.lower_bound == pytest.approx(msp.solve(model, "extensive").objective)


def test_lanes_with_more_tight_cuts_than_slots_get_more(monkeypatch):
    monkeypatch.setattr(simplex, "FIRST_SLOTS", 1)
    stage = Stage(valley(1), iterations=8)
    solver = stage.solver("simplex")
    check(stage, solver, share=1)
    assert solver.backend.form.system.slots > 1


def test_capped_pivots_give_valid_cuts_and_do_not_count_as_solved(stage):
    solver, (states, outcomes), others = stage.solver("simplex"), stage.draw(30), stage.draw(30, seed=1)[0]
    solved, true = solver.bound(stage.batch(states, outcomes), Budget(pivots=2)), stage.true_values(states, outcomes)
    cuts = solved.bound + (solved.slope * (others - states)).sum(axis=1)
    assert (cuts <= stage.true_values(others, outcomes) + 1e-8).all()
    assert (solved.bound <= true + 1e-8).all()
    assert 0 < (solved.bound < true - 1e-3).sum() <= solver.context.counts["bounded"]
    assert solver.context.counts["fallback"] == 0
