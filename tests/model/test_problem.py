from dataclasses import replace

import pytest

import jaxmsp as msp
from random_models import lake


def problem_on(edges):
    return msp.Model(msp.Graph(edges, first=0), lambda stage, label: None).problem


def test_depths_and_cycles_follow_only_edges_of_positive_weight():
    problem = problem_on({0: {1: 1, 3: 0}, 1: {2: 1}, 2: {1: 0.5}, 3: {3: 1}})
    assert problem.depths.tolist() == [0, 1, 2, -1]
    assert [cycle.tolist() for cycle in problem.cycles] == [[1, 2]]


def test_a_way_out_of_a_cycle_counts_as_a_discount():
    assert len(problem_on({0: {0: 0.5, 1: 0.5}, 1: {}}).cycles) == 1
    with pytest.raises(msp.InputError, match="node 1 has no discount"):
        problem_on({0: {0: 0.5, 1: 0.5}, 1: {1: 1}})


def test_a_successor_needs_the_same_states():
    problem = lake().problem
    *others, last = problem.nodes
    last = replace(last, program=replace(last.program, incoming=("volume",)))
    with pytest.raises(msp.InputError, match=r'Node 3 follows node 2.*"level"'):
        replace(problem, nodes=(*others, last))
