import json
import os
from dataclasses import replace
from pathlib import Path

import highspy
import numpy as np
import pytest
from scipy import sparse

from formats.sof_documents import NEWSVENDOR_PROFIT, newsvendor, saved
from jaxmsp.errors import InputError
from jaxmsp.formats import read, write
from jaxmsp.methods.extensive.form import extensive_optimum
from jaxmsp.model.noise import Continuous, Noise, Table
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Affine, Entries, Program
from jaxmsp.model.sampling import Samples

PUBLIC = [
    *("sof/trader-max.sof.json", "sof/lake-markov.sof.json", "sof/electric.sof.json", "sof/empty-stages.sof.json"),
    *("smps/pgp2", "smps/lands3-dep", "smps/ampl-random-bound", "smps/KandW3R", "smps/pltexpa-3-6"),
]


def random_program(rng, incoming, states):
    """Every datum is random, also through products, and names clash. It is feasible at y = 0 and bounded."""

    def around(base, size, spread=0.1):
        slope = spread * rng.uniform(-1, 1, (size, 4)) * (rng.random((size, 4)) < 0.5)
        return Affine(base + rng.uniform(-1, 1, size), sparse.csr_array(slope))

    def dense(width):
        return Entries(*np.divmod(np.arange(3 * width), width), around(0, 3 * width))

    return Program(
        variables=("a", "a_in", "w", "a b", "a_b"),
        constraints=("row", "row", "δ * $"),
        incoming=incoming,
        states=states,
        outgoing=np.arange(len(states)),
        randoms=("v", "w"),
        cost=around(0, 5),
        incoming_cost=around(0, len(incoming)),
        constant=around(5, 1),
        lower=around(-3, 5),
        upper=around(3, 5),
        row_lower=around(-3, 3),
        row_upper=around(3, 3),
        recourse=dense(5),
        technology=dense(len(incoming)),
        products=((0, 1), (1, 1)),
    )


def random_problem(seed):
    """Its stages have different states, and it has a node that is never reached."""
    rng = np.random.default_rng(seed)
    noise = Noise(tuple(Table(np.array([k]), rng.random((2, 1)), np.array([0.3, 0.7])) for k in (1, 0)))
    nodes = (
        Node("1", random_program(rng, ("a",), ("b", "a")), noise, {1: 0.9, 3: 0.0}),
        Node("2", random_program(rng, ("b", "a"), ("c",)), noise, {2: 1.0}),
        Node("2", random_program(rng, ("c",), ()), noise, {}),
        Node("never", random_program(rng, ("b", "a"), ()), noise, {}),
    )
    return Problem(nodes, {0: 1.0}, np.array([0.5]), sense=("min", "max")[seed % 2], name="a model")


def mps_optimum(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(path) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


def assert_both_formats_keep_the_optimum(problem):
    optimum = extensive_optimum(problem)
    write(problem, "out.sof.json.gz")
    write(problem, "out.mps")
    assert extensive_optimum(read("out.sof.json.gz").problem) == pytest.approx(optimum, rel=1e-8)
    assert mps_optimum("out.mps") == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_random_problems_keep_their_optimum(seed):
    assert_both_formats_keep_the_optimum(random_problem(seed))


@pytest.mark.parametrize("name", PUBLIC)
def test_public_models_keep_their_optimum(instances, name):
    assert_both_formats_keep_the_optimum(read(instances / name).problem)


def test_names_and_validation_scenarios_survive():
    write(read(saved(newsvendor())), "out.json")
    problem = read("out.json").problem
    assert [node.name for node in problem.nodes] == ["morning", "day"]
    assert problem.nodes[1].program.variables == ("kept", "sold")
    assert problem.nodes[1].program.constraints == ("supply", "sold - demand <= 0")
    assert problem.validation[0][1][1].tolist() == [9]
    assert extensive_optimum(problem) == pytest.approx(NEWSVENDOR_PROFIT)


def test_a_cycle_survives_but_has_no_extensive_form():
    document = newsvendor()
    document["nodes"]["day"]["successors"] = {"morning": 0.9}
    model = read(saved(document))
    write(model, "out.json")
    assert read("out.json").problem.nodes[1].successors == {0: 0.9}
    with pytest.raises(InputError, match="cycle"):
        write(model, "out.mps")


@pytest.mark.parametrize("name", ["out.json", "out.mps"])
def test_continuous_noise_needs_samples(name):
    problem = read(saved(newsvendor())).problem
    uniform = Noise((Continuous(np.array([0]), lambda levels: 20 * levels),))
    problem = replace(problem, nodes=(problem.nodes[0], replace(problem.nodes[1], noise=uniform)))
    with pytest.raises(InputError, match=r"infinitely many outcomes.*samples="):
        write(problem, name)
    assert os.listdir() == ["news.sof.json"]
    write(problem, name, samples=9, seed=4)
    found = mps_optimum(name) if name == "out.mps" else extensive_optimum(read(name).problem)
    assert found == pytest.approx(extensive_optimum(Samples(9).applied_to(problem, 4)))


def test_an_unknown_suffix_is_refused():
    with pytest.raises(InputError, match=r"out\.lp: .*\.sof\.json"):
        write(random_problem(0), "out.lp")


@pytest.mark.parametrize("name", [None, *PUBLIC[:3], *PUBLIC[5:7]])
def test_written_files_follow_the_schema(instances, name):
    jsonschema = pytest.importorskip("jsonschema")
    file = instances.parent / "schemas" / "sof-1.schema.json"
    if not file.exists():
        pytest.skip("there are no schemas beside the public models")
    schema = json.loads(file.read_text())
    remote = schema["properties"]["subproblems"]["additionalProperties"]["properties"]
    remote["subproblem"] = {"type": "object", "required": ["version", "variables", "objective", "constraints"]}
    write(read(instances / name) if name else random_problem(0), "out.json")
    errors = jsonschema.Draft7Validator(schema).iter_errors(json.loads(Path("out.json").read_text()))
    assert [error.message for error in errors] == []
