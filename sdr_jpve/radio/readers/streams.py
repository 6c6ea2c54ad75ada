"""Bytes to read from: a file, a pipe, files end to end, or any of those compressed."""

import bisect
import io
import itertools
import logging
import os
import select
import shutil
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from sdr_jpve.radio.file_names import STANDARD_STREAM, uncompressed

HEAD_BYTES = 4096

# The module that opens each kind, by its first bytes.
_DECOMPRESSORS = {
    b"\x1f\x8b\x08": "gzip",
    b"\xfd7zXZ\0": "lzma",
    b"\x28\xb5\x2f\xfd": "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd",
    **{b"BZh%d1AY&SY" % level: "bz2" for level in range(1, 10)},
}
_PATIENCE_S = 0.2
_COPY_BYTES = 1 << 20

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Opened:
    """Bytes that can be sought in. A pipe's `size` is None, and it only rewinds within its head.

    `resources` holds the stream open, and takes whatever else a reader opens.
    """

    path: Path  # as the user knows it
    name: Path  # what tells its type: a member's name, or the path without `.gz`
    stream: io.BufferedIOBase
    size: int | None
    resources: ExitStack
    plain: bool = False  # whether `path` holds just these bytes

    @cached_property
    def head(self) -> bytes:
        """The first bytes."""
        return self.read_at(0, HEAD_BYTES)

    def read_at(self, offset: int, count: int) -> bytes:
        """Up to `count` bytes."""
        if self.size is not None and (count := min(count, self.size - offset)) <= 0:
            return b""
        self.stream.seek(offset)
        return self.stream.read(count)

    def peek_at(self, offset: int, count: int) -> bytes:
        """As `read_at`, but a pipe will give the same bytes again."""
        data = self.read_at(offset, count)
        if isinstance(self.stream, Pipe):
            self.stream.put_back(data)
        return data

    def part(self, name: str, stream: Any, size: int) -> "Opened":
        """A member of this archive."""
        return Opened(
            self.path, Path(name), self.resources.enter_context(stream), size, self.resources
        )

    def scratch(self) -> Path:
        """A name for a temporary file, which lasts as long as this is open."""
        return Path(self.resources.enter_context(tempfile.TemporaryDirectory())) / "samples"

    @cached_property
    def on_disk(self) -> Path:
        """A file with these bytes, for a library that takes no stream."""
        if self.plain:
            return self.path
        self.stream.seek(0)
        with (path := self.scratch()).open("wb") as copy:
            shutil.copyfileobj(self.stream, copy, _COPY_BYTES)
        return path


def open_bytes(paths: list[Path], resources: ExitStack) -> Opened:
    """One file, a pipe or standard input, or several files as if they were one."""
    path = paths[0]
    if len(paths) > 1:
        chain = _Chain(paths)
        return Opened(path, path, io.BufferedReader(chain), chain.size, resources)
    if path == STANDARD_STREAM:
        raw = resources.enter_context(io.FileIO(sys.stdin.fileno(), closefd=False))
        return Opened(path, path, Pipe(raw), None, resources)
    if not path.is_file():
        return Opened(path, path, Pipe(resources.enter_context(io.FileIO(path))), None, resources)
    stream = resources.enter_context(path.open("rb"))
    return Opened(path, path, stream, path.stat().st_size, resources, plain=True)


def is_compressed(file: Opened) -> bool:
    """Whether it starts as a gzip, xz, bzip2 or Zstandard file does."""
    return file.head.startswith(tuple(_DECOMPRESSORS))


def decompressed(file: Opened) -> Opened:
    """What a compressed file holds; any other as it is."""
    module = next((m for mark, m in _DECOMPRESSORS.items() if file.head.startswith(mark)), None)
    if module is None:
        return file
    file.stream.seek(0)
    stream = file.resources.enter_context(import_module(module).open(file.stream))
    inner = replace(file, name=uncompressed(file.name), stream=stream, plain=False)
    if file.size is None:
        return replace(inner, stream=Pipe(stream))
    # None of these formats can be trusted to state its size, so it is read through once.
    size = 0
    try:
        while count := len(stream.read1(_COPY_BYTES)):
            size += count
    except EOFError:
        _log.warning("%s: cut short; reading the %s bytes that it holds", file.path, f"{size:,}")
    return replace(inner, size=size)


class Pipe(io.BufferedIOBase):
    """A stream that cannot seek, made to: back within its head, and forward by reading."""

    def __init__(self, raw: Any) -> None:
        self._raw, self._position = raw, 0
        self._head = b""
        self._held = b""  # read from the pipe, but not yet by the caller
        self._can_poll = isinstance(raw, io.FileIO) and os.name == "posix"
        self.ended = False

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        can_rewind = self._position <= len(self._head)
        if whence != os.SEEK_SET or (offset < self._position and not can_rewind):
            raise io.UnsupportedOperation("this cannot be read from a pipe; save it to a file")
        if offset < self._position:
            self.put_back(self._head[offset : self._position])
        while self._position < offset and self.read(min(offset - self._position, _COPY_BYTES)):
            pass
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size < 0:
            return b"".join(iter(lambda: self.read(_COPY_BYTES), b""))
        data = memoryview(bytearray(size))
        return bytes(data[: self._fill(data, patient=True)])

    read1 = read

    def read_soon(self, data: memoryview, width: int) -> int:
        """Fill `data` until the sender pauses. Returns the number of whole items of that width."""
        count, spare = divmod(self._fill(data, patient=not self._can_poll), width)
        if not self.ended:
            self.put_back(bytes(data[count * width :][:spare]))
        return count

    def put_back(self, data: bytes) -> None:
        """Unread the last bytes."""
        self._held = data + self._held
        self._position -= len(data)
        self.ended = False

    def _fill(self, data: memoryview, patient: bool) -> int:
        filled = min(len(self._held), len(data))
        data[:filled], self._held = self._held[:filled], self._held[filled:]
        while filled < len(data) and not self.ended:
            if not (patient or select.select([self._raw], [], [], _PATIENCE_S)[0]):
                break
            count = self._raw.readinto(data[filled:])
            filled, self.ended = filled + count, not count
        if self._position <= len(self._head):
            known = len(self._head) - self._position
            self._head += data[known : min(filled, 2 * HEAD_BYTES - self._position)]
        self._position += filled
        return filled


class _Chain(io.RawIOBase):
    """Files end to end. Only one is open at a time."""

    def __init__(self, paths: list[Path]) -> None:
        self._paths = paths
        self._ends = list(itertools.accumulate(path.stat().st_size for path in paths))
        self.size, self._position = self._ends[-1], 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, data: Any) -> int:
        number = bisect.bisect_right(self._ends, self._position)
        if number == len(self._paths):
            return 0
        with io.FileIO(self._paths[number]) as file:
            file.seek(self._position - (self._ends[number - 1] if number else 0))
            count = file.readinto(memoryview(data)[: self._ends[number] - self._position])
        self._position += count
        return count
