"""Each kernel finishes its lanes itself, agrees with SciPy's solver, and makes no cut above the true function."""

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.analysis.bench import Specimen
from jaxmsp.backends.kernels.pdhg import Diagonal
from jaxmsp.backends.protocol import Resources
from jaxmsp.examples import load
from jaxmsp_kernels.passes.steps import Budget
from lanes import LANES, Stage, check
from random_models import random_model

KINDS = {"plain": {}, "degenerate": {"degenerate": True}, "badly scaled": {"badly_scaled": True}}


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("backend", ["simplex", "ipm", "highs"])
def test_random_stages(backend, kind, seed):
    stage = Stage(random_model(seed, **KINDS[kind]))
    check(stage, stage.solver(backend))


@pytest.mark.parametrize(("kind", "seed"), [(kind, seed) for seed, kind in enumerate(KINDS)])
def test_pdhg_on_random_stages(kind, seed):
    stage = Stage(random_model(seed, **KINDS[kind]))
    check(stage, stage.solver("pdhg"), share=0.95)


@pytest.mark.parametrize("backend", ["simplex", "ipm", "pdhg"])
def test_infeasible_lanes_go_to_highs_for_a_ray(backend):
    stage = Stage(random_model(1, recourse=False))
    solver = stage.solver(backend)
    solved = check(stage, solver, share=0.9)
    assert 0 < (~solved.feasible).sum() <= solver.context.counts["fallback"]


@pytest.mark.parametrize("backend", ["simplex", "ipm", "pdhg"])
def test_lanes_in_lock_step_as_on_a_gpu(backend):
    stage = Stage(random_model(0))
    check(stage, stage.solver(backend, lock_step=True), share=0.95)


@pytest.mark.parametrize("backend", ["simplex", "ipm", "pdhg"])
def test_float32_iterations_reach_a_float64_certificate(backend):
    stage = Stage(random_model(0))
    check(stage, stage.solver(backend, precision="float32"), share=0.95)


@pytest.mark.parametrize("name", ["fxm-3-6", "storm"])
def test_the_interior_point_kernel_finishes_large_stages_without_an_interior(instances, name):
    specimen = Specimen.of(msp.read(instances / "smps" / name), 15, msp.Samples(30))
    for _ in range(8):
        row = specimen.measure(msp.Backend("ipm"), 8, 1e-9)
        assert row.fallback_share == 0
        assert row.error < 1e-6


def test_pdhg_with_diagonal_steps_converges_and_its_cuts_are_valid_at_a_loose_accuracy():
    stage = Stage(random_model(0))
    solver, (states, outcomes) = stage.solver("pdhg"), stage.draw(LANES)
    solver.backend = Diagonal(solver.level, Resources(solver.context.placement, False, 2**20, solver.context.crew))
    check(stage, solver, share=0.95)
    solver.context.gap = 1e-2
    solved, true = stage.solve(solver, states, outcomes), stage.true_values(states, outcomes)
    assert (solved.bound <= true + 1e-8 * (1 + np.abs(true))).all()
    assert 1e-6 < ((true - solved.bound) / (1 + np.abs(true))).max() < 0.05


def test_finished_lanes_leave_a_wave_to_those_that_wait():
    stage = Stage(random_model(0))
    solver = stage.solver("simplex", lock_step=True)
    solver.context.placement.memory = 200_000
    check(stage, solver, share=1)


def test_nearly_parallel_cuts_send_no_lane_to_highs():
    result = msp.solve(load("hydrothermal"), msp.SDDP(paths=8), iterations=100)
    assert result.lp_solves["simplex"] > 50_000
    assert result.fallbacks == 0


def test_the_pool_settles_a_lane_that_it_has_seen():
    stage = Stage(random_model(0, randomness=("rhs",)))
    solver, lanes = stage.solver("auto"), stage.draw(LANES)
    first = stage.solve(solver, *lanes)
    at_first = solver.context.counts.pop("pool")
    assert stage.solve(solver, *lanes).bound == pytest.approx(first.bound, rel=1e-10)
    assert solver.context.counts["pool"] > max(at_first, LANES / 2)  # not all: bases can tie in the argmax


@pytest.mark.parametrize("backend", ["ipm", "pdhg"])
def test_a_cut_for_each_outcome_keeps_lanes_on_the_kernel(backend):
    stage = Stage(random_model(0), method=msp.SDDP(cuts="multi"))
    solver, lanes = stage.solver(backend), stage.draw(LANES)
    solved, by_highs = stage.solve(solver, *lanes), stage.solve(stage.solver("highs"), *lanes)
    assert stage.cost_to_go.parts > 1
    assert solved.bound == pytest.approx(by_highs.bound, rel=1e-6, abs=1e-6)
    assert solver.context.counts[backend] >= 0.95 * LANES


def plants_and_a_lake(stage, t):
    """Nothing is built and the lake is empty, so the second stage has no interior."""
    size = stage.state("size", initial=0, lower=0, upper=10, shape=3)
    level = stage.state("level", initial=0, lower=0, upper=10)
    made, released = stage.variable("made", lower=0, shape=3), stage.variable("released", lower=0)
    bought = stage.variable("bought", lower=0)
    stage.constraint(made <= size.incoming)
    stage.constraint(level.outgoing == level.incoming - released)
    stage.constraint(made.sum() + released + bought == stage.random("demand", msp.Discrete([4, 7])))
    stage.cost(np.array([1, 3, 9]) @ made + 5 * bought + size.outgoing.sum())


@pytest.mark.parametrize("backend", ["ipm", "pdhg"])
def test_a_stage_without_an_interior_gives_a_cut_that_is_hardly_steeper_than_its_function(backend):
    stage = Stage(msp.Model(msp.LinearGraph(2), plants_and_a_lake))
    solver, (states, outcomes) = stage.solver(backend), stage.draw(4)
    solved, at_zero = stage.solve(solver, 0 * states, outcomes), stage.true_values(0 * states, outcomes)
    assert solver.context.counts["fallback"] == 0
    assert solved.bound == pytest.approx(at_zero, rel=1e-6)
    true_slopes = stage.true_values(np.eye(4), outcomes) - at_zero
    assert (solved.slope <= true_slopes + 1e-6).all()
    assert (solved.slope >= true_slopes - 2).all()


@pytest.mark.parametrize("backend", ["ipm", "pdhg"])
def test_a_lane_that_stops_at_an_early_gap_takes_fewer_steps_and_counts_as_bounded(backend):
    stage = Stage(random_model(0))
    (states, outcomes), solver = stage.draw(LANES), stage.solver(backend)
    batch, true = stage.batch(states, outcomes, details=True), stage.true_values(states, outcomes)
    early, exact = solver.bound(batch, Budget(gap=1e-2)), stage.solver(backend).bound(batch)
    assert solver.context.counts["bounded"] == LANES
    assert (early.bound <= true + 1e-9).all()
    assert early.bound == pytest.approx(true, rel=2e-2)
    steps = [stage.family.shape.unpack(solved.details).iterations.sum() for solved in (early, exact)]
    assert steps[0] < steps[1]
