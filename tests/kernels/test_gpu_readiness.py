"""What can be shown about a GPU without one."""

import re

import jax
import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.backends.choice import Backend
from jaxmsp.stages.solver import Batch
from jaxmsp.stages.stages import Stages, open_context
from jaxmsp_kernels.regions import settling_region
from lanes import Stage
from random_models import lake, random_model

KERNELS = ["simplex", "ipm", "pdhg"]


def assert_stays_on_the_gpu(jitted, arguments):
    with jax.enable_x64(), jax.numpy_rank_promotion("raise"):
        exported = jax.export.export(jitted, platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert not re.search(r"callback|outfeed|infeed|stablehlo\.(send|recv)|lapack", text)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_backward_step_lowers_for_cuda(kernel, precision):
    stage = Stage(random_model(0))
    solver, (states, outcomes) = stage.solver(kernel, True, precision), stage.draw(64)
    lanes = np.zeros(64, int), states, stage.stages.values(1, outcomes)
    source = solver.backend.source(*lanes, solver.family.accuracy(1e-7))
    assert_stays_on_the_gpu(source.jitted(), source.arguments)


def test_the_sparse_interior_point_step_runs_in_lock_step_and_lowers_for_cuda():
    def build(stage, t):
        stock, made = stage.state("stock", initial=0, lower=0, upper=5), stage.variable("made", shape=81, lower=0)
        demand = stage.random("demand", msp.Discrete([1, 3]))
        stage.constraint(made[1:] + made[:-1] >= demand * np.linspace(1, 2, 80))
        stage.constraint(stock.outgoing == stock.incoming + made[0] - 1)
        stage.cost((1 + t) * made.sum())

    stage = Stage(msp.Model(msp.LinearGraph(3), build))
    solver, (states, outcomes) = stage.solver("ipm", True), stage.draw(8)
    assert stage.solve(solver, states, outcomes).bound == pytest.approx(stage.true_values(states, outcomes))
    assert solver.context.counts["ipm"] == 8
    lanes = np.zeros(8, int), states, stage.stages.values(1, outcomes)
    source = solver.backend.source(*lanes, solver.family.accuracy(1e-7))
    assert_stays_on_the_gpu(source.jitted(), source.arguments)


def test_the_search_of_regions_lowers_for_cuda():
    assert_stays_on_the_gpu(jax.jit(settling_region), (np.zeros((4, 2, 4)), np.int32(3), np.zeros((3, 9))))


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_backward_step_makes_no_hidden_transfer(kernel):
    stage = Stage(random_model(0))
    solver, lanes = stage.solver(kernel, lock_step=True), stage.draw(40)
    with jax.transfer_guard("disallow"):
        solved = stage.solve(solver, *lanes)
    assert solved.bound == pytest.approx(stage.true_values(*lanes), rel=1e-6, abs=1e-6)


def test_batches_are_chunked_to_the_device_memory():
    stage = Stage(random_model(0))
    solver, (states, outcomes) = stage.solver("simplex", lock_step=True), stage.draw(40)
    solver.context.placement.memory = 4_000_000
    lanes = np.zeros(40, int), states, stage.stages.values(1, outcomes)
    assert 1 < solver.backend.plan_for(1, 40).width < 40
    assert solver.bound(Batch(*lanes)).bound == pytest.approx(stage.true_values(states, outcomes), rel=1e-6, abs=1e-6)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_an_absent_gpu_is_an_error_that_names_the_extra():
    with pytest.raises(msp.InputError, match="cuda extra"):
        msp.solve(lake(), backend=msp.Backend(device="gpu"))


def ring(rows, random_rows, meshed):
    """A stage in which each row shares a column with the next. In a meshed one those columns have no bounds."""

    def build(stage, t):
        stock, made = stage.state("stock", initial=0, lower=0, upper=5), stage.variable("made", shape=rows, lower=0)
        sent = stage.variable("sent", shape=rows, lower=-np.inf if meshed else 0)
        demand = stage.random("demand", msp.Discrete([1, 3])) * (np.arange(rows) < random_rows)
        stage.constraint(made + sent - 0.5 * sent[np.roll(np.arange(rows), 1)] >= 1 + demand)
        stage.constraint(stock.outgoing == stock.incoming + made[0] - 1)
        stage.cost(made.sum())

    return msp.Model(msp.LinearGraph(2), build)


@pytest.mark.parametrize(
    ("stage", "outcomes", "platform", "backend"),
    [
        ((9, 9, False), 82, "cpu", "simplex"),
        ((450, 450, False), 82, "cpu", "simplex"),
        ((450, 10, True), 82, "cpu", "ipm"),
        ((700, 1, False), 82, "cpu", "highs"),
        ((700, 700, False), 82, "cpu", "ipm"),
        ((9, 9, False), 82, "gpu", "simplex"),
        ((9, 9, False), 5000, "gpu", "simplex"),
        ((700, 1, False), 200, "gpu", "ipm"),
        ((700, 1, False), 1, "gpu", "highs"),
    ],
)
def test_the_auto_rule(stage, outcomes, platform, backend):
    solver = Stages(ring(*stage).problem, open_context(Backend("highs"), 1e-4)).solver(1)
    assert Backend().backend_for(solver.basis_size, solver.family, outcomes, platform) == backend
