"""A simulation's own CSV file can be replayed, whatever the model calls things. Its memory follows its values."""

import tracemalloc
from pathlib import Path

import pytest

import jaxmsp as msp


def shop(variable="buy", random="demand"):
    def build(stage, t):
        stock, buy = stage.state("stock", initial=0, lower=0, upper=40), stage.variable(variable, lower=0)
        stage.constraint(stock.outgoing == stock.incoming + buy - stage.random(random, msp.Discrete([10.125, 20.5])))
        stage.cost([2, 5, 3][t] * buy)

    return msp.solve(msp.Model(msp.LinearGraph(3), build), backend="highs").policy


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("variable", "random"),
    [
        *[("d", "D"), ("-d", "-D"), ("a b", "ab"), ("stage", "w"), ("Stage", "w"), ("PATH", "w"), ("node", "w")],
        *[("discount", "stage"), ("path_2", "path"), ("node", "Node"), ("x", "a;b;stage"), ("x", "two\nlines")],
    ],
)
def test_names_that_resemble_each_other_or_the_first_columns(variable, random):
    policy = shop(variable, random)
    for keep in (None, [random]):
        simulation = policy.simulate(4, keep=keep)
        simulation.write_csv("run.csv")
        assert policy.simulate("run.csv").totals == pytest.approx(simulation.totals)


def test_a_variables_column_is_not_taken_for_the_random_value_that_it_resembles():
    policy = shop("d", "D")
    policy.simulate(2, keep=["d"]).write_csv("run.csv")
    with pytest.raises(msp.InputError, match='"d" is named after another value'):
        policy.simulate("run.csv")


def test_path_labels_that_look_alike():
    def demands(text):
        Path("series.csv").write_text(text, "utf-8")
        return policy.simulate("series.csv")["demand"].tolist()

    policy = shop()
    assert demands("path,stage,demand\nDry,0,1\ndry,1,2\nDRY,2,3\n") == [[1, 2, 3]]
    assert demands("path,stage,demand\ne\u0301,0,1\n\u00e9,1,2\n\u00e9,2,3\n") == [[1, 2, 3]]
    whole = "".join(f"{label},{t},{t + shift}\n" for label, shift in (("A", 1), ("a", 4)) for t in range(3))
    assert demands(f"path,stage,demand\n{whole}") == [[1, 2, 3], [4, 5, 6]]
    with pytest.raises(msp.InputError, match='line 3: "dry" may or may not be the path "Dry"'):
        demands("path,demand\nDry,1\ndry,2\ndry,3\n")


def test_memory_is_linear_in_stages_that_have_names_of_their_own():
    def peak(stages):
        def build(stage, t):
            stage.cost(stage.variable(f"x{t}", shape=20, lower=t).sum())

        policy = msp.solve(msp.Model(msp.LinearGraph(stages), build), iterations=1, backend="highs").policy
        tracemalloc.start()
        simulation = policy.simulate(300)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert simulation["x3"][0, :5, 7] == pytest.approx([float("nan")] * 3 + [3, float("nan")], nan_ok=True)
        return size

    assert peak(30) < 8 * peak(5)
