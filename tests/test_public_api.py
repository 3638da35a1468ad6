"""What a user's editor and type checker see of the package."""

import ast
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmsp as msp

ROOT = Path(msp.__file__).parents[1]
SCRIPT = """\
import jaxmsp as msp
from jaxmsp import *

def build(stage: Stage, t: int) -> None:
    stock = stage.state("stock", initial=0, lower=0)
    stage.constraint(stock.outgoing == stock.incoming + 1)
    stage.cost(2 * stock.outgoing)

model = msp.Model(msp.LinearGraph(2), build)
result = msp.solve(model, msp.SDDP(paths=2), risk=msp.CVaR(0.5))
reveal_type(result.policy)
msp.solve(model, iterations="ten")
msp.solve(model, iteration_limit=10)
msp.slove(model)
"""


def public_things():
    things = {name: getattr(msp, name) for name in msp.__all__}
    for owner in (msp.Policy, msp.Stage, msp.Result):
        methods = inspect.getmembers(owner, inspect.isfunction)
        things |= {f"{owner.__name__}.{name}": method for name, method in methods if not name.startswith("_")}
    return things


def test_type_checkers_see_the_names_that_load_lazily():
    statements = ast.walk(ast.parse(Path(msp.__file__).read_text()))
    imports = [node for node in statements if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmsp.")]
    seen = {alias.name: node.module.removeprefix("jaxmsp.") for node in imports for alias in node.names}
    assert seen == msp._HOME_OF
    assert sorted(msp.__all__) == sorted(seen)


def test_importing_loads_no_heavy_library():
    program = "import sys, jaxmsp; assert not {'jax', 'scipy', 'numpy'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_mypy_checks_a_script_outside_the_checkout(tmp_path):
    """mypy takes a package on Python's path for an installed one, and reads it only if it has `py.typed`."""
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(SCRIPT)
    libraries = "[mypy-jax.*,jaxlib.*,matplotlib.*,rich.*]\nfollow_imports = skip\nfollow_imports_for_stubs = true\n"
    (tmp_path / "mypy.ini").write_text(f"[mypy]\nstrict = true\n{libraries}")  # reading those takes most of the time
    path = os.pathsep.join([str(ROOT), str(ROOT / "kernels")])
    command = [sys.executable, "-m", "mypy", "script.py"]
    report = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True).stdout
    errors = re.findall(r"script\.py:(\d+): error: .*\[(.*)\]", report)
    assert errors == [("12", "arg-type"), ("13", "call-arg"), ("14", "attr-defined")], report
    assert 'Revealed type is "jaxmsp.policy.policy.Policy | None"' in report


@pytest.mark.parametrize(("name", "thing"), public_things().items(), ids=list(public_things()))
def test_a_docstring_explains_every_argument_and_the_result(name, thing):
    assert thing.__doc__ and not thing.__doc__.startswith(f"{name}(")  # a dataclass makes one up
    if thing in (msp.Policy, msp.Stage, msp.PeriodicAR, msp.MarkovChain) or (
        isinstance(thing, type) and issubclass(thing, Exception)
    ):
        return  # users do not make these
    signature = inspect.signature(thing)
    assert [word for word in signature.parameters if word != "self" and f" {word}: " not in thing.__doc__] == []
    if inspect.isfunction(thing) and signature.return_annotation != "None":
        assert "Returns:" in thing.__doc__
