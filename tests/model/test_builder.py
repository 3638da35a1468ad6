import numpy as np
import pytest
from scipy import sparse

import jaxmsp as msp
from jaxmsp.methods.extensive.form import extensive_optimum
from random_models import GRAPHS, LAKE_OPTIMUM, lake, random_model


def program_of(build, sense="min"):
    return msp.Model(msp.LinearGraph(1), lambda stage, _: build(stage), sense).problem.nodes[0].program


def test_lake():
    problem = lake().problem
    program = problem.nodes[3].program
    assert program.variables == ("level", "release", "spill", "gas")
    assert (program.states, program.constraints, program.randoms) == (("level",), ("water", "demand"), ("rain",))
    assert extensive_optimum(problem) == pytest.approx(LAKE_OPTIMUM)
    assert msp.Model.of(problem).problem is problem


def test_a_row_is_its_left_side_minus_its_right_side():
    def build(stage):
        x, y = stage.variable("x"), stage.variable("y")
        stage.constraint(2 * x + 1 >= 3 * y + 5)
        stage.constraint(-x <= 7)
        stage.constraint((y + 1).between(0, 3))

    program = program_of(build)
    assert program.recourse.values.base.tolist() == [2, -3, -1, 1]
    assert program.row_lower.base.tolist() == [4, -np.inf, -1]
    assert program.row_upper.base.tolist() == [np.inf, 7, 2]


def test_an_infinite_limit_is_no_limit():
    def build(stage):
        w = stage.random("w", msp.Discrete([1, 2]))
        x = stage.variable("x", shape=2, upper=w + np.array([np.inf, 1]))
        stage.constraint(x + w <= [3, np.inf])

    program, outcome = program_of(build), np.array([[2.0]])
    assert program.upper.at(outcome).tolist() == [[np.inf, 3]]
    assert program.row_upper.at(outcome).tolist() == [[1, np.inf]]
    assert program.row_lower.at(outcome).tolist() == [[-np.inf, -np.inf]]
    assert (program.upper.slope.nnz, program.row_upper.slope.nnz, program.row_lower.slope.nnz) == (1, 1, 0)


def test_costs_add_up_and_maximising_negates_them():
    def build(stage):
        x = stage.variable("x")
        stage.cost(2 * x + 1)
        stage.cost(x)

    program = program_of(build, "max")
    assert (program.cost.base.item(), program.constant.base.item()) == (-3, -1)


def test_states_may_be_declared_in_any_order():
    def build(stage, t):
        states = {name: stage.state(name, initial={"a": 1, "b": 10}[name]) for name in ["ab", "ba"][t]}
        stage.constraint(states["a"].outgoing == 2 * states["a"].incoming)
        stage.constraint(states["b"].outgoing == 3 * states["b"].incoming)
        stage.cost(t * (states["a"].outgoing - states["b"].incoming))

    assert extensive_optimum(msp.Model(msp.LinearGraph(2), build).problem) == pytest.approx(4 - 30)


def test_names_and_shapes():
    def build(stage):
        x = stage.variable("x", shape=(1, 2))
        stage.constraint(x[0] >= stage.random("need", msp.Discrete([1, 2]), shape=2), name="need")

    program = program_of(build)
    assert (program.variables, program.constraints) == (("x[0,0]", "x[0,1]"), ("need[0]", "need[1]"))
    assert program.shapes == {"x": (1, 2), "need": (2,)}


def test_a_large_sparse_stage():
    matrix = sparse.random_array((5000, 8000), density=1e-3, rng=0, format="csr")
    entries = program_of(lambda stage: stage.constraint(matrix @ stage.variable("x", shape=8000) <= 1)).recourse
    built = sparse.csr_array((entries.values.base, (entries.rows, entries.columns)), shape=matrix.shape)
    assert (built != matrix).nnz == 0


