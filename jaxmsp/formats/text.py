"""The text of a file, however it was compressed and encoded."""

from __future__ import annotations

import codecs
import gzip
import io
import zlib
from pathlib import Path

from jaxmsp.errors import InputError
from jaxmsp.formats import limits

_CHUNK = 1 << 22
_GZIP = b"\x1f\x8b"
_OTHER_ARCHIVES = {b"PK\x03\x04": "zip", b"\xfd7zXZ\x00": "xz", b"\x28\xb5\x2f\xfd": "Zstandard", b"BZh91AY": "bzip2"}
_MARKS = {  # the mark of UTF-32 starts with that of UTF-16, so it comes first
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Without a mark, the zero bytes of the first characters, which are ASCII in every format, give the encoding away.
_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_STRAY_AS_LATIN_1 = {0xDC00 + byte: byte for byte in range(0x80, 0x100)}  # one stray byte must not garble the rest


def read_text(path: Path) -> str:
    """The file's text, with no byte-order mark and with every line ended by a line feed alone."""
    return decode(read_bytes(path), path)


def read_bytes(path: Path) -> bytes:
    """The file's bytes, decompressed if it is gzipped."""
    try:
        with open(path, "rb") as file:
            if not file.peek(2).startswith(_GZIP):
                return _within_limit(file, path)
            with gzip.GzipFile(fileobj=file) as unzipped:
                return _within_limit(unzipped, path)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data is damaged or cut short ({error}).") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}.") from None


def decode(data: bytes, path: Path) -> str:
    """The text in `data`: UTF-16 or UTF-32 if it is recognisably so, else UTF-8 with any other bytes as Latin-1."""
    for magic, archive in _OTHER_ARCHIVES.items():
        if data.startswith(magic):
            raise InputError(f"{path}: this is a {archive} archive, and only gzip is read. Unpack it first.")
    wide = _wide_encoding(data)
    try:
        text = data.decode(wide or "utf-8")
    except UnicodeDecodeError as error:
        if wide:
            raise InputError(
                f"{path}: the {wide.upper()} text is damaged or cut short at byte {error.start}."
            ) from None
        text = data.decode("utf-8", "surrogateescape").translate(_STRAY_AS_LATIN_1)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")  # DOS ends a file with Ctrl-Z, and some tools pad with zeros
    if "\x00" in text:
        raise InputError(f"{path}: this is not a text file: it holds zero bytes.")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _wide_encoding(data: bytes) -> str | None:
    marked = (encoding for mark, encoding in _MARKS.items() if data.startswith(mark))
    return next(marked, None) or _ZEROS.get("".join("x" if byte else "0" for byte in data[:4]))


def _within_limit(file: io.BufferedIOBase, path: Path) -> bytes:
    chunks, size = [], 0
    while chunk := file.read(_CHUNK):
        size += len(chunk)
        if size > limits.MOST_BYTES:
            raise InputError(f"{path}: holds more than {limits.MOST_BYTES:,} bytes, the limit for one file.")
        chunks.append(chunk)
    return b"".join(chunks)
