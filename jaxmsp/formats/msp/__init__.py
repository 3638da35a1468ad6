"""MSPFormat, the format of the MSPLib library: a problem file, and a lattice file with its random values."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.formats.msp.lattice import Lattice
from jaxmsp.formats.msp.problem import read_whole_program
from jaxmsp.formats.sof.document import Flaw, Json, field, parse
from jaxmsp.formats.sof.probabilities import Normaliser
from jaxmsp.formats.text import read_text
from jaxmsp.model.problem import Problem, Sense

_NAME = re.compile(r"(?is)(.*)\.(problem|lattice)\.json(\.gz)?")


def is_msp(path: Path) -> bool:
    return bool(_NAME.fullmatch(path.name)) and not path.is_dir()


def read_msp(problem_path: Path, lattice_path: Path, *, relax_integers: bool, keep_probabilities: bool) -> Problem:
    problem_text, lattice_text = read_text(problem_path), read_text(lattice_path)
    normaliser = Normaliser(keep_probabilities)
    with _blaming(lattice_path):
        lattice = Lattice(_document(lattice_text), normaliser)
    with _blaming(problem_path):
        document = _document(problem_text)
        if not isinstance(document.get("maximize"), bool):
            raise Flaw('"maximize" must be true or false.')
        sense: Sense = "max" if document["maximize"] else "min"
        name = field(document, "name", str, problem_path.name.partition(".")[0])
        whole, monomials = read_whole_program(document, sense, lattice.names, relax_integers)
    with _blaming(lattice_path):
        stages = int(whole.column_stages.max()) + 1
        lattice.check_length(stages)
        programs = [(program, [monomials[number] for number in used]) for program, used in whole.programs(stages)]
        nodes, first = lattice.nodes(programs)
    normaliser.warn(lattice_path)
    lattice.warn_of_missing_values(lattice_path)
    checksum = hashlib.sha256((problem_text + lattice_text).encode(errors="replace")).hexdigest()
    return Problem(nodes, first, np.empty(0), sense, name, checksum=checksum)


def partner(path: Path, kind: str) -> Path:
    """The file of that kind with the same stem, in any letter case, plain or gzipped."""
    match = _NAME.fullmatch(path.name)
    assert match is not None
    if match[2].lower() == kind:
        return path
    wanted = f"{match[1]}.{kind}.json"
    if path.with_name(wanted).is_file():
        return path.with_name(wanted)
    for other in sorted(path.parent.glob("*")):
        if other.name.lower().removesuffix(".gz") == wanted.lower():
            return other
    advice = " Name the lattice with --stoch if it is elsewhere." if kind == "lattice" else ""
    raise InputError(f"{path}: an MSPFormat model has two files, and {wanted} is not beside this one.{advice}")


def _document(text: str) -> Json:
    if text.strip() and not text.lstrip().startswith("{"):
        raise Flaw('this is not an MSPFormat file, which is a JSON object and starts with "{".')
    return parse(text)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except Flaw as flaw:
        raise InputError(f"{', '.join([str(path), *flaw.places])}: {flaw}") from None
