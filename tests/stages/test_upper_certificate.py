import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.model.reach import propagated
from jaxmsp.stages.upper_certificate import Leeway, checked_decisions, combination_value
from jaxmsp.stages.working_boxes import working_boxes

LEEWAY = Leeway(1e-7, np.ones(1), np.full((1, 1), 1e6))


def tank(limit=1e20):
    def build(stage, _):
        level = stage.state("level", initial=5, lower=0, upper=limit)
        pumped = stage.variable("pumped", lower=0, upper=4)
        stage.constraint(level.outgoing == level.incoming + pumped - stage.random("used", msp.Discrete([1, 3])))
        stage.cost(2 * pumped)

    return msp.Model(msp.LinearGraph(3), build).problem


def value(weights, state, lipschitz=None):
    points, values = np.array([[0.0], [10.0], [1e14]]), np.array([50.0, 20.0, 0.0])
    return combination_value(points, values, np.array([weights]), np.array([[state]]), LEEWAY, lipschitz)[0]


def test_weights_are_made_convex_before_they_count():
    assert value([0.25, 0.25, 0], 5) == 35
    assert value([0, 0, 0], 0) == np.inf
    assert value([0, 1, -1e-13], 0) == np.inf


def test_a_missed_state_is_charged_or_refused():
    assert value([0, 1, 0], 10 + 1e-7) == pytest.approx(20.1)
    assert value([0, 1, 0], 10.01) == np.inf
    assert value([0, 1, 0], 12, lipschitz=3) == 26


@pytest.mark.parametrize(
    ("level", "pumped", "total"), [(6, 2, 4), (6 + 1e-7, 2, 4.1), (6.1, 2, np.inf), (9, 5, np.inf)]
)
def test_a_missed_row_is_charged_or_refused(level, pumped, total):
    program = tank().nodes[0].program
    decisions = np.array([[{"level": level, "pumped": pumped}[name] for name in program.variables]], float)
    _, cost, charge = checked_decisions(program, np.array([[5.0]]), np.array([[1.0]]), decisions, LEEWAY)
    assert cost + charge == pytest.approx(total)


@pytest.mark.parametrize("limit", [1e12, 1e30, None])
def test_the_rows_tighten_a_loose_box(limit):
    assert np.ravel(propagated(tank(limit).nodes[0], (np.array([5.0]), np.array([5.0])))).tolist() == [2, 8]
    boxes = working_boxes(tank(limit), {"level": 1.0})
    assert [np.ravel(boxes[node]).tolist() for node in (0, 1)] == [[0, 8], [0, 11]]
