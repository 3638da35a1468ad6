"""Models as people write them: with pandas, NumPy's functions, lists of relations and matrices counted from data."""

import math

import numpy as np
import pandas as pd
import pytest

import jaxmsp as msp
from saved_models import reservoir

PRICES, FREIGHT = pd.Series([1.0, 2.0], index=["b", "a"]), pd.DataFrame([[1.0, 0.0], [3.0, 2.0]])


def one_stage(write):
    return msp.Model(msp.LinearGraph(1), lambda stage, _: write(stage, stage.variable("x", shape=2, lower=[1, 10])))


def optimum(model, **options):
    return msp.solve(model, "extensive", **options).objective


@pytest.mark.parametrize(
    ("cost", "value"),
    [
        (lambda x: (PRICES * x).sum(), 21),
        (lambda x: x @ PRICES, 21),
        (lambda x: (PRICES + x).sum(), 14),
        (lambda x: -(PRICES.astype("Int64") - x).sum(), 8),
        (lambda x: (FREIGHT * x).sum(), 24),
        (lambda x: (x @ FREIGHT)[0], 31),
        (lambda x: x @ [0, 0] + (x[0] + pd.Series([x[0], x[1]])).sum(), 13),
        (lambda x: np.multiply(x, [2, 3]).sum() + np.float64(2) * x[0], 34),
        (lambda x: np.negative(np.subtract(np.array([1, 1]), x)).sum(), 9),
        (lambda x: np.matmul(np.array([2, 1]), x), 12),
        (lambda x: np.square(x + 1).sum(), 125),
    ],
)
def test_pandas_objects_and_numpy_operators_act_as_arrays(cost, value):
    assert optimum(one_stage(lambda stage, x: stage.cost(cost(x)))) == pytest.approx(value)


@pytest.mark.parametrize("least", [pd.Series([4, 5]), np.array([4, 5])])
def test_an_array_may_stand_on_the_left_of_a_comparison(least):
    assert optimum(one_stage(lambda stage, x: (stage.constraint(least <= x), stage.cost(x.sum())))) == pytest.approx(14)


@pytest.mark.parametrize("matrix", [PRICES, FREIGHT])
def test_the_matrix_product_of_pandas_is_refused_with_the_way_out(matrix):
    with pytest.raises(msp.InputError, match=r"In stage 0: pandas .*to_numpy"):
        one_stage(lambda stage, x: matrix @ x)


@pytest.mark.parametrize(
    "function",
    [
        np.exp,
        np.sqrt,
        math.log,
        round,
        int,
        abs,
        lambda w: 1 / w,
        lambda w: np.maximum(0, w),
        lambda w: np.clip(w, 0, 1),
    ],
)
def test_a_function_of_a_random_value_is_refused_with_the_way_out(function):
    with pytest.raises(msp.InputError, match=r"In stage 0: .*Apply the function to the outcomes"):
        one_stage(lambda stage, x: function(stage.random("shock", msp.Discrete([1, 2]))))
    with pytest.raises(msp.InputError, match="add a variable and constraints"):
        one_stage(lambda stage, x: function(x[0]))


@pytest.mark.parametrize("use", [np.exp, np.sum, lambda s: PRICES * s, lambda s: PRICES @ s, lambda s: np.ones(2) * s])
def test_a_bare_state_is_refused_by_numpy_and_pandas_too(use):
    with pytest.raises(msp.InputError, match=r"\.incoming or its \.outgoing"):
        one_stage(lambda stage, x: use(stage.state("s", initial=0, shape=2)))


@pytest.mark.parametrize("collect", [list, tuple, iter])
def test_a_list_of_relations_is_one_array_of_constraints(collect):
    def write(stage, x):
        need = stage.random("need", msp.Discrete([20]))
        stage.constraint(collect([x[0] == 3, x[1].between(need, None), x.sum() <= 50]), name="rules")
        stage.constraint(collect([x >= 0, x[0] <= 9]), name="mixed")
        stage.constraint(collect([]))
        stage.cost([2, 5] @ x)

    decision = msp.solve(one_stage(write), backend="highs").policy.decide(0)
    assert decision.cost == pytest.approx(106)
    assert decision.duals["rules"] == pytest.approx([2, 5, 0])
    assert decision.duals["mixed"] == pytest.approx([0, 0, 0])


def test_a_list_with_something_else_in_it_is_refused():
    with pytest.raises(msp.InputError, match=r'"rules" must compare .* it is True'):
        one_stage(lambda stage, x: stage.constraint([x[0] >= 1, True], name="rules"))


def test_a_function_of_the_node_chooses_its_risk_measure():
    measures = [msp.WorstCase(), msp.Expectation(), msp.CVaR(0.6)]  # nothing follows the last stage
    by_function = optimum(reservoir(), risk=lambda t: measures[t])
    assert by_function == optimum(reservoir(), risk=dict(enumerate(measures))) > optimum(reservoir())


def markov(transitions):
    def build(stage, label):
        stage.cost((1 + 2 * label[1]) * stage.state("x", initial=0, lower=1, upper=2).outgoing)

    return msp.Model(msp.MarkovGraph(transitions), build)


@pytest.mark.parametrize("count", [3, 6, 7, 13, 70])
def test_probabilities_may_be_written_to_six_decimals(count):
    assert optimum(markov([[round(1 / count, 6)] * count])) == pytest.approx(count)


def test_coarser_rounding_is_refused_with_the_way_out():
    with pytest.raises(msp.InputError, match=r"sum to 0\.999, .*divide them by their sum"):
        markov([[0.333] * 3])


@pytest.mark.parametrize("blank", [0, np.nan])
def test_only_a_state_that_is_never_reached_may_have_no_transitions(blank):
    later = [[[0.5, 0.5], [blank, blank]], [[1, 0], [0, 1]]]
    assert msp.solve(markov([[1, 0], *later]), backend="highs").objective == pytest.approx(5)
    with pytest.raises(msp.InputError, match="row 1 of transition matrix 1"):
        markov([[0.9, 0.1], *later])


def test_sobol_points_have_a_limit_that_is_named():
    model = one_stage(lambda stage, x: stage.random("noise", msp.Discrete([1, 2]), shape=21_202))
    with pytest.raises(msp.InputError, match="Sobol points take at most 21,201"):
        msp.Samples(4, "sobol").applied_to(model.problem, 0)
