"""Kernels that are compiled before the first pass."""

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.runtime.compiler import COMPILER
from scheduled import LARGE_TREE, scheduled


def test_two_shapes_are_compiled_before_the_first_pass_and_change_no_bit():
    def build(stage, t):
        stock = stage.state("stock", initial=1, lower=0, upper=9)
        bought = stage.variable("bought", lower=0, upper=2, shape=13 if t < 2 else 11)
        stage.constraint(stock.outgoing == stock.incoming + bought.sum() - stage.random("use", msp.Discrete([1, 4, 6])))
        stage.cost(sum((1 + t + k) * each for k, each in enumerate(bought)))

    class Counting(scheduled(cores=2, **LARGE_TREE)):
        def start(self, task):
            trainer = super().start(task)
            programs.append(len(COMPILER.programs))
            return trainer

    model, programs = msp.Model(msp.LinearGraph(4), build), [len(COMPILER.programs)]
    together, in_turn = (
        msp.solve(model, method(), backend="simplex", iterations=30, workers=2)
        for method in (Counting, scheduled(cores=1, **LARGE_TREE))
    )
    assert programs[0] + 2 == programs[1] == len(COMPILER.programs)
    assert together.objective == in_turn.objective == pytest.approx(msp.solve(model, "extensive").objective)


@pytest.mark.parametrize(("workers", "in_highs"), [(1, True), (2, False)])
def test_an_idle_worker_compiles_for_a_last_stage_that_would_not_pay_alone(workers, in_highs):
    def build(stage, t):
        stock = stage.state("stock", initial=1, lower=0, upper=9)
        bought, use = stage.variable("bought", lower=0), stage.random("use", msp.Discrete(np.linspace(1, 6, 100)))
        sold = stage.variable("sold", lower=0, upper=2) if t == 3 else 0
        stage.constraint(stock.outgoing == stock.incoming + bought - use - sold)
        stage.cost((1 + t) * bought - 3 * sold)

    model = msp.Model(msp.LinearGraph(4), build)
    result, exact = (
        msp.solve(model, scheduled(msp.SDDP, **LARGE_TREE)(), backend=backend, iterations=3, workers=workers)
        for backend in ("auto", "highs")
    )
    assert (result.lp_solves["highs"] > 0) == in_highs and result.lp_solves["simplex"] > 0
    assert result.objective == pytest.approx(exact.objective, rel=1e-2)
