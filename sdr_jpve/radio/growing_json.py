"""A JSON file whose lists grow in place, and which is whole at every instant."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

# A kill can cut a write short only where it crosses from one page to the next.
_PAGE = 4096
_CHUNK = 1 << 16


@dataclass
class _Room:
    """Byte offsets of a list: entries from `start` to `used`, and blanks from there to `end`."""

    start: int = 0
    used: int = 0
    end: int = 0


class GrowingJson:
    """An object with the members of `fixed`, and a list for each name in `lists`.

    Each list ends in blanks, which an entry replaces in one write that needs no new disk space.
    When they run out, a copy with twice the room is renamed over the file. So an entry costs the
    same on average however many there are, and none is held in memory.
    """

    def __init__(self, path: Path, fixed: Mapping[str, Any], lists: Sequence[str]) -> None:
        self._path = path
        self._head = json.dumps(fixed, indent=2).removesuffix("\n}").encode()
        self._rooms = {name: _Room() for name in lists}
        self._file: BinaryIO | None = None
        self._rewrite(leave_room=True)

    def append(self, name: str, entry: Mapping[str, Any]) -> None:
        """Add an entry to the end of a list."""
        room = self._rooms[name]
        comma = "," if room.used > room.start else ""
        text = f"{comma}\n    {json.dumps(entry)}".encode()
        left_in_page = -room.used % _PAGE
        offset = room.used + (left_in_page if len(text) > left_in_page else 0)
        if self._file is None or len(text) > _PAGE or offset + len(text) > room.end:
            self._rewrite(leave_room=True, additions={name: text})
        else:
            self._file.seek(offset)
            self._file.write(text)
            self._file.flush()
            room.used = offset + len(text)

    def close(self) -> None:
        """Drop the blanks, if the disk has room for the copy. Safe to repeat."""
        if self._file is not None:
            with suppress(OSError):
                self._rewrite(leave_room=False)
            self._file.close()
            self._file = None

    def _rewrite(self, leave_room: bool, additions: Mapping[str, bytes] = {}) -> None:
        draft = self._path.with_name(f".{self._path.name}.new")
        rooms = {}
        try:
            with draft.open("wb") as new:
                new.write(self._head)
                for name, room in self._rooms.items():
                    new.write(f',\n  "{name}": ['.encode())
                    start = new.tell()
                    self._copy(room, new)
                    new.write(additions.get(name, b""))
                    used = new.tell()
                    if leave_room:
                        for _ in range(1 + (used - start) // _PAGE):
                            new.write(b" " * _PAGE)
                    rooms[name] = _Room(start, used, new.tell())
                    new.write(b"\n  ]")
                new.write(b"\n}\n")
            # Windows cannot replace a file that is open.
            if self._file is not None:
                self._file.close()
            draft.replace(self._path)
            self._rooms = rooms
        finally:
            draft.unlink(missing_ok=True)
        self._file = self._path.open("r+b")

    def _copy(self, room: _Room, new: BinaryIO) -> None:
        if room.used > room.start:
            with self._path.open("rb") as old:
                old.seek(room.start)
                for offset in range(room.start, room.used, _CHUNK):
                    new.write(old.read(min(_CHUNK, room.used - offset)))
