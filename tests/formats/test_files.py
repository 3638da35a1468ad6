import errno
import os
from pathlib import Path

import pytest

from jaxmsp.errors import InputError
from jaxmsp.files import atomic_write


@pytest.mark.parametrize(
    ("failure", "seen"), [(OSError(errno.ENOSPC, "No space left"), InputError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_a_failed_write_leaves_the_old_file_and_no_other(failure, seen):
    Path("kept").write_bytes(b"old")
    with pytest.raises(seen), atomic_write("kept") as file:
        file.write(b"new")
        raise failure
    assert Path("kept").read_bytes() == b"old"
    assert os.listdir() == ["kept"]


@pytest.mark.skipif(os.name != "posix", reason="needs links and file modes")
def test_a_link_and_the_mode_survive():
    Path("real").touch(mode=0o600)
    Path("link").symlink_to("real")
    with atomic_write("link") as file:
        file.write(b"new")
    assert Path("link").is_symlink()
    assert (Path("real").read_bytes(), Path("real").stat().st_mode & 0o777) == (b"new", 0o600)


@pytest.mark.parametrize("path", ["absent/file", "."])
def test_an_impossible_path_is_refused_before_the_block_runs(path):
    with pytest.raises(InputError, match=f"{path}: cannot be written"), atomic_write(path):
        pytest.fail("the block ran")
