"""Every tolerance stands in one file, with its reason, and the manual quotes those that a proof rests on."""

import ast
import re
from pathlib import Path

import jaxmsp
import jaxmsp_kernels
from jaxmsp_kernels.core import tolerances

HOME = Path(tolerances.__file__)
SOURCES = [
    file
    for package in (jaxmsp, jaxmsp_kernels)
    for file in Path(package.__file__).parent.rglob("*.py")
    if file != HOME and "examples" not in file.parts
]
NAMES = [name for name in vars(tolerances) if name.isupper()]


def extreme_numbers(file):
    """Counts are written as whole numbers, and what a user may set is no smaller than the default gap."""
    for node in ast.walk(ast.parse(file.read_text())):
        is_float = isinstance(node, ast.Constant) and isinstance(node.value, float)
        is_extreme = is_float and (0 < node.value < 1e-4 or node.value >= 1e5)
        is_power = isinstance(node, ast.BinOp) and re.fullmatch(r"[\d.]+ \*\* \(-\d+\)", ast.unparse(node))
        if is_extreme or is_power:
            yield f"{file}:{node.lineno}: {ast.unparse(node)}"


def test_no_tolerance_stands_elsewhere():
    assert [place for file in SOURCES for place in extreme_numbers(file)] == []


def test_no_comparison_takes_the_tolerance_of_a_library():
    needed = {"math.isclose": 3, "np.isclose": 4, "np.allclose": 4, "jnp.isclose": 4, "jnp.allclose": 4}  # arguments
    for file in (file for file in SOURCES if "close(" in file.read_text()):
        for call in ast.walk(ast.parse(file.read_text())):
            if isinstance(call, ast.Call) and getattr(call.func, "attr", "") in ("isclose", "allclose"):
                assert len(call.args) + len(call.keywords) >= needed[ast.unparse(call.func)], f"{file}:{call.lineno}"


def test_every_tolerance_is_used():
    assert set(NAMES) - {word for file in SOURCES for word in re.findall(r"\w+", file.read_text())} == set()


def test_each_tolerance_is_defined_once_with_a_reason():
    defined = re.findall(r"^([A-Z_]+) = .*  # \S", HOME.read_text(), re.MULTILINE)
    assert sorted(defined) == sorted(NAMES)


def test_the_manual_quotes_the_true_values():
    page = (Path(__file__).parents[1] / "docs" / "proofs.md").read_text()
    quoted = re.findall(r"^\| `([A-Z_]+)` \| (\S+) \|", page, re.MULTILINE)
    assert len(dict(quoted)) == len(quoted) > 0
    assert {name: float(value) for name, value in quoted} == {name: getattr(tolerances, name) for name, _ in quoted}
