"""Files to models and back."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Literal

from jaxmsp.errors import InputError
from jaxmsp.files import check_output
from jaxmsp.formats.msp import is_msp, partner, read_msp
from jaxmsp.formats.sof.reader import read_sof
from jaxmsp.model.builder import Model
from jaxmsp.model.problem import Problem
from jaxmsp.model.sampling import Samples

FileName = str | os.PathLike[str]

_JSON = (".json", ".json.gz")


def read(
    path: FileName,
    *,
    time: FileName | None = None,
    stoch: FileName | None = None,
    relax_integers: bool = False,
    keep_probabilities: bool = False,
) -> Model:
    """Read a model from files.

    Args:
        path: A StochOptFormat file, an SMPS folder, or any one file of an SMPS or MSPFormat model.
        time: The SMPS time file, if it cannot be found from `path`.
        stoch: The SMPS stoch file or the MSPFormat lattice, likewise.
        relax_integers: Read integer variables as continuous.
        keep_probabilities: Leave probabilities that nearly sum to 1 as they are.

    Returns:
        The model, for `solve`.

    Raises:
        InputError: A file is missing, damaged or uses something unsupported. The message names the place.
    """
    path = Path(path)
    if not os.path.exists(path):
        raise InputError(f"{path}: there is no such file or folder.")
    if is_msp(path):
        if time:
            raise InputError(f"{path}: --time belongs to SMPS models, and this is an MSPFormat file.")
        pair = partner(path, "problem"), Path(stoch) if stoch else partner(path, "lattice")
        return Model.of(read_msp(*pair, relax_integers=relax_integers, keep_probabilities=keep_probabilities), pair)
    is_json = path.name.lower().endswith(_JSON) and not path.is_dir()
    if is_json and (time or stoch):
        raise InputError(f"{path}: --time and --stoch belong to SMPS models, and this is a StochOptFormat file.")
    if not is_json:
        from jaxmsp.formats.smps import is_smps, read_smps
        from jaxmsp.formats.smps.files import find_files

        if time or stoch or path.is_dir() or is_smps(path):
            core, time, stoch = files = find_files(path, Path(time) if time else None, Path(stoch) if stoch else None)
            problem = read_smps(
                core, time=time, stoch=stoch, relax_integers=relax_integers, keep_probabilities=keep_probabilities
            )
            return Model.of(problem, files)
    return Model.of(read_sof(path, relax_integers=relax_integers, keep_probabilities=keep_probabilities), [path])


def write(
    model: Model | Problem, path: FileName, *, samples: Samples | int | Literal["all"] | None = None, seed: int = 0
) -> None:
    """Write a model to a file.

    Args:
        model: The model to write.
        path: Its suffix names the format: `.sof.json`, `.sof.json.gz` or `.json` for StochOptFormat 1.0, and `.mps`
            for the extensive form.
        samples: With a count, the file holds the sample that `solve` draws. By default it holds every outcome.
        seed: The seed of that sample.

    Raises:
        InputError: The file cannot be written, or the model is too large for it. An earlier file stays as it was.
    """
    from jaxmsp.formats.mps import write_mps  # here, so that reading does not wait for HiGHS to load
    from jaxmsp.formats.sof.writer import check_sof_size, write_sof
    from jaxmsp.model.extensive import check_extensive_size

    path = Path(path)
    name = path.name.lower()
    if not name.endswith((*_JSON, ".mps")):
        raise InputError(
            f"{path}: the suffix names no format that can be written. "
            "Use .sof.json or .sof.json.gz for StochOptFormat, or .mps for the extensive form."
        )
    problem = model if isinstance(model, Problem) else model.problem
    samples = samples if isinstance(samples, Samples) else Samples(samples)
    is_mps = name.endswith(".mps")
    if not is_mps:
        problem.require_convex(f"{path}: StochOptFormat", "Write the extensive form, as .mps.")
    sources = model.files if isinstance(model, Model) else ()
    check_output(path, sources if len(sources) > 1 else ())  # a file may replace itself, but never a part of a model
    if samples.count is not None:
        (check_extensive_size if is_mps else check_sof_size)(problem, samples.counts(problem))
        problem = samples.applied_to(problem, seed)
    (write_mps if is_mps else write_sof)(problem, path)
