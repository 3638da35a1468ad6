"""The command line.

A command is a module with `add_to(commands)` and `run(options)`. It imports what it computes with inside `run`, so
that `--help` and `--version` load neither JAX nor SciPy.
"""

from __future__ import annotations

import argparse
import atexit
import gc
import os
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

from jaxmsp import __version__
from jaxmsp.advice import for_the_command_line
from jaxmsp.cli import backtest, bench, convert, examples, simulate, solve, streams, water_values
from jaxmsp.cli.exits import Exit
from jaxmsp.errors import JaxmspError, JaxmspWarning, NoOptimumError

COMMANDS = (solve, simulate, backtest, water_values, convert, bench, examples)
OBJECTS_BETWEEN_COLLECTIONS = 200_000  # with Python's default, collecting takes a fifth of a small model's run


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    streams.escape_what_cannot_be_encoded()
    try:
        code = _run(sys.argv[1:] if arguments is None else arguments)
        sys.stdout.flush()  # so that a closed pipe fails here, and not as Python exits
        return int(code)
    except NoOptimumError as error:
        return _fail(Exit.NO_OPTIMUM, f"the model is {error.status}.\n{error}")
    except JaxmspError as error:
        return _fail(Exit.BAD_INPUT, f"error: {error}")
    except KeyboardInterrupt:
        return _fail(Exit.INTERRUPTED, "interrupted.")
    except MemoryError:
        return _fail(Exit.BAD_INPUT, "error: out of memory. Try fewer --samples or --paths.")
    except BrokenPipeError:
        streams.abandon_stdout()
        return int(Exit.BROKEN_PIPE)
    except OSError as error:
        return _fail(Exit.BAD_INPUT, f"error: {error}")
    except Exception as error:
        if os.environ.get("JAXMSP_DEBUG"):
            raise
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return _fail(
            Exit.BUG,
            f"internal error at {Path(frame.filename).name}, line {frame.lineno}: {type(error).__name__}: {error}\n"
            "This is a bug in jaxmsp. Set JAXMSP_DEBUG=1 to see the calls that led to it.",
        )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxmsp",
        description="Solve multistage stochastic linear programs.",
        epilog="Start with: jaxmsp solve example:hydrothermal",
    )
    parser.add_argument("--version", action="version", version=f"jaxmsp {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in COMMANDS:
        command.add_to(commands).set_defaults(run=command.run)
    return parser


def _run(arguments: Sequence[str]) -> int:
    try:
        options = build_parser().parse_args(_attach_negative_numbers(arguments) or ["--help"])
    except SystemExit as stop:  # argparse has printed the help, the version or a complaint
        return Exit.BAD_INPUT if stop.code else Exit.RESULT
    with warnings.catch_warnings(), for_the_command_line():
        warnings.simplefilter("default", JaxmspWarning)
        warnings.showwarning = streams.show_warning
        return options.run(options)


def _attach_negative_numbers(arguments: Sequence[str]) -> list[str]:
    """argparse takes the value in `--stop-at-bound -4e6` for an option, but not in `--stop-at-bound=-4e6`."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.fullmatch(r"-[\d.]+([eE][-+]?\d+)?", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _fail(code: Exit, message: str) -> int:
    streams.tell(f"jaxmsp: {message}")
    return int(code)
