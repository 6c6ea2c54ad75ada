import errno
import fcntl
import os
import subprocess
import sys

import pytest

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.files import replace_file
from tests.sites import ROOT

HOLDER = """
import pathlib, sys
from sdr_jpve.model.files import Claim
claim = Claim(pathlib.Path(sys.argv[1]), overwrite=True)
print(flush=True)
input()
"""


def test_a_claim_bars_other_processes_and_dies_with_its_own(tmp_path):
    (path := tmp_path / "a").write_text("precious")
    os.link(path, alias := tmp_path / "b")
    command = [sys.executable, "-c", HOLDER, path]
    with subprocess.Popen(command, cwd=ROOT, stdin=-1, stdout=-1) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="already being written"):
            replace_file(alias, b"new")
        holder.kill()
    assert path.read_text() == "precious"
    replace_file(path, b"new")
    assert path.read_text() == "new"


def test_a_file_system_without_locks_is_still_written(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", flock)
    replace_file(tmp_path / "a", b"new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


def test_replacing_keeps_a_link_a_mode_and_a_pipe(tmp_path):
    (path := tmp_path / "a").touch(0o600)
    (link := tmp_path / "b").symlink_to(path)
    replace_file(link, b"new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (
        True,
        "new",
        0o600,
    )
    os.mkfifo(pipe := tmp_path / "c")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        replace_file(pipe, b"new")
        assert (pipe.is_fifo(), reader.read()) == (True, "new")
