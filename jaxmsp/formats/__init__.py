"""Files to models and back."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Literal

from jaxmsp.errors import InputError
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
    """The model in a StochOptFormat file, an SMPS folder or any one file of an SMPS model.

    `time` and `stoch` name SMPS files that cannot be found from `path`. `relax_integers` reads integer variables as
    continuous. `keep_probabilities` leaves probabilities that nearly sum to 1 as they are.
    """
    path = Path(path)
    if not os.path.exists(path):
        raise InputError(f"{path}: there is no such file or folder.")
    is_json = path.name.lower().endswith(_JSON) and not path.is_dir()
    if is_json and (time or stoch):
        raise InputError(f"{path}: --time and --stoch belong to SMPS models, and this is a StochOptFormat file.")
    if not is_json:
        from jaxmsp.formats.smps import is_smps, read_smps

        if time or stoch or path.is_dir() or is_smps(path):
            problem = read_smps(
                path,
                time=Path(time) if time else None,
                stoch=Path(stoch) if stoch else None,
                relax_integers=relax_integers,
                keep_probabilities=keep_probabilities,
            )
            return Model.of(problem)
    return Model.of(read_sof(path, relax_integers=relax_integers, keep_probabilities=keep_probabilities))


def write(
    model: Model | Problem, path: FileName, *, samples: Samples | int | Literal["all"] | None = None, seed: int = 0
) -> None:
    """Write StochOptFormat 1.0 (`.sof.json`, `.sof.json.gz`, `.json`) or the extensive form (`.mps`).

    Every outcome is written, unless `samples` gives a count: then the file holds the sample that `solve` draws from
    the same count and seed.
    """
    from jaxmsp.formats.mps import write_mps  # here, so that reading does not wait for HiGHS to load
    from jaxmsp.formats.sof.writer import write_sof

    path = Path(path)
    name = path.name.lower()
    if not name.endswith((*_JSON, ".mps")):
        raise InputError(
            f"{path}: the suffix names no format that can be written. "
            "Use .sof.json or .sof.json.gz for StochOptFormat, or .mps for the extensive form."
        )
    problem = model if isinstance(model, Problem) else model.problem
    samples = samples if isinstance(samples, Samples) else Samples(samples)
    if samples.count is not None:
        problem = samples.applied_to(problem, seed)
    (write_mps if name.endswith(".mps") else write_sof)(problem, path)
