"""The one guard between a writer and the results that a file may already hold."""

import errno
import io
import os
import shutil
import stat
import sys
from contextlib import closing, suppress
from pathlib import Path

from sdr_jpve.model.errors import InputError, JpveError, writing


class Claim:
    """The sole right to write a file, which keeps what it holds until `empty` or `renew`.

    Claim it before the work, so that a wrong name costs nothing. A file that another writer has
    claimed, under any name and in any process, is refused, and so is any that exists unless
    `overwrite` is set. Pipes and devices hold nothing, and may be shared. `file` is unbuffered.
    A failure of the system is raised as a `kind` of error.
    """

    def __init__(self, path: Path, *, overwrite: bool, kind: type[JpveError] = InputError) -> None:
        self.path, self._kind, self._is_used = path, kind, False
        with writing(path, kind):
            refuse_to_replace(path, overwrite)
            self.is_new = not path.exists()
            self._open()

    @property
    def holds_earlier(self) -> bool:
        """Whether the file was there before, and is still as it was."""
        return self.is_regular and not (self.is_new or self._is_used)

    def empty(self) -> None:
        """Give up what the file held. Its links, and whoever follows it, see what comes next."""
        if self.holds_earlier:
            with writing(self.path, self._kind):
                self.file.truncate(0)
        self._is_used = True

    def renew(self) -> None:
        """Put an empty file in its place. Whoever is reading the earlier one can go on."""
        if self.holds_earlier:
            with writing(self.path, self._kind):
                self.file.close()
                self.path.unlink()
                self._open()
        self._is_used = True

    def write(self, data: bytes | memoryview) -> None:
        """Write all of `data` at the file's position, or raise `OSError`."""
        while data:
            data = data[self.file.write(data) :]

    def close(self) -> None:
        """Release the file. One that was made for nothing is removed. Safe to repeat."""
        with writing(self.path, self._kind):
            self.file.close()
            if self.is_new and not self._is_used:
                self._is_used = True
                self.path.resolve().unlink(missing_ok=True)

    def _open(self) -> None:
        self.file = io.FileIO(
            self.path, "w", opener=lambda name, flags: os.open(name, flags & ~os.O_TRUNC, 0o666)
        )
        self.is_regular = stat.S_ISREG(os.fstat(self.file.fileno()).st_mode)
        if self.is_regular and not _lock(self.file):
            self.file.close()
            raise InputError(
                f"{self.path} is already being written, by another run or under another name; "
                "choose another file"
            )


def refuse_to_replace(path: Path, overwrite: bool) -> None:
    """Raise `InputError` if the file exists, unless it is meant to be replaced."""
    if overwrite not in (True, False, None):  # any word would count as true, even "no"
        raise InputError(f"overwrite is True or False, not {overwrite!r:.40}")
    if not overwrite and path.is_file():
        raise InputError(f"{path} exists; choose another name, or give --overwrite")


def replace_file(path: Path, data: bytes) -> None:
    """Write the whole of a file, or leave it as it was."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".sdr-jpve-{os.urandom(8).hex()}.part"
    try:
        with writing(path):
            with closing(Claim(path, overwrite=True)) as claim:
                if not claim.is_regular:
                    return claim.write(data)
                draft.write_bytes(data)
                with suppress(OSError):  # not every file system has modes
                    shutil.copymode(target, draft)
            draft.replace(target)  # after the release, since Windows cannot replace an open file
    finally:
        with suppress(OSError):
            draft.unlink()


def _lock(file: io.FileIO) -> bool:
    """False if another writer has the lock, which ends with its file or its process."""
    try:
        if sys.platform == "win32":
            import msvcrt

            # These locks also bar readers, so take a byte that no file reaches.
            file.seek(1 << 42)
            try:
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            finally:
                file.seek(0)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some network file systems have no locks, and must still be usable.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True
