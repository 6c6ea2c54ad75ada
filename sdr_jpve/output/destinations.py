"""Where a document goes: a file, standard output or a ZeroMQ socket. None holds text back."""

import contextlib
import json
import os
import re
import sys
from pathlib import Path
from typing import Protocol

from sdr_jpve.model.endpoints import bind, parse_endpoint
from sdr_jpve.model.errors import DeviceError, cannot_write
from sdr_jpve.model.files import Claim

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
        self.claim = Claim(path, overwrite=True)
        self._tail = tail.encode()
        self._length: int | None = None  # without the tail

    def write(self, text: str) -> None:
        """Add `text` before the tail."""
        if self._length is None:
            self.claim.empty()
            self._length = 0
        try:
            if self.claim.is_regular:
                self._length = self._extend(self._length, text.encode())
            else:
                self.claim.write(text.encode())
        except OSError as error:
            self._tail = b""
            raise cannot_write(self.claim.path, error, DeviceError) from None

    def close(self) -> None:
        """Close the file. One that was made for nothing is removed."""
        with contextlib.closing(self.claim):
            if self._length is not None and not self.claim.is_regular:
                self.write(self._tail.decode())

    def _extend(self, length: int, data: bytes) -> int:
        file = self.claim.file
        try:
            if self._tail:
                file.seek(length)
            self.claim.write(data + self._tail)
        except BaseException:
            # A full disk or Ctrl-C must not leave half a record.
            with contextlib.suppress(OSError):
                file.seek(file.truncate(length))
                self.claim.write(self._tail if length else b"")
            raise
        return length + len(data)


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

        endpoint = parse_endpoint(endpoint)
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.sndhwm = _QUEUED_MESSAGES
        try:
            bind(self._socket, endpoint)
        except BaseException:
            self.close()
            raise

    def write(self, text: str) -> None:
        """Publish a line, without its line end."""
        if text:
            self._socket.send(text.rstrip("\n").encode())

    def close(self) -> None:
        """Give subscribers a moment to take what is queued."""
        self._context.destroy(linger=_LINGER_MS)
