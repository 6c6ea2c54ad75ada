"""Where a document goes: a file, standard output or a ZeroMQ socket. None holds text back."""

import contextlib
import json
import os
import re
import stat
import sys
from pathlib import Path
from typing import Protocol

from sdr_jpve.model.errors import DeviceError, InputError, cannot_write, writing

_QUEUED_MESSAGES = 10_000
_LINGER_MS = 1000


class Destination(Protocol):
    """Takes a document piece by piece."""

    def write(self, text: str) -> None:
        """Deliver `text` now, or raise `DeviceError`."""

    def close(self) -> None:
        """Finish the document."""


class File:
    """A file that is a whole document, ending in `tail`, after every write.

    What it held before is kept until the first write. A pipe or a device gets `tail` at the end.
    """

    def __init__(self, path: Path, tail: str) -> None:
        self._path = path
        self._tail = tail.encode()
        self._length: int | None = None  # without the tail
        with writing(path):
            self._created = not os.path.lexists(path)
            flags = os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0)
            self._file = os.fdopen(os.open(path, flags, 0o666), "wb", buffering=0)
        self._regular = stat.S_ISREG(os.fstat(self._file.fileno()).st_mode)

    def write(self, text: str) -> None:
        """Add `text` before the tail."""
        try:
            if self._regular:
                self._extend(text.encode())
            else:
                self._length = 0
                self._put(text.encode())
        except OSError as error:
            self._tail = b""
            raise cannot_write(self._path, error, DeviceError) from None

    def close(self) -> None:
        """Close the file. One that was made for nothing is removed."""
        with self._file:
            if self._length is not None and not self._regular:
                self.write(self._tail.decode())
        if self._length is None and self._created:
            self._path.unlink(missing_ok=True)

    def _extend(self, data: bytes) -> None:
        if self._length is None:
            self._length = self._file.truncate(0)
        try:
            if self._tail:
                self._file.seek(self._length)
            self._put(data + self._tail)
            self._length += len(data)
        except BaseException:
            # A full disk or Ctrl-C must not leave half a record.
            with contextlib.suppress(OSError):
                self._file.seek(self._file.truncate(self._length))
                self._put(self._tail if self._length else b"")
            raise

    def _put(self, data: bytes) -> None:
        while data:
            data = data[self._file.write(data) :]


class StandardOutput:
    """Whatever `sys.stdout` is at the time, since the status display may stand in for it.

    It may have any encoding, so what is beyond ASCII goes out as JSON's escapes.
    """

    def write(self, text: str) -> None:
        """Print `text` and flush it."""
        if not text.isascii():
            text = re.sub(r"[^\0-\x7f]+", lambda run: json.dumps(run[0])[1:-1], text)
        try:
            sys.stdout.write(text)
            sys.stdout.flush()
        except OSError as error:
            # Otherwise Python tries the same bytes again at exit, and prints a second error.
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), sys.stdout.fileno())
            raise cannot_write("to standard output", error, DeviceError) from None

    def close(self) -> None:
        """Standard output stays open."""


class Publisher:
    """A bound PUB socket, with one message for each line. It never waits for a subscriber."""

    def __init__(self, endpoint: str) -> None:
        import zmq

        address = re.sub(r"^(tcp://)?(localhost)?:?(?=\d+$)", "tcp://127.0.0.1:", endpoint)
        port = re.search(r"^tcp://.*:(\d+)$", address)
        if not address.startswith(("tcp://", "ipc://")) or (port and int(port[1]) > 65535):
            raise InputError(f"zmq-pub:{endpoint}: give a port, tcp://ADDRESS:PORT or ipc://PATH")
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.sndhwm = _QUEUED_MESSAGES
        try:
            self._socket.bind(address)
        except (zmq.ZMQError, ValueError) as error:
            self.close()
            raise DeviceError(f"zmq-pub:{endpoint}: cannot bind: {error}") from None

    def write(self, text: str) -> None:
        """Publish a line, without its line end."""
        if text:
            self._socket.send(text.rstrip("\n").encode())

    def close(self) -> None:
        """Give subscribers a moment to take what is queued."""
        self._context.destroy(linger=_LINGER_MS)
