import sys
from typing import NamedTuple

import pytest

from jaxmsp.cli import main


class Run(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def jaxmsp(capfd, monkeypatch):
    """Runs a command in this process."""
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return Run(code, *capfd.readouterr())

    return run
