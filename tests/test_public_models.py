"""The scripts in benchmarks/public build the models that the races use."""

import subprocess
import sys
from pathlib import Path

import pytest

import jaxmsp as msp

BUILD = Path(__file__).parents[1] / "benchmarks/public/build.py"


def build(source, checkout, folder, name):
    command = [sys.executable, BUILD, source, checkout, folder, "--models", name]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    ("source", "data", "place_in_checkout", "name", "optimum"),
    [
        ("brazil", "brazil-data", "doc/source/examples/hydro_thermal/data", "brazil-3-lagged", 735878.5891),
        ("jade", "jade-data", "test/Input/test1", "jade-20-known", 128312101.5),  # published in JADE's tests
    ],
)
def test_a_model_built_from_a_checkout_has_the_known_optimum(
    source, data, place_in_checkout, name, optimum, instances, tmp_path
):
    link = tmp_path / "checkout" / place_in_checkout
    link.parent.mkdir(parents=True)
    link.symlink_to(instances / data)
    assert build(source, tmp_path / "checkout", tmp_path, name).returncode == 0
    result = msp.solve(msp.read(tmp_path / f"sof/{name}.sof.json.gz"), "extensive")
    assert result.objective == pytest.approx(optimum, rel=1e-7)


def test_a_missing_table_is_named(tmp_path):
    process = build("plants", tmp_path, tmp_path, "plants-24")
    assert process.returncode == 1
    assert process.stderr.startswith(f"{tmp_path / 'hydro.csv'}: No such file")
