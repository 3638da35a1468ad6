"""The cache is a setting of the whole process, so each case runs in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxmsp.runtime import cache

PROGRAM = """
import errno, json, pathlib, sys
import jax, numpy as np, jaxmsp
from jaxmsp.runtime.compiler import COMPILER, Source

def jaxmsp_double(x):
    return 2 * x

def read_only(*_, **__):  # file modes would not stop the superuser
    raise OSError(errno.EROFS, "Read-only file system")

if "read-only" in sys.argv:
    pathlib.Path.write_bytes = pathlib.Path.unlink = read_only
events, folder, x = [], jaxmsp.enable_cache(), np.ones(1, np.float32)
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
value = COMPILER.compiled(Source("double", lambda: jax.jit(jaxmsp_double), (x,), "cpu"))(x)
assert value.tolist() == [2]
print(json.dumps({"folder": folder, "hit": any(event.endswith("cache_hits") for event in events)}))
"""


def run(*arguments, program=PROGRAM, **settings):
    inherited = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    environment = inherited | {"XDG_CACHE_HOME": os.getcwd(), "JAX_PLATFORMS": "cpu"} | settings
    command = [sys.executable, "-c", program, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def test_a_damaged_entry_does_no_harm_and_is_replaced():
    assert run(JAX_COMPILATION_CACHE_DIR="mine") == {"folder": "mine", "hit": False}
    (entry,) = Path("mine").glob("jit_jaxmsp_*")
    entry.write_bytes(entry.read_bytes()[:100])
    assert not run("read-only", JAX_COMPILATION_CACHE_DIR="mine")["hit"]
    assert entry.stat().st_size == 100
    assert not run(JAX_COMPILATION_CACHE_DIR="mine")["hit"]
    assert run(JAX_COMPILATION_CACHE_DIR="mine")["hit"]


def test_whole_entries_stay_whatever_jax_packs_them_with():
    Path("compression").mkdir()  # as Python 3.14 has it, with a stand-in for zstd
    Path("compression/zstd.py").write_text("from bz2 import compress, decompress")
    run(JAX_COMPILATION_CACHE_DIR="mine")
    (entry,) = Path("mine").glob("jit_jaxmsp_*")
    assert not entry.read_bytes().startswith(b"\x78")  # as zlib's would
    (other := Path("mine/jit_jaxmsp_double-0-cache")).write_bytes(entry.read_bytes())
    entry.write_bytes(entry.read_bytes()[:100])
    run(JAX_COMPILATION_CACHE_DIR="mine")
    assert other.exists() and entry.stat().st_size > 100


def test_the_default_folder_is_trimmed_from_its_oldest_entry():
    Path("jaxmsp").mkdir()
    for age, name in enumerate(["new-cache", "old-cache"]):
        with open(Path("jaxmsp", name), "wb") as file:
            file.truncate(cache.MOST_BYTES * 2 // 3)
        os.utime(Path("jaxmsp", name), (1000 - age,) * 2)
    assert run()["folder"] == str(Path.cwd() / "jaxmsp")
    assert Path("jaxmsp/new-cache").exists() and not Path("jaxmsp/old-cache").exists()


def test_other_programs_in_a_shared_folder_stay():
    for name in ("jit_theirs-1-cache", "jit_jaxmsp_step-1-cache"):
        with open(name, "wb") as file:
            file.truncate(cache.MOST_BYTES + 1)
    run(JAX_COMPILATION_CACHE_DIR=".")
    assert Path("jit_theirs-1-cache").exists() and not Path("jit_jaxmsp_step-1-cache").exists()


@pytest.mark.parametrize(
    "setting", [{"JAX_ENABLE_COMPILATION_CACHE": "false"}, {"JAX_COMPILATION_CACHE_DIR": "file/in"}]
)
def test_a_run_goes_on_without_a_cache(setting):
    Path("file").touch()
    assert run(**setting) == {"folder": None, "hit": False}
    assert os.listdir() == ["file"]


def test_solving_from_python_changes_no_setting_of_jax():
    program = """
import json, jax
before = dict(jax.config.values)
import jaxmsp.examples
jaxmsp.solve(jaxmsp.examples.load("newsvendor"), backend="highs")
print(json.dumps([name for name in before if jax.config.values[name] != before[name]]))
"""
    assert run(program=program) == []
    assert os.listdir() == []
