"""Kernels that are compiled before the first pass."""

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
