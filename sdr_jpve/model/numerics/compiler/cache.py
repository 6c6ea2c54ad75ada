"""Machine code on disk. Nothing that happens to it there can stop a run."""

import hashlib
import logging
import pickle
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, cast

from numba.core import caching, serialize

from sdr_jpve.model.numerics.compiler.machine_code import MachineCode


class _Files(caching.IndexDataCacheFile):  # type: ignore[misc]
    def _load_index(self) -> Any:
        try:
            return dict(super()._load_index())
        except Exception:  # a damaged pickle can raise anything
            return {}


class Cache:
    """One kernel's, where numba would keep it. A new `stamp` empties it."""

    def __init__(self, function: Callable[..., Any], stamp: str) -> None:
        self._function, self._stamp = function, stamp

    def load(self, key: str) -> MachineCode | None:
        """None unless it is there, whole, and really the one for this key."""
        try:
            checksum, payload = self._place[1].load(key)
            if checksum == self._checksum(key, payload):
                return cast(MachineCode, pickle.loads(payload))
        except Exception:  # missing or damaged: either way it is compiled and saved again
            pass
        return None

    def save(self, key: str, code: MachineCode) -> None:
        """Keep it if there is a place to."""
        if not code.is_portable:
            return
        payload = serialize.dumps(code)
        try:
            locator, files = self._place
            locator.ensure_cache_path()
            files.save(key, (self._checksum(key, payload), payload))
        except (OSError, RuntimeError):  # the second is numba's, when it finds no folder
            _say_that_nothing_is_kept()

    @cached_property
    def _place(self) -> tuple[Any, _Files]:
        found = caching.CompileResultCacheImpl(self._function)
        # Named without its line number, so that an edit above it costs no compiling.
        name = found.filename_base.replace(f"-{self._function.__code__.co_firstlineno}.", ".")
        return found.locator, _Files(found.locator.get_cache_path(), name, self._stamp)

    def _checksum(self, key: str, payload: bytes) -> bytes:
        """Of the key too: two runs that save at once can pair an index with the other's file."""
        return hashlib.sha256((self._stamp + key).encode() + payload).digest()


@cache
def _say_that_nothing_is_kept() -> None:
    logging.getLogger(__name__).warning(
        "the compiled kernels cannot be cached, so every run compiles them again; "
        "set NUMBA_CACHE_DIR to a folder that you can write, on a disk with room"
    )
