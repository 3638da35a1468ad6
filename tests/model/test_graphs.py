import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.methods.extensive.form import extensive_optimum


def problem_on(graph, cost=lambda label: 1):
    return msp.Model(graph, lambda stage, label: stage.cost(cost(label))).problem


def test_a_chain_discounts_each_step():
    assert extensive_optimum(problem_on(msp.LinearGraph(3, discount=0.5))) == pytest.approx(1.75)


def test_a_loop_returns_to_the_given_stage():
    assert [node.successors for node in problem_on(msp.LinearGraph(2, 0.9, loop=1)).nodes] == [{1: 0.9}, {1: 0.9}]


def test_a_markov_chain():
    graph = msp.MarkovGraph([[0.25, 0.75], [[1, 0], [0.2, 0.8]]], discount=0.5)
    problem = problem_on(graph, cost=lambda label: label[1])
    assert [node.label for node in problem.nodes] == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert extensive_optimum(problem) == pytest.approx(0.75 + 0.5 * 0.75 * 0.8)


def test_any_hashable_is_a_label():
    problem = problem_on(msp.Graph({None: {}, ("a", 1): {None: 1}}, first=("a", 1)))
    assert [node.label for node in problem.nodes] == [None, ("a", 1)]
    assert problem.first == {1: 1.0}


MISTAKES = {
    "at least 1": lambda: msp.LinearGraph(0),
    "discount is a factor": lambda: msp.LinearGraph(2, discount=1.1),
    "from 0 to 1, not 2": lambda: msp.LinearGraph(2, 0.9, loop=2),
    "not True": lambda: msp.LinearGraph(2, 0.9, loop=True),
    "no discount": lambda: msp.LinearGraph(2, loop=0),
    "row 1 of transition matrix 1 sum to 0.9": lambda: msp.MarkovGraph([[0.5, 0.5], [[1, 0], [0.5, 0.4]]]),
    "matrix 0 has shape": lambda: msp.MarkovGraph([np.eye(2)]),
    "no nodes": lambda: msp.MarkovGraph([]),
    "node a to the unknown node 'b'": lambda: msp.Graph({"a": {"b": 1}}, "a"),
    "root to the unknown node 'b'": lambda: msp.Graph({"a": {}}, "b"),
    "leave node a sum to 1.2": lambda: msp.Graph({"a": {"a": 0.6, "b": 0.6}, "b": {}}, "a"),
    "not nan": lambda: msp.Graph({"a": {"a": np.nan}}, "a"),
    "same name": lambda: msp.Graph({1: {}, "1": {}}, 1),
    "no first node": lambda: msp.Graph({"a": {}}, {"a": 0}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes(message):
    with pytest.raises(msp.InputError, match=message):
        problem_on(MISTAKES[message]())
