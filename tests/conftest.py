import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def instances():
    """The folder of public models, with `sof/` and `smps/` in it."""
    folder = os.environ.get("JAXMSP_INSTANCES")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JAXMSP_INSTANCES names no folder of public models")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def _work_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
