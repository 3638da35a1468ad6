import copy
import gzip
import hashlib
import json
import math
import random
from pathlib import Path

import numpy as np
import pytest

from formats.sof_documents import (
    NEWSVENDOR_PROFIT,
    affine,
    constraint,
    newsvendor,
    quadratic,
    saved,
    stage,
    terms,
    variable,
)
from jaxmsp.errors import InputError, JaxmspWarning
from jaxmsp.formats import limits, read
from jaxmsp.methods.extensive.form import extensive_optimum

pytestmark = pytest.mark.filterwarnings("error")


def optimum(document, **options):
    return extensive_optimum(read(saved(document), **options).problem)


def with_constraint(name, *arguments, **limits):
    document = newsvendor()
    stage(document, name)["constraints"].append(constraint(*arguments, **limits))
    return document


def with_chances(*probabilities):
    document = newsvendor()
    for realization, probability in zip(document["nodes"]["day"]["realizations"], probabilities):
        realization["probability"] = probability
    return document


def test_only_decisions_are_columns_and_names_are_kept():
    path = saved(newsvendor())
    problem = read(path).problem
    program = problem.nodes[1].program
    assert (program.variables, program.constraints) == (("kept", "sold"), ("supply", "sold - demand <= 0"))
    assert program.cost.base.tolist() == [0, -1.5]
    assert program.row_upper.at(np.array([[7.0]])).tolist() == [[0, 7]]
    assert (problem.name, problem.sense) == ("news", "max")
    assert problem.checksum == hashlib.sha256(path.read_bytes()).hexdigest()
    assert [(node, outcome.tolist()) for node, outcome in problem.validation[0]] == [(0, []), (1, [9])]
    assert extensive_optimum(problem) == pytest.approx(NEWSVENDOR_PROFIT)


@pytest.mark.parametrize("name", ["news.sof.json.gz", "NEWS.JSON", "my news"])
def test_the_content_says_how_to_read_a_file(name):
    Path(name).write_bytes(gzip.compress(json.dumps(newsvendor()).encode("utf-16")))
    assert extensive_optimum(read(name).problem) == pytest.approx(NEWSVENDOR_PROFIT)


def test_nodes_share_the_program_of_their_subproblem():
    document = newsvendor()
    document["nodes"]["holiday"] = {
        "subproblem": "sell",
        "realizations": [{"probability": 1, "support": {"demand": 0}}],
    }
    document["nodes"]["morning"]["successors"] = {"day": 0.8, "holiday": 0.2}
    problem = read(saved(document)).problem
    assert problem.nodes[1].program is problem.nodes[2].program
    assert extensive_optimum(problem) == pytest.approx(10 * (0.8 * 1.5 - 1))


def test_states_are_matched_by_name_not_by_order():
    document = newsvendor()
    document["root"]["state_variables"]["cash"] = 3
    for name, subproblem in document["subproblems"].items():
        stage(document, name)["variables"].append({"name": "cash"})
        subproblem["state_variables"] = {"cash": {"in": "cash", "out": "cash"}} | subproblem["state_variables"]
    stage(document, "sell")["objective"]["function"] = affine(sold=1.5, cash=2)
    assert optimum(document) == pytest.approx(NEWSVENDOR_PROFIT + 6)


@pytest.mark.parametrize(
    ("profit", "value"),
    [
        (quadratic((0.125, "sold", "demand")), 0.4 * 1.25 * 10 + 0.6 * 1.75 * 14 - 14),
        (quadratic((0.1, "demand", "demand"), sold=1.5), NEWSVENDOR_PROFIT + 0.05 * (0.4 * 100 + 0.6 * 196)),
        (quadratic((0.01, "demand", "held"), sold=1.5), 0.124 * 14 + 1.5 * 12.4 - 14),
        (quadratic((0, "sold", "sold"), sold=1.5, demand=1), NEWSVENDOR_PROFIT + 12.4),
        (affine(7) | {"terms": terms(sold=1) + terms(sold=0.5)}, NEWSVENDOR_PROFIT + 7),
    ],
)
def test_objectives(profit, value):
    document = newsvendor()
    stage(document, "sell")["objective"]["function"] = profit
    assert optimum(document) == pytest.approx(value)


def vector(constants, *outputs):
    entries = [{"output_index": i, "scalar_term": term} for i, output in enumerate(outputs, 1) for term in output]
    return {"type": "VectorAffineFunction", "terms": entries, "constants": constants}


