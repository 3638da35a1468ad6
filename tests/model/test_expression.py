"""An expression, evaluated at numbers, equals what NumPy makes of those numbers."""

import numpy as np
import pytest
from scipy import sparse

import jaxmsp as msp

RNG = np.random.default_rng(0)
SHAPES = {"x": (3,), "y": (2, 3), "w": (3,), "m": (2, 3)}  # two variables and two random values
POINT = {name: RNG.normal(size=shape) for name, shape in SHAPES.items()}
A, B = RNG.normal(size=(4, 3)) * [1, 0, 1], RNG.normal(size=(3, 2))

FORMULAS = {
    "arithmetic": lambda x, y, w, m: 2 - (x + 1) / 4 - np.float64(3) * -y + A[0] * x - B[:, 0],
    "matrix on the left": lambda x, y, w, m: A @ x + (A @ y.T)[:, 1] + A[0] @ x + [1, 2, 3] @ x,
    "matrix on the right": lambda x, y, w, m: y @ B + x @ B + y @ A[0] + x @ B.tolist(),
    "sparse": lambda x, y, w, m: sparse.csr_array(A) @ x + x @ sparse.csc_matrix(A.T) + sparse.coo_matrix(A) @ w,
    "vector times matrix": lambda x, y, w, m: B[0] @ y + m[:, 0] @ y,
    "random matrix": lambda x, y, w, m: m @ x + m @ y.T + w @ x,
    "random products": lambda x, y, w, m: (w + 1) * (m - 2) * (y + 3) + w * w,
    "sums": lambda x, y, w, m: y.sum(0) + y.sum(axis=-1, keepdims=True) + np.sum(x) + sum(x) + np.mean(y, axis=0),
    "running sum": lambda x, y, w, m: np.cumsum(x + w),
    "indices": lambda x, y, w, m: y[::-1, [0, 0, 2]] + x[-1] + x[np.array([True, False, True])][:, None] + x[:0].sum(),
    "joins": lambda x, y, w, m: np.concatenate([x, [1.0], w[:2]]) + y.reshape(-1) + np.vstack([x, w]).reshape(6),
    "rearranging": lambda x, y, w, m: np.roll(y, 1, axis=1) + np.flip(x) + np.tile(x, (2, 1)),
    "lists": lambda x, y, w, m: x + [w[0], 2, x[1]] + np.array([x[2], x[0], w[1]]) + np.dot(A[:3], x),  # noqa: RUF005
    "compounding": lambda x, y, w, m: compound(x),
}


def compound(value):
    for _ in range(80):
        value = value + 0.01 * value
    return value


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_rows_agree_with_numpy(formula):
    def build(stage, _):
        x = stage.state("x", shape=3, initial=0).incoming
        y = stage.variable("y", shape=(2, 3))
        w, m = (stage.random(name, msp.Discrete([POINT[name]])) for name in "wm")
        stage.constraint(formula(x, y, w, m) == 0, name="rows")
        stage.cost(formula(x, y, w, m).sum())

    (node,) = msp.Model(msp.LinearGraph(1), build).problem.nodes
    program, expected = node.program, formula(**POINT)
    features = program.features(node.noise.outcomes()[0])
    columns = np.concatenate([np.zeros(3), POINT["y"].ravel()])

    rows = -program.row_upper.at(features)[0]
    for entries, values in (program.recourse, columns), (program.technology, POINT["x"]):
        assert len(set(zip(entries.rows, entries.columns))) == len(entries.rows)
        np.add.at(rows, entries.rows, entries.values.at(features)[0] * values[entries.columns])
    cost = program.cost.at(features) @ columns + program.incoming_cost.at(features) @ POINT["x"]
    assert program.shapes["rows"] == expected.shape
    assert rows == pytest.approx(expected.ravel())
    assert (cost + program.constant.at(features)).item() == pytest.approx(expected.sum())
