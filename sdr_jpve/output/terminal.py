"""The receiver's status on standard error."""

import contextlib
import os
import sys
import time
from collections.abc import Callable
from typing import Self

from sdr_jpve.model.config import Config
from sdr_jpve.model.health import Health
from sdr_jpve.output.words import fix_rows, headline, progress, signal_rows

_PLAIN_INTERVAL_S = 5.0


class StatusDisplay:
    """The receiver's health on standard error, for the length of a `with` block.

    A terminal gets a box that is redrawn in place, below whatever else is printed. Anything
    else gets a plain line every few seconds, when samples stop or resume, and at the end.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self._stack = contextlib.ExitStack()
        self._show: Callable[[Health], None] = self._print_when_due
        self._due_s = time.monotonic() + _PLAIN_INTERVAL_S
        self._unprinted: Health | None = None
        self._stalled = False

    def __enter__(self) -> Self:
        if sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
            from sdr_jpve.output.status_panel import status_panel

            self._show = self._stack.enter_context(status_panel(self._config))
        return self

    def update(self, health: Health) -> None:
        """Show `health`. Call it a few times a second."""
        self._show(health)

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._stack.close()
        if self._unprinted and error_type is None:
            self._print(self._unprinted)

    def _print_when_due(self, health: Health) -> None:
        self._unprinted = health
        # A log must not end on a good fix for longer than it takes to know better.
        if time.monotonic() >= self._due_s or bool(health.stalled_s) != self._stalled:
            self._print(health)

    def _print(self, health: Health) -> None:
        self._unprinted, self._stalled = None, bool(health.stalled_s)
        self._due_s = time.monotonic() + _PLAIN_INTERVAL_S
        rows = signal_rows(health, self._config) | fix_rows(health)
        figures = (
            f"{label}: {' '.join(text.split())}"
            for label, text in rows.items()
            if text not in ("-", "none", "none yet")
        )
        # Losing the log is no reason to lose the fixes.
        with contextlib.suppress(OSError):
            print(f"[{progress(health)}] {headline(health)}", *figures, sep=" | ", file=sys.stderr)
