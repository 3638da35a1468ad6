"""The SMPS reader on public models, against extensive forms that were built without jaxmsp."""

import math

import pytest

from jaxmsp.errors import InputError
from jaxmsp.formats.smps import read_smps
from jaxmsp.methods.extensive.form import extensive_optimum

pytestmark = pytest.mark.filterwarnings("ignore::jaxmsp.errors.JaxmspWarning")

OPTIMA = {
    "airlift": 249101.6721,
    "ampl-random-bound": 4.5,
    "ampl-random-con-matrix": 2,
    "apl1p": 24642.32058,
    "app0110R": 42,
    "assets-small": -723.8386129,
    "baa99": -238.7782985,
    "bl42": 30.94,
    "bug": 0.5,
    "cargo-4node-16": 423.0125,
    "cep": 355158.2988,
    "chem": -13009.16667,
    "environ-15": 22265.25491,
    "farmer_pysp": -108390,
    "fxm-3-6": 18615.42901,
    "KandW3R": 2613,
    "lands": 381.8533333,
    "lands3-dep": 722.5836667,
    "lands3-indep": 719.2066667,
    "pgp2": 447.3243455,
    "pltexpa-3-6": -13.96936764,
    "prod_mixR": -17730.31835,
    "sgpf3y3": -2967.910853,
    "sgpf5y4": -4031.303083,
    "stocfor2": -39772.44771,
    "stormg2-8": 15535235.73,
    "wat_10_C_32": -2611.919384,
}


@pytest.mark.parametrize("name", OPTIMA)
def test_optimum(instances, name):
    assert extensive_optimum(read_smps(instances / "smps" / name)) == pytest.approx(OPTIMA[name], rel=1e-7)


def test_kept_probabilities_weigh_the_whole_cost_of_each_scenario(instances):
    problem = read_smps(instances / "smps/app0110R", keep_probabilities=True)
    assert extensive_optimum(problem) == pytest.approx(41.958, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "outcomes"),
    [
        ("stocfor3", [1, 4, 4, 4, 2, 2, 2]),
        ("pltexpa-6-6", [1, 6, 6, 6, 6, 6]),
        ("fxm-4-16", [1, 16, 16, 16]),
        ("20term", [1, 2**40]),
        ("storm", [1, 5**117]),
        ("transship", [1, math.inf]),
    ],
)
def test_independent_data_is_a_chain(instances, name, outcomes):
    assert [node.noise.count for node in read_smps(instances / "smps" / name).nodes] == outcomes


@pytest.mark.parametrize(("name", "message"), [("dakota-cc", "chance")])
def test_refusals(instances, name, message):
    with pytest.raises(InputError, match=message):
        read_smps(instances / "smps" / name)


@pytest.mark.parametrize("suffix", [".cor", ".tim", ".sto"])
def test_half_a_file_is_refused_by_name(instances, tmp_path, suffix):
    for file in (instances / "smps/pgp2").iterdir():
        content = file.read_bytes()
        (tmp_path / file.name).write_bytes(content[: len(content) // 2] if file.suffix == suffix else content)
    with pytest.raises(InputError, match=f"pgp2{suffix}.*cut short"):
        read_smps(tmp_path)
