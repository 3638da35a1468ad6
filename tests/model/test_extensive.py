import math

import pytest

import jaxmsp as msp
from jaxmsp.methods.extensive.form import solve_extensive
from jaxmsp.model.extensive import extensive_form, tree_size
from random_models import lake, random_model


def noisy(graph, distribution):
    def build(stage, _):
        stage.cost(stage.variable("x", lower=stage.random("w", distribution)))

    return msp.Model(graph, build).problem


def test_size_and_names():
    problem = lake().problem
    form = extensive_form(problem)
    assert tree_size(problem) == 3 + 9 + 27 + 81
    assert form.matrix.shape == (2 * 120, 1 + 4 * 120)
    assert form.row_names()[:3] == ["water@1", "demand@1", "water@2"]
    assert form.first_stage is None


def test_names_are_unique_under_risk():
    form = extensive_form(random_model(1, graph="markov").problem, (0.5, 0.5))
    assert (len(set(form.row_names())), len(set(form.column_names()))) == form.matrix.shape


def test_first_stage_columns():
    from jaxmsp.examples.newsvendor import model

    form = extensive_form(model.problem)
    assert solve_extensive(form).values[form.first_stage["papers"]] == pytest.approx(100)


def test_what_cannot_happen_is_left_out():
    graph = msp.Graph({"a": {"b": 1, "never": 0}, "b": {"a": 0}, "never": {"never": 0.5}}, first="a")
    problem = noisy(graph, msp.Discrete([1, 100, 3], [0.5, 0, 0.5]))
    assert tree_size(problem) == 6
    assert solve_extensive(extensive_form(problem, (1, 0))).objective == pytest.approx(6)


@pytest.mark.parametrize(
    ("graph", "distribution", "size"),
    [
        (msp.LinearGraph(400), msp.Discrete(range(10)), int("1" * 400) * 10),
        (msp.LinearGraph(2, 0.5, loop=0), msp.Discrete([1]), math.inf),
        (msp.LinearGraph(2), msp.Sampler(lambda rng, count: rng.random(count)), math.inf),
    ],
    ids=["huge", "cycle", "continuous"],
)
def test_a_tree_that_is_too_large_is_refused(graph, distribution, size):
    problem = noisy(graph, distribution)
    assert tree_size(problem) == size
    with pytest.raises(msp.InputError, match="samples="):
        extensive_form(problem)


def test_risk_outside_the_unit_interval_is_refused():
    with pytest.raises(msp.InputError, match="between 0 and 1"):
        extensive_form(lake().problem, (1.5, 0.5))