MISTAKES = {
    r'"x \* v\[0\]".*two variables': lambda s, x, v, w: s.constraint(x * v <= 1),
    "at most two variables": lambda s, x, v, w: x * x * x,
    "other than its square": lambda s, x, v, w: x**3,
    "at most two random": lambda s, x, v, w: w * w * w,
    '"x".*not linear': lambda s, x, v, w: w / x,
    '"x" is divided by zero': lambda s, x, v, w: x / 0,
    '"c" contains NaN': lambda s, x, v, w: s.constraint(x <= np.nan, name="c"),
    r'NaN as the coefficient of "v\[1\]"': lambda s, x, v, w: s.cost(np.array([1, np.nan]) @ v),
    'infinity as the coefficient of "x"': lambda s, x, v, w: s.constraint(np.inf * x <= 1),
    "infinite constant": lambda s, x, v, w: s.cost(x + np.inf),
    'lower bound of "y" contains NaN': lambda s, x, v, w: s.variable("y", lower=np.nan),
    r'"y\[1\]".*lower bound 3.*upper bound 2': lambda s, x, v, w: s.variable("y", shape=2, lower=[0, 3], upper=2),
    '"c".*lower bound inf': lambda s, x, v, w: s.constraint(x == np.inf, name="c"),
    'upper bound of "y" depends on "x"': lambda s, x, v, w: s.variable("y", upper=x),
    r'bound of "y", of shape \(\)': lambda s, x, v, w: s.variable("y", upper=[1, 2]),
    'shape of "y"': lambda s, x, v, w: s.variable("y", shape=-1),
    '"w" is used twice': lambda s, x, v, w: s.variable("w"),
    r'"v\[0\]" is used twice': lambda s, x, v, w: s.variable("v[0]"),
    '"c" is used twice': lambda s, x, v, w: [s.constraint(x <= limit, name="c") for limit in (1, 2)],
    '"x" is used for a constraint': lambda s, x, v, w: s.constraint(v <= 1, name="x"),
    '"x".*chained': lambda s, x, v, w: s.constraint(0 <= x <= 1),
    '"x" has no value': lambda s, x, v, w: bool(x),
    "only <=, >= and ==": lambda s, x, v, w: x < 1,
    '"c" must compare': lambda s, x, v, w: s.constraint(True, name="c"),
    r"v\[0\].*do not match": lambda s, x, v, w: v + np.ones(3),
    r"\(2, 3\) and \(2,\) do not match": lambda s, x, v, w: np.ones((2, 3)) @ v,
    "Use @": lambda s, x, v, w: s.constraint(x >= np.ones(2).dot(v)),
    "numpy.sort": lambda s, x, v, w: np.sort(v),
    "out of bounds": lambda s, x, v, w: v[2],
    "must be a scalar": lambda s, x, v, w: s.cost(v),
    "not a number": lambda s, x, v, w: x + None,
    '"y" has two values': lambda s, x, v, w: x + s.state("y", initial=0),
    'initial value of "y" must be finite and not random': lambda s, x, v, w: s.state("y", initial=w),
    '"r" sum to 0.9,': lambda s, x, v, w: s.random("r", msp.Discrete([1, 2], [0.5, 0.4])),
    '"r" include a negative': lambda s, x, v, w: s.random("r", msp.Discrete([1, 2], [1.5, -0.5])),
    '"r" has 2 outcomes': lambda s, x, v, w: s.random("r", msp.Discrete([1, 2], [1])),
    '"r" include NaN': lambda s, x, v, w: s.random("r", msp.Discrete([1, np.nan])),
    '"r".*rectangular': lambda s, x, v, w: s.random("r", msp.Discrete([[1], [2, 3]])),
    '"r" has shape': lambda s, x, v, w: s.random("r", msp.Discrete([[1, 2]]), shape=3),
    '"r" needs a Discrete': lambda s, x, v, w: s.random("r", [1, 2]),
    '"r" was asked for 3': lambda s, x, v, w: s.random("r", msp.Sampler(lambda rng, count: rng.random(2))),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_names_the_stage_and_the_thing(message):
    def build(stage, t):
        symbols = stage.variable("x"), stage.variable("v", shape=2), stage.random("w", msp.Discrete([1, 2]))
        if t == 1:
            MISTAKES[message](stage, *symbols)

    with pytest.raises(msp.InputError, match=f"^In stage 1: .*{message}"):
        msp.Model(msp.LinearGraph(2), build)


@pytest.mark.parametrize(
    ("message", "build"),
    [
        ('"s" of stage 0 is missing in stage 1', lambda s, t: t or s.state("s", initial=0)),
        ('"s" of stage 1 is missing in stage 0', lambda s, t: t and s.state("s", initial=0)),
        ('"s" has no initial value', lambda s, t: s.state("s")),
        ("0.0 in stage 0, but 1.0 in stage 1", lambda s, t: s.state("s", initial=t)),
        (r"\(1,\) in stage 0, but \(2,\) in stage 1", lambda s, t: s.state("s", initial=0, shape=t + 1)),
    ],
)
def test_stages_must_agree_on_their_states(message, build):
    with pytest.raises(msp.InputError, match=message):
        msp.Model(msp.LinearGraph(2), build)


@pytest.mark.parametrize(
    ("message", "mistake"),
    [
        (r'"x" belongs to another stage \(stage 0\)', lambda old, new: new[0].cost(old[1])),
        ("belongs to another stage", lambda old, new: new[1] + old[1]),
        ("Nothing can be added to stage 0", lambda old, new: old[0].constraint(old[1] <= 1)),
    ],
)
def test_nothing_of_an_earlier_stage_can_be_used(message, mistake):
    seen = []

    def build(stage, t):
        seen.append((stage, stage.variable("x")))
        if t == 1:
            mistake(*seen)

    with pytest.raises(msp.InputError, match=f"In stage 1: .*{message}"):
        msp.Model(msp.LinearGraph(2), build)


def test_an_unknown_sense_is_refused():
    with pytest.raises(msp.InputError, match="maximise"):
        msp.Model(msp.LinearGraph(1), lambda stage, t: None, sense="maximise")


@pytest.mark.parametrize("graph", GRAPHS)
def test_random_models_share_their_dimensions(graph):
    programs = [node.program for seed in range(3) for node in random_model(seed, graph=graph).problem.nodes]
    assert {(len(p.constraints), len(p.variables), len(p.states)) for p in programs} == {(6, 16, 2)}
