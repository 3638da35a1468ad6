"""The manual's code runs, and its links lead somewhere."""

import ast
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmsp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_blocks_run_in_order(page, monkeypatch, tmp_path):
    program = "\n".join(blocks(page, "python"))
    if "weather_years" in program or "linopy" in program:
        pytest.importorskip("pypsa")
    if "enable_cache" in program:  # it changes the whole process
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        assert subprocess.run([sys.executable, "-c", program]).returncode == 0
    else:
        exec(compile(program, page, "exec"), {})


@pytest.mark.parametrize("name", ["tutorial.md", "commands.md"])
def test_shell_blocks_run_in_order(name):
    Path("lake.py").write_text(blocks(ROOT / "docs/tutorial.md", "python")[0])
    commands = [shlex.split(line) for block in blocks(ROOT / "docs" / name, "sh") for line in block.splitlines()]
    assert commands
    for command in commands:
        assert subprocess.run([sys.executable, "-m", *command], capture_output=True).returncode == 0, command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings], anchor


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in jaxmsp.__all__ if f"`{name}`" not in reference] == []


def test_the_generated_reference_holds_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: jaxmsp\.(\w+)$", reference, re.MULTILINE)) == sorted(jaxmsp.__all__)


def test_troubleshooting_quotes_real_messages():
    trees = [ast.parse(file.read_text(encoding="utf-8")) for file in (ROOT / "jaxmsp").rglob("*.py")]
    constants = [node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    texts = "\n".join(constant for constant in constants if isinstance(constant, str))
    page = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
    quotes = re.findall(r"^\| `([^`]+)` \|", page, re.MULTILINE)
    assert quotes
    assert [quote for quote in quotes if quote not in texts] == []


def test_the_tutorial_of_a_whole_study_has_under_60_lines_of_code():
    assert len("".join(blocks(ROOT / "docs/record-to-run.md", "python")).splitlines()) < 60
