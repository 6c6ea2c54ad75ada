"""Telling a person why a first run waits, and how far it has got."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_log = logging.getLogger(__name__)
_BAR_CELLS = 30


class _Progress:
    """A warning, once, and a bar on a terminal. Silencing the logger silences both.

    Which kernels a run needs shows only as it goes, so the bar counts against all that exist.
    """

    def __init__(self) -> None:
        self._kernels: dict[str, bool] = {}
        self._has_explained = self._is_shown = False
        self._width = 0

    def defined(self, name: str) -> None:
        """A kernel exists, and may be needed."""
        self._kernels[name] = False

    def ready(self, name: str) -> None:
        """It has been compiled, or loaded."""
        self._kernels[name] = True
        self._draw()

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Around a wait for the compiler. The bar leaves nothing behind."""
        if not self._has_explained:
            self._has_explained = True
            _log.warning("compiling the kernels, which takes up to a minute; later runs need not")
        self._is_shown = _log.isEnabledFor(logging.WARNING) and os.environ.get("TERM") != "dumb"
        try:
            self._draw()
            yield
        finally:
            self._write("")
            self._is_shown = False

    def _draw(self) -> None:
        done, most = sum(self._kernels.values()), len(self._kernels)
        bar = "#" * (_BAR_CELLS * done // most)
        self._write(f"Compiling [{bar:{_BAR_CELLS}}] {done} of at most {most} kernels")

    def _write(self, line: str) -> None:
        # Past any redirection: the status panel would take each redraw for a new line.
        terminal = sys.__stderr__
        with suppress(OSError, ValueError):
            if self._is_shown and terminal and terminal.isatty():
                terminal.write(f"\r{line.ljust(self._width)}\r")
                terminal.flush()
                self._width = len(line)


_progress = _Progress()
defined, ready, compiling = _progress.defined, _progress.ready, _progress.compiling
