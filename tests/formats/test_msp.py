import gzip
import json
from pathlib import Path

import numpy as np
import pytest

import jaxmsp as msp
from jaxmsp.methods.extensive.form import extensive_optimum

STAGES = 4


def variable(name, stage, obj=(0,), ub=("inf",), kind="CONTINUOUS"):
    return {"name": name, "stage": stage, "obj": list(obj), "lb": [0], "ub": list(ub), "type": kind}


def term(name, stage, *coefficient):
    return {"name": name, "stage": stage, "coefficient": list(coefficient)}


def problem():
    """A trader whose orders take two stages to arrive. A random share of the stock spoils."""
    variables, constraints = [], []
    for t in range(STAGES):
        revenue = [{"ADD": "price"}, {"ADD": 1}, {"MUL": [{"ADD": "kept"}, {"ADD": 0.5}]}]
        variables += [variable("stock", t), variable("order", t, [-3], [9]), variable("sell", t, revenue, ["demand"])]
        lhs = [term("stock", t, 1), term("sell", t, 0.5), term("sell", t, 0.5)]
        lhs += [term("stock", t - 1, {"MUL": "kept"}, {"MUL": -1})] if t > 0 else []
        lhs += [term("order", t - 2, -1)] if t > 1 else []
        constraints.append({"name": "flow", "type": "LEQ", "lhs": lhs, "rhs": [8 if t == 0 else 0]})
    return {
        "version": "MSMLP 1.1",
        "name": "trader",
        "maximize": True,
        "variables": variables,
        "constraints": constraints,
    }


def market(seed, independent):
    """The values (stages, nodes, 3) and the transitions of a lattice."""
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet([1, 1], (STAGES - 1, 2))
    for t in independent:
        transitions[t, 1] = transitions[t, 0]
    return rng.uniform([1, 0.6, 2], [7, 1, 9], (STAGES, 2, 3)), transitions


def lattice(values, transitions):
    return {
        f"{t}{'ab'[i]}": {
            "stage": t,
            "state": dict(zip(["price", "kept", "demand"], values[t, i])),
            "successors": {f"{t + 1}{'ab'[j]}": transitions[t, i, j] for j in range(2) if t + 1 < STAGES},
        }
        for t, i in np.ndindex(STAGES, 2)
    }


def by_hand(values, transitions):
    def build(stage, node):
        price, kept, demand = values[node]
        stock = stage.state("stock", initial=0, lower=0)
        orders = stage.state("orders", shape=2, initial=0, lower=0, upper=9)
        sell = stage.variable("sell", lower=0, upper=demand)
        stage.constraint(orders.outgoing[1] == orders.incoming[0])
        stage.constraint(stock.outgoing + sell <= (kept * stock.incoming + orders.incoming[1] if node[0] else 8))
        stage.cost((price + 1) * (kept + 0.5) * sell - 3 * orders.outgoing[0])

    return msp.Model(msp.MarkovGraph([[0.5, 0.5], *transitions]), build, sense="max")


def read(problem, lattice, **options):
    Path("m.problem.json").write_text(json.dumps(problem))
    Path("m.lattice.json").write_text(json.dumps(lattice))
    return msp.read("m.problem.json", **options)


@pytest.mark.parametrize(("independent", "nodes"), [((), 8), ((0, 1, 2), 4), ((0,), 7), ((1, 2), 6), ((1,), 8)])
def test_a_lattice_has_the_optimum_of_the_same_model_in_python(independent, nodes):
    data = market(nodes, independent)
    model = read(problem(), lattice(*data))
    wanted = pytest.approx(extensive_optimum(by_hand(*data).problem))
    assert len(model.problem.nodes) == nodes
    assert extensive_optimum(model.problem) == wanted
    assert msp.solve(model, gap=1e-9, backend="highs").objective == wanted


@pytest.mark.parametrize(("name", "value"), [("hydro_thermal", 8333.333333), ("electric", 381.8533333)])
def test_published_optima(instances, name, value):
    assert extensive_optimum(msp.read(instances / f"msp/{name}.lattice.json").problem) == pytest.approx(value)


def test_files_saved_another_way():
    nodes = lattice(*market(0, ()))
    wanted = extensive_optimum(read(problem(), nodes).problem)
    Path("W.Problem.JSON").write_text(json.dumps(problem(), indent=1), "utf-16", newline="\r\n")
    Path("w.lattice.json.gz").write_bytes(gzip.compress(json.dumps(dict(reversed(nodes.items()))).encode()))
    assert extensive_optimum(msp.read("W.Problem.JSON").problem) == pytest.approx(wanted)
    Path("m.lattice.json").rename("elsewhere.json")
    assert extensive_optimum(msp.read("m.problem.json", stoch="elsewhere.json").problem) == wanted
    with pytest.raises(msp.InputError, match=r"m\.lattice\.json is not beside this one"):
        msp.read("m.problem.json")


def test_a_missing_value_is_zero_with_a_warning():
    values, transitions = market(0, ())
    nodes = lattice(values, transitions)
    del nodes["2b"]["state"]["demand"]
    values[2, 1, 2] = 0
    with pytest.warns(msp.JaxmspWarning, match='node "2b" has no value "demand"'):
        model = read(problem(), nodes)
    assert extensive_optimum(model.problem) == pytest.approx(extensive_optimum(by_hand(values, transitions).problem))


@pytest.mark.parametrize(("relax", "value"), [(False, 2 + 3), (True, 2 + 3.5)])
def test_integer_variables(relax, value):
    variables = [variable("x", 0, [2], kind="BINARY"), variable("y", 0, [1], [3.5], "INTEGER")]
    nodes = {"only": {"stage": 0, "state": {}, "successors": {}}}
    model = read({"maximize": True, "variables": variables, "constraints": []}, nodes, relax_integers=relax)
    assert msp.solve(model).objective == pytest.approx(value)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (("maximize",), "no", '"maximize" must be true or false'),
        (("variables", 3, "stage"), 0, 'variable 4: "stock" occurs twice at stage 0'),
        (("variables", 0, "stage"), 0.5, '"stage" must be a whole number'),
        (
            ("variables", 2, "ub"),
            ["demnd"],
            'variable 3, "ub": "demnd" is not a random value.*closest name is "demand"',
        ),
        (("variables", 2, "obj"), ["inf"], '"obj" must be a finite number'),
        (("variables", 2, "lb"), ["inf"], '"lb" must be a finite number'),
        (("variables", 2, "obj"), [1, 2], 'the one key "ADD" or "MUL"'),
        (("constraints", 1, "lhs", 0, "name"), "stok", 'constraint 2, term 1: "stok" is not a variable of stage 1'),
        (("constraints", 1, "type"), "LT", "must be one of EQ, LEQ, GEQ"),
        (("1a", "successors"), {}, 'lattice.json, node "1a": there are no successors'),
        (("1a", "successors"), {"3a": 1}, 'successor "3a" is at stage 3, not at 2'),
        (("1a", "successors"), {"2c": 1}, '"2c" is not a node'),
        (("1a", "successors"), {"2a": 0.5}, "successors sum to 0.5"),
    ],
)
def test_a_flaw_is_named_with_its_place(place, value, message):
    document, nodes = problem(), lattice(*market(0, ()))
    owner = nodes if place[0] in nodes else document
    for key in place[:-1]:
        owner = owner[key]
    owner[place[-1]] = value
    with pytest.raises(msp.InputError, match=message):
        read(document, nodes)
