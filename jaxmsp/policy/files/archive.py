"""A JSON header and named arrays in one file: a ZIP archive of two members, whose checksums reveal damage."""

from __future__ import annotations

import json
import math
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.files import atomic_write

FORMAT, VERSION = "jaxmsp policy", 2
HEADER, DATA = "policy.json", "arrays.bin"
_TYPE = re.compile(r"bool|u?int(8|16|32|64)|float(32|64)")
# Whatever a file that is not as described can make the code that reads it raise.
_SIGNS_OF_DAMAGE = (zipfile.BadZipFile, EOFError, LookupError, ValueError, TypeError, AttributeError, RuntimeError)

FilePath = str | os.PathLike[str]
Arrays = dict[str, np.ndarray]


def write(path: FilePath, header: Mapping[str, Any], arrays: Arrays) -> None:
    """The header may name an earlier `version`, if readers of that one can do all that the file asks."""
    index, offset = {}, 0
    for name, array in arrays.items():
        assert _TYPE.fullmatch(array.dtype.name), f"{name} holds {array.dtype}, and only numbers can be saved"
        index[name] = {"type": array.dtype.name, "shape": array.shape, "offset": offset}
        offset += array.nbytes
    text = json.dumps({"format": FORMAT, "version": VERSION, **header, "arrays": index}, default=np.generic.item)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), text)
        with archive.open(DATA, "w", force_zip64=True) as data:
            for array in arrays.values():
                data.write(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())


def read(path: FilePath) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays. Together they take no more bytes than the file has."""
    try:
        with open(path, "rb") as file, refusing_damage(path):
            if file.read(2) != b"PK":
                raise InputError(f"{path}: this is not a policy that jaxmsp saved, or its start is damaged.")
            with zipfile.ZipFile(file) as archive:
                size = os.fstat(file.fileno()).st_size
                header = json.loads(_member(archive, HEADER, size))
                _check_version(path, header)
                return header, _unpacked(header.pop("arrays"), _member(archive, DATA, size))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}.") from None


@contextmanager
def refusing_damage(path: FilePath) -> Iterator[None]:
    """Blame the file for whatever goes wrong while its contents are taken apart."""
    try:
        yield
    except InputError:
        raise
    except (*_SIGNS_OF_DAMAGE, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path}: the policy is damaged or cut short ({cause:.200}).") from None


def require(condition: object, complaint: str) -> None:
    """For use inside `refusing_damage`."""
    if not condition:
        raise ValueError(complaint)


def _member(archive: zipfile.ZipFile, name: str, most_bytes: int) -> bytes:
    require(name in archive.namelist(), f"it holds no {name}")
    member = archive.getinfo(name)
    require(member.compress_type == zipfile.ZIP_STORED, f"{name} is compressed")
    require(member.file_size == member.compress_size <= most_bytes, f"{name} has an impossible size")
    return archive.read(member)


def _check_version(path: FilePath, header: dict[str, Any]) -> None:
    require(header["format"] == FORMAT and header["version"] >= 1, "its header is not that of a policy")
    if header["version"] > VERSION:
        raise InputError(
            f"{path}: the policy has format version {header['version']}, and this jaxmsp reads up to version "
            f"{VERSION}. Install a newer jaxmsp."
        )


def _unpacked(index: dict[str, Any], data: bytes) -> Arrays:
    arrays, offset = {}, 0
    for name, entry in index.items():
        shape = entry["shape"]
        require(_TYPE.fullmatch(entry["type"]), f"{name} does not hold numbers")
        require(all(type(length) is int and length >= 0 for length in shape), f"{name} has an impossible shape")
        kind, count = np.dtype(entry["type"]), math.prod(shape)
        require(entry["offset"] == offset <= len(data) - count * kind.itemsize, f"{name} lies outside its place")
        arrays[name] = np.frombuffer(data, kind.newbyteorder("<"), count, offset).astype(kind).reshape(shape)
        offset += count * kind.itemsize
    return arrays
