from pathlib import Path

import numpy as np
import pytest

import jaxmsp as msp

RAIN = [[10.5, 1200, 0, 45], [90, 45.25, 10, 10]]
PLAIN = "path,stage,rain\n" + "".join(
    f"{year},{stage},{rain}\n" for year, row in zip((1990, 1991), RAIN) for stage, rain in enumerate(row)
)
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def replayed(policy, text, encoding="utf-8"):
    Path("rain.csv").write_bytes(text.encode(encoding))
    return policy.simulate("rain.csv")


@pytest.fixture(scope="module")
def markov():
    def build(stage, node):
        need = stage.random("need", msp.Discrete([[1, 2]] if node[0] == 0 else [[1, 2], [3, 4]]))
        stage.cost((1 + node[1]) * stage.variable("bought", shape=2, lower=need).sum())

    return msp.solve(msp.Model(msp.MarkovGraph([[1], [[0.5, 0.5]]], 0.9), build), backend="highs").policy


def test_arrays(lake_policy):
    assert lake_policy.simulate({"rain": RAIN})["rain"].tolist() == RAIN
    one = lake_policy.simulate({"rain": [0, 0, 0, 0]})
    assert one["gas"].sum() == pytest.approx(4 * 80 - 70)
    assert one.estimate is None


def test_a_short_series_is_flagged(lake_policy):
    with pytest.warns(msp.JaxmspWarning, match="1 of 2 series end before"):
        simulation = lake_policy.simulate({"rain": [RAIN[0], [10, 10, np.nan, np.nan]]})
    assert np.isfinite(simulation["gas"]).sum(axis=1).tolist() == [4, 2]
    with pytest.raises(msp.InputError, match="Path 0, stage 1: node 1 needs a number"):
        lake_policy.simulate({"rain": [10, np.nan, 10, 10]})


def test_a_branching_graph_needs_its_nodes(markov):
    need = [[np.nan, np.nan], [5, 6]]
    assert markov.simulate({"need": need, "node": [(0, 0), (1, 1)]}).totals == pytest.approx([3 + 0.9 * 22])
    assert replayed(markov, 'node,need[0],need[1]\n,,2\n"(1,1)",5,6').totals == pytest.approx([3 + 0.9 * 22])
    with pytest.raises(msp.InputError, match=r'stage 1: the node can be .* Say which under "node"'):
        markov.simulate({"need": need})
    with pytest.raises(msp.InputError, match=r'but not "\(0, 0\)"'):
        markov.simulate({"need": need, "node": [(0, 0), (0, 0)]})


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (GERMAN.replace("1200", "1.200"), "cp1252"),
        ("sep=;\nRegen im Tal;;\n\n" + GERMAN.upper().replace("\n", ";\n;;;\n"), "utf-8"),
        (PLAIN.replace("1200", '"1,200.0"').replace(",", " , ", 2), "utf-8"),
        ("path,stage,rain\n" + "".join(f"{p},{s + 1},{RAIN[p][s]}\n" for s in (3, 1, 0, 2) for p in (0, 1)), "utf-8"),
    ],
)
def test_files_as_spreadsheets_save_them(lake_policy, text, encoding):
    assert replayed(lake_policy, text, encoding)["rain"].tolist() == RAIN


def test_a_lone_column_with_decimal_commas(lake_policy):
    assert replayed(lake_policy, "Rain\n1,5\n2\n3\n4,25\n")["rain"].tolist() == [[1.5, 2, 3, 4.25]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stage;rain\n0;1.200\n", 'line 2: "1.200" could have decimals or thousands'),
        ("stage;rain\n0;1.5\n1;2,5\n", "line 3: .* different decimal marks"),
        ("stage,rain\n0,1,5\n", "line 2: there are more cells"),
        ("stage,rain\n0,5 mm\n", 'line 2: "rain" must be a plain finite number'),
        ("stage,rain\n0,1e999\n", "line 2: .* finite"),
        ("stage,rain\n0,1\n2,1\n", "line 3: .* no row for stage 1"),
        ("stage,rain\n0,1\n0,1\n", "line 3: stage 0 occurs twice"),
        ("stage,rain\n1,1\n2,1\n3,1\n", "line 2: stage 1 could be the first stage or the second"),
        ("stage,rain\nJan,1\n", "line 2: .* whole number"),
        ("path,rain\na,1\n,1\n", 'line 3: "path" is blank'),
        ("rain\n1\n2\n3\n4\n5\n", "line 6: the model has ended"),
        ("rain,Rain\n1,2\n", "line 1: .* occurs twice"),
        ("1,2\n", "no line names the columns"),
        ("", "no line names the columns"),
        ("rain\n", "no rows"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*series end before")
def test_an_ambiguous_or_wrong_file_names_the_line(lake_policy, text, message):
    with pytest.raises(msp.InputError, match=f"rain.csv.*{message}"):
        replayed(lake_policy, text)


def test_a_column_that_is_not_read_is_named(lake_policy):
    with pytest.warns(msp.JaxmspWarning, match='no random value "snow"'):
        assert replayed(lake_policy, "rain,snow\n" + "1,2\n" * 4)["rain"].tolist() == [[1] * 4]