@pytest.mark.parametrize(
    ("document", "value"),
    [
        (with_constraint("sell", variable("held"), "LessThan", upper=6), 3),
        (with_constraint("sell", variable("held"), "Interval", lower=12, upper=1e30), 1.5 * 11.2 - 12),
        (with_constraint("sell", variable("sold"), "Interval", lower=-math.inf, upper=4), 2),
        (with_constraint("sell", affine(2, sold=1), "EqualTo", value=5), 1.5),
        (with_constraint("sell", quadratic((1, "demand", "sold")), "LessThan", upper=70), 2.5),
        (with_constraint("sell", quadratic((1, "held", "demand")), "LessThan", upper=56), 2),
        (with_constraint("sell", vector([-9, -8], terms(sold=1), terms(held=1)), "Nonpositives", dimension=2), 4),
        (with_constraint("sell", vector([2], terms(sold=-1)), "Nonnegatives", dimension=1), 1),
        (with_constraint("buy", {"type": "VectorOfVariables", "variables": ["kept"]}, "Zeros", dimension=1), 0),
        (with_constraint("buy", vector([0], terms(kept=1)), "HyperRectangle", lower=[1], upper=[3]), 1.5),
    ],
)
def test_constraints(document, value):
    assert optimum(document) == pytest.approx(value)


@pytest.mark.parametrize(("kind", "value"), [("Integer", NEWSVENDOR_PROFIT), ("ZeroOne", 0.5)])
def test_integers_are_read_or_relaxed(kind, value):
    document = with_constraint("buy", variable("kept"), kind)
    program = read(saved(document)).problem.nodes[0].program
    assert [program.variables[column] for column in program.integers] == ["kept"]
    assert optimum(document, relax_integers=True) == pytest.approx(value)


def test_probabilities_near_one_are_normalised_or_kept():
    assert optimum(with_chances(0.4, 0.599999)) == pytest.approx(NEWSVENDOR_PROFIT, rel=1e-9)
    with pytest.warns(JaxmspWarning, match=r'node "day" sum to 0\.98'):
        assert optimum(with_chances(0.4, 0.58)) == pytest.approx(NEWSVENDOR_PROFIT)
    assert optimum(with_chances(0.4, 0.58), keep_probabilities=True) == pytest.approx(10 * (0.98 * 1.5 - 1))


def test_a_shortfall_of_the_edges_is_a_discount():
    assert optimum(changed("nodes.morning.successors.day", 0.99)) == pytest.approx(10 * (0.99 * 1.5 - 1))


def older(minor):
    document = newsvendor() | {"version": {"major": 0, "minor": minor}}
    if minor <= 2:
        document["root"]["state_variables"] = {"stock": {"initial_value": 0}}
    if minor == 1:
        subproblems, nodes = document.pop("subproblems"), document["nodes"]
        for name, node in nodes.items():
            nodes[name] = subproblems[node["subproblem"]] | {"realizations": node.get("realizations", [])}
        document["root"] = {"name": "night", "state_variables": document["root"]["state_variables"]}
        document["edges"] = [
            {"from": a, "to": b, "probability": 1} for a, b in (("morning", "day"), ("night", "morning"))
        ]
        document["test_scenarios"] = [{"probability": 1, "scenario": s} for s in document.pop("validation_scenarios")]
        text = json.dumps(document).replace('"Variable", "name"', '"SingleVariable", "variable"')
        document = json.loads(text.replace('"type"', '"head"'))
    return document


@pytest.mark.parametrize("minor", [1, 2, 3])
def test_older_versions(minor):
    problem = read(saved(older(minor))).problem
    assert extensive_optimum(problem) == pytest.approx(NEWSVENDOR_PROFIT)
    assert problem.validation[0][1][1].tolist() == [9]


