"""Finding the three files of a model from its folder or from any one of them."""

from __future__ import annotations

from pathlib import Path

from jaxmsp.errors import InputError

SUFFIXES = {"core": (".cor", ".core", ".mps"), "time": (".tim", ".time"), "stoch": (".sto", ".stoch", ".stoc")}
ROLES = {suffix: role for role, suffixes in SUFFIXES.items() for suffix in suffixes}
HOW_TO_NAME = {
    "core": "Give the core file as the model",
    "time": "Name it with --time",
    "stoch": "Name it with --stoch",
}


def is_smps(path: Path) -> bool:
    """Whether `path` is a folder or has the suffix of an SMPS file, in any letter case and perhaps gzipped."""
    return _plain(path).suffix in ROLES or path.is_dir()


def find_files(path: Path, time: Path | None, stoch: Path | None) -> tuple[Path, Path, Path]:
    """The core, time and stoch files."""
    found = {role: Path(file) for role, file in (("stoch", stoch), ("time", time)) if file is not None}
    try:
        if not path.exists():
            raise InputError(f"{path}: there is no such file or folder.")
        folder = path if path.is_dir() else path.parent
        if folder != path:
            found.setdefault(ROLES.get(_plain(path).suffix, "core"), path)
        for role in ("stoch", "time", "core"):
            if role not in found:
                found[role] = _companion(folder, role, [_plain(file).stem for file in found.values()])
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    return found["core"], found["time"], found["stoch"]


def _plain(path: Path) -> Path:
    return Path(path.name.lower().removesuffix(".gz"))


def _companion(folder: Path, role: str, stems: list[str]) -> Path:
    """The only file for `role`, or the one whose name fits the files already known: fxm-3.tim for fxm-3-6.sto."""
    files = [file for file in sorted(folder.iterdir()) if file.is_file() and not file.name.startswith(".")]
    candidates = [file for file in files if _plain(file).suffix in SUFFIXES[role]]
    if not candidates:
        raise InputError(f"{folder}: there is no {role} file ({', '.join(SUFFIXES[role])}). {HOW_TO_NAME[role]}.")

    def fit(file: Path) -> tuple[int, bool]:
        name = _plain(file)
        shared = len(name.stem) if any(_extends(stem, name.stem) for stem in stems) else 0
        return shared, name.suffix != ".mps"  # beside a .cor file, an .mps file is usually the extensive form

    tightest = max(map(fit, candidates))
    best = [file for file in candidates if fit(file) == tightest]
    if len(best) > 1:
        names = ", ".join(file.name for file in best[:6]) + (", ..." if len(best) > 6 else "")
        raise InputError(f"{folder}: several files could be the {role} file: {names}. {HOW_TO_NAME[role]}.")
    return best[0]


def _extends(stem: str, start: str) -> bool:
    """Whether `stem` begins with `start`, other than in the middle of a number."""
    return stem.startswith(start) and not (start[-1:].isdigit() and stem[len(start) :][:1].isdigit())
