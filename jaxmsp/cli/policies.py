"""What the commands that follow a saved policy share: opening it, and naming the files of its paths."""

from __future__ import annotations

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmsp.cli.solve import BACKENDS, add_device_options
from jaxmsp.errors import InputError

if TYPE_CHECKING:
    from jaxmsp.model.builder import Model
    from jaxmsp.policy.policy import Policy

FILES_HELP = "a CSV file of series or a record with dates; or NAME=FILE, once for each fitted process"


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the policy").add_mutually_exclusive_group(required=True).add_argument
    add("--policy", metavar="FILE", type=Path, help="what `jaxmsp solve --output` saved")
    add("--sddp-cuts", metavar="FILE", type=Path, help="cuts in SDDP.jl's JSON")

    add = parser.add_argument_group("stage LPs").add_argument
    add("--backend", choices=BACKENDS, default="auto", help="what solves them (default: auto)")
    add_device_options(add)


def opened(options: Namespace, model: Model) -> Policy:
    from jaxmsp.runtime.compiler import own_process

    own_process()  # before anything else can start JAX

    from jaxmsp.backends.choice import Backend
    from jaxmsp.policy.policy import Policy

    backend = Backend(options.backend, options.device, options.precision)
    if options.policy:
        return Policy.load(options.policy, model, backend)
    return Policy.from_cuts(options.sddp_cuts, model, backend)


def series_in(arguments: Sequence[str]) -> tuple[Path | dict[str, Path], list[Path]]:
    """The series that one FILE or several NAME=FILE give, and their files."""
    if len(arguments) == 1 and (os.path.exists(arguments[0]) or "=" not in arguments[0]):
        return Path(arguments[0]), [Path(arguments[0])]
    files = {name: Path(file) for name, _, file in (argument.partition("=") for argument in arguments) if file}
    if len(files) < len(arguments):
        raise InputError("Give --paths one file, or one NAME=FILE for each process.")
    return files, list(files.values())