def changed(path, value):
    document = owner = newsvendor()
    *steps, last = (int(step) if step.isdigit() else step for step in path.split("."))
    for step in steps:
        owner = owner[step]
    owner[last] = value
    return document


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (changed("version.major", 2), "StochOptFormat 2.0 is not supported"),
        (changed("risk", "cvar"), '"risk" is not a key'),
        (changed("nodes.day.succesors", {}), 'node "day": "succesors" .* closest name is "successors"'),
        (changed("nodes.day.subproblem", "sel"), '"sel" is not a subproblem'),
        (changed("nodes.day.successors", {"night": 1}), '"night" is not a node'),
        (changed("nodes.day.successors", {"morning": 1}), "no discount"),
        (changed("nodes.morning.successors.day", 1.5), "sum to 1.5"),
        (changed("nodes.day.realizations", []), 'no realizations .* "demand"'),
        (changed("nodes.day.realizations.1.support", {}), 'realization 2: "demand" is missing'),
        (changed("nodes.day.realizations.1.support.price", 1), '"price" is not a random variable'),
        (changed("nodes.day.realizations.0.support.demand", math.nan), '"demand" must be a finite number'),
        (changed("nodes.day.realizations.0.support.demand", 10**400), '"demand" must be a finite number'),
        (changed("nodes.day.realizations.0.support.demand", True), '"demand" must be a number, not true'),
        (changed("root.state_variables.cash", 0), 'the state "cash" is missing'),
        (changed("root.state_variables", {}), '"stock" is not a state'),
        (changed("subproblems.buy.subproblem.objective.sense", "min"), '"buy" minimises and "sell" maximises'),
        (changed("subproblems.buy.subproblem.variables.0.name", "kept"), '"kept" is declared twice'),
        (changed("subproblems.sell.random_variables", ["held"]), '"held" is listed twice'),
        (changed("validation_scenarios.0.1.support", {}), 'validation scenario 1, node "day": "demand" is missing'),
        (with_chances(0.4, 0.5), "sum to 0.9, which is not within 2%"),
        (with_chances(-0.4, 1.4), "negative"),
        (with_constraint("sell", affine(sald=1), "LessThan", upper=1), 'constraint 5: "sald" .* name is "sold"'),
        (with_constraint("sell", quadratic((1, "sold", "held")), "LessThan", upper=1), '"sold" times "held"'),
        (with_constraint("sell", variable("sold"), "Semicontinuous"), '"Semicontinuous" is not supported'),
        (with_constraint("sell", {"type": "ScalarNonlinearFunction"}, "Zeros"), '"ScalarNonlinearFunction" is not'),
        (with_constraint("sell", variable("sold"), "Zeros", dimension=2), "dimension 2"),
        (with_constraint("sell", vector([0], [], terms(sold=1)), "Zeros", dimension=1), "output_index"),
        (stage(newsvendor(), "buy"), "deterministic MathOptFormat model"),
    ],
)
def test_a_refusal_names_the_file_and_the_cause(document, message):
    with pytest.raises(InputError, match=rf"^news\.sof\.json.*{message}"):
        optimum(document)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("<html>", "not a StochOptFormat file"),
        ('{\n"nodes": {', "line 2, column 11: .* cut short"),
        ('{"nodes": 1,,}', "line 1, column 13: this is not JSON"),
        ('{"nodes": 1, "nodes": 2}', '"nodes" occurs twice'),
        ('{"nodes": ' + "[" * 10_000, "nested more than 100"),
    ],
    ids=range(6),
)
def test_text_that_is_not_a_document(text, message):
    Path("bad.json").write_text(text)
    with pytest.raises(InputError, match=rf"^bad\.json.*{message}"):
        read("bad.json")


def test_brackets_in_a_string_are_not_nesting():
    assert optimum(changed("description", '\\"' + "[" * 500 + "\\")) == pytest.approx(NEWSVENDOR_PROFIT)


def test_too_many_nodes(monkeypatch):
    monkeypatch.setattr(limits, "MOST_NODES", 1)
    with pytest.raises(InputError, match="2 nodes, and the limit is 1"):
        optimum(newsvendor())


def places(owner):
    for key in owner if isinstance(owner, dict) else range(len(owner)):
        yield owner, key
        if isinstance(owner[key], dict | list):
            yield from places(owner[key])


def mutated(document, rng):
    document = copy.deepcopy(document)
    everywhere = list(places(document))
    (owner, key), (other, other_key) = rng.sample(everywhere, 2)
    data = bytearray(json.dumps(document).encode())
    match rng.randrange(5):
        case 0:
            del owner[key]
        case 1:
            owner[key] = copy.deepcopy(other[other_key])
        case 2:
            data[rng.randrange(len(data))] = rng.randrange(256)
            return data
        case _:
            owner[key] = rng.choice([None, True, -1, 0, 0.5, 1e308, math.inf, math.nan, "", "held", [], {}, [[]], [{}]])
    return json.dumps(document).encode()


@pytest.mark.filterwarnings("ignore::jaxmsp.errors.JaxmspWarning")
@pytest.mark.parametrize(
    "document",
    [
        older(1),
        older(2),
        with_constraint("sell", quadratic((1, "demand", "sold")), "Interval", lower=0, upper=70),
        with_constraint("sell", vector([-9, -8], terms(sold=1), terms(held=1)), "Nonpositives", dimension=2),
    ],
)
def test_a_mutated_file_gives_a_sound_problem_or_a_refusal(document):
    rng, path, refusals = random.Random(0), Path("mutant.json"), []
    for _ in range(600):
        path.write_bytes(mutated(document, rng))
        try:
            problem = read(path).problem
        except InputError as error:
            refusals.append(str(error))
            continue
        for node in problem.nodes:
            outcomes, probabilities = node.noise.outcomes()
            features = node.program.features(outcomes)
            assert probabilities.sum() == pytest.approx(1)
            assert np.isfinite(node.program.cost.at(features)).all()
            assert (node.program.row_upper.at(features) > -np.inf).all()
    assert 300 < len(refusals) < 600
    assert all(message.startswith("mutant.json") for message in refusals)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("electric.sof.json", 381.8533333),
        ("news_vendor.sof.json", 5),
        ("lake-markov.sof.json", 1703.1875),
        ("trader-max.sof.json", 426.9166667),
        ("empty-stages.sof.json", 2.866666667),
        ("brazil-3-lagged.sof.json.gz", 735878.5891),
        ("sldp_example_two_3.sof.json.gz", -61.96125356),
    ],
)
def test_public_models(instances, name, value):
    assert extensive_optimum(read(instances / "sof" / name, relax_integers=True).problem) == pytest.approx(value)
