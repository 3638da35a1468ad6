import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import jaxmsp
import jaxmsp_kernels

PACKAGE, KERNELS = Path(jaxmsp.__file__).parent, Path(jaxmsp_kernels.__file__).parent
LAYERS = [  # each may import those before it
    *("model", "cost_to_go", "runtime", "lp", "subproblem", "backends", "stages", "policy"),
    *("training", "passes", "methods", "solving", "analysis", "cli"),
]
SHARED = "advice", "errors", "files", "figures", "summaries", "__version__"
MAY_IMPORT = {layer: {*SHARED, *LAYERS[: index + 1]} for index, layer in enumerate(LAYERS)}
MAY_IMPORT["formats"] = MAY_IMPORT["model"] | {"lp", "formats"}
MAY_IMPORT["processes"] = MAY_IMPORT["formats"] | {"processes"}
MAY_IMPORT["policy"] |= {"formats", "processes"}
MAY_IMPORT["cli"] |= {"formats", "examples"}


def imported_modules(file):
    for statement in ast.walk(ast.parse(file.read_text())):
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            assert statement.level == 0, f"{file} has a relative import"
            yield from (f"{statement.module}.{alias.name}" for alias in statement.names)


def test_imports_go_one_way():
    for layer, allowed in MAY_IMPORT.items():
        files = [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]
        assert files, f"{layer} is no part of the package"
        for file in files:
            used = {name.split(".")[1] for name in imported_modules(file) if name.startswith("jaxmsp.")}
            assert used <= allowed, f"{file} imports {used - allowed}"


def test_every_folder_has_a_layer_and_says_what_it_holds():
    assert {file.parent.name for file in PACKAGE.glob("*/__init__.py")} <= {*MAY_IMPORT, "examples"}
    for folder in {file.parent for root in (PACKAGE, KERNELS) for file in root.rglob("*.py")}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text())), folder


def test_no_modules_import_each_other():
    files = {
        ".".join(file.relative_to(root.parent).with_suffix("").parts): file
        for root in (PACKAGE, KERNELS)
        for file in root.rglob("*.py")
    }
    imports = {
        module: {home for name in imported_modules(file) for home in (name, name.rpartition(".")[0]) if home in files}
        for module, file in files.items()
    }
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(files)


def test_kernels_import_nothing_of_the_solver():
    for file in KERNELS.rglob("*.py"):
        assert "jaxmsp" not in {name.split(".")[0] for name in imported_modules(file)}, file


def test_highs_is_opened_only_in_the_lp_package():
    handles = "highspy", "scipy.optimize.linprog", "scipy.optimize.milp", "jaxmsp.lp.highs.new_highs"
    for file in set(PACKAGE.rglob("*.py")) - set((PACKAGE / "lp").rglob("*.py")):
        assert not [name for name in imported_modules(file) if name.startswith(handles)], file


def test_every_private_function_is_used():
    """An override outlives the hook that it overrode without any complaint, and its feature is then switched off."""
    files = [file for root in (PACKAGE, KERNELS) for file in root.rglob("*.py")]
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used |= {node.id for node in nodes if isinstance(node, ast.Name)}
    assert [name for name in defined - used if name.startswith("_") and not name.endswith("_")] == []


def test_every_public_name_exists():
    assert all(callable(getattr(jaxmsp, name)) for name in jaxmsp.__all__)


def test_a_solve_is_silent_and_changes_no_global_setting():
    program = """
import jax
before = dict(jax.config.values)
import jaxmsp, jaxmsp.examples
assert jaxmsp.solve(jaxmsp.examples.load("newsvendor")).status == "optimal"
assert dict(jax.config.values) == before
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
