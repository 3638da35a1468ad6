import gzip
from pathlib import Path

import pytest

from jaxmsp.errors import InputError
from jaxmsp.formats import limits
from jaxmsp.formats.text import read_text

TEXT = "NAME  café\nROWS\n"


def read(data):
    Path("a file").write_bytes(data)
    return read_text(Path("a file"))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_encodings_change_nothing(encoding, mark, pack):
    assert read(pack((mark + TEXT).encode(encoding))) == TEXT


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_latin_1_and_line_ends_change_nothing(end):
    assert read(TEXT.replace("\n", end).encode("latin-1") + b"\x1a") == TEXT


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "gzip data is damaged"),
        (TEXT.encode("utf-16")[:-1], "UTF-16-LE text is damaged"),
        (b"PK\x03\x04 and so on", "zip archive"),
        (b"some\x00binary", "not a text file"),
    ],
)
def test_damage_is_named(data, cause):
    with pytest.raises(InputError, match=f"a file: .*{cause}"):
        read(data)


def test_a_stray_byte_leaves_the_rest_of_utf_8_alone():
    assert read("δ ".encode() + b"\xe9") == "δ é"


def test_the_limit_applies_after_decompression(monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    assert len(read(gzip.compress(b" " * 1000))) == 1000
    with pytest.raises(InputError, match="more than 1,000 bytes"):
        read(gzip.compress(b" " * 1001))
