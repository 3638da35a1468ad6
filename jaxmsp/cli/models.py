"""The MODEL argument, and the options that say how to read and sample it."""

from __future__ import annotations

import sys
import traceback
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from jaxmsp.cli import values
from jaxmsp.cli.reading import files_read
from jaxmsp.errors import InputError, JaxmspError

if TYPE_CHECKING:
    from jaxmsp.model.builder import Model
    from jaxmsp.model.sampling import Samples

_EXAMPLE = "example:"
_SCRIPT = "__model__"  # the module that a Python file runs as
_FILE_OPTIONS = ("time", "stoch", "relax_integers", "keep_probabilities")


def add_options(parser: ArgumentParser, default: str | None = None) -> None:
    parser.add_argument(
        "model",
        nargs="?" if default else None,
        default=default,
        metavar="MODEL",
        help="a StochOptFormat, MSPFormat or SMPS file or folder, a Python file that defines `model`, or example:NAME"
        + (f" (default: {default})" if default else ""),
    )
    add = parser.add_argument_group("reading the model").add_argument
    add("--time", metavar="FILE", type=Path, help="the SMPS time file, if it cannot be found from MODEL")
    add("--stoch", metavar="FILE", type=Path, help="the SMPS stoch file or MSPFormat lattice, likewise")
    add("--relax-integers", action="store_true", help="read integer variables as continuous")
    add("--keep-probabilities", action="store_true", help="do not normalise probabilities that nearly sum to 1")


def add_sampling_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add("--samples", metavar="N|all", type=values.count_or_all, help="the most outcomes of a node; more are sampled")
    add("--sampling", choices=("latin", "sobol", "random"), default="latin", help="how to draw them (default: latin)")
    add("--seed", metavar="N", type=values.whole(0), default=0, help="the seed of all sampling (default: 0)")


def samples(options: Namespace) -> Samples:
    from jaxmsp.model.sampling import Samples

    return Samples(options.samples, options.sampling)


def files(options: Namespace, model: Model) -> list[Path]:
    """What the model was read from."""
    return [Path(options.model), *model.files]


def own_risk(options: Namespace) -> Any:
    """The `risk` that the opened Python file or example defines, if any."""
    name = options.model
    if name.startswith(_EXAMPLE):
        return getattr(sys.modules.get(f"jaxmsp.examples.{name.removeprefix(_EXAMPLE)}"), "risk", None)
    return getattr(sys.modules.get(_SCRIPT), "risk", None) if name.lower().endswith(".py") else None


@contextmanager
def opened(options: Namespace) -> Iterator[Model]:
    """The model. Its own code may run at any time in the block, as a sampler does, and is blamed if it fails."""
    try:
        yield _load(options)
    except (KeyboardInterrupt, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        script = str(Path(options.model))
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == script]
        if not lines:
            raise
        cause = str(error) if isinstance(error, JaxmspError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{script}, line {lines[-1]}: {cause}") from None


def _load(options: Namespace) -> Model:
    name, settings = options.model, {option: getattr(options, option) for option in _FILE_OPTIONS}
    if not name:
        raise InputError("MODEL is empty. Name a file, a folder or example:NAME.")
    if not name.startswith(_EXAMPLE) and not name.lower().endswith(".py"):
        from jaxmsp.formats import read

        return read(name, **settings)
    for option, value in settings.items():
        if value:
            raise InputError(f"--{option.replace('_', '-')} applies to model files, and {name} is Python code.")
    if name.startswith(_EXAMPLE):
        from jaxmsp.examples import load

        return load(name.removeprefix(_EXAMPLE))
    return _run_script(Path(name))


def _run_script(path: Path) -> Model:
    """Run the file as a module, so that its `if __name__ == "__main__"` part stays out."""
    from jaxmsp.formats.text import read_text
    from jaxmsp.model.builder import Model

    try:
        code = compile(read_text(path), str(path), "exec", dont_inherit=True)
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: {type(error).__name__}: {error.msg}") from None
    module = sys.modules[_SCRIPT] = ModuleType(_SCRIPT)
    module.__file__ = str(path)
    sys.path.insert(0, str(path.resolve().parent))  # it can import its neighbours, as under `python FILE`
    arguments, sys.argv = sys.argv, [str(path)]
    try:
        with files_read() as inputs:
            exec(code, vars(module))
    finally:
        sys.argv = arguments
    model = getattr(module, "model", None)
    if not isinstance(model, Model):
        found = "it defines no `model`" if model is None else f"its `model` is of type {type(model).__name__}"
        raise InputError(f"{path}: {found}. It must set `model = jaxmsp.Model(...)` at the top level.")
    model.files = (*model.files, *inputs)
    return model
