"""What a person at the terminal sees: the receiver's status, and fixes beside the truth."""

import contextlib
import math
import os
import sys
import time
from collections.abc import Callable
from typing import Self

from sdr_jpve.model.config import Config
from sdr_jpve.model.health import Health
from sdr_jpve.model.records import POSITION, VELOCITY, Fix
from sdr_jpve.output.overlays import Truth
from sdr_jpve.output.words import explain_no_fix, fix_rows, headline, progress, signal_rows
from sdr_jpve.output.writers import FixWriter, Writer

__all__ = ["StatusDisplay", "explain_no_fix", "open_truth_table"]

_PLAIN_INTERVAL_S = 5.0
_ROWS_PER_HEAD = 20


class StatusDisplay:
    """The receiver's health on standard error, for the length of a `with` block.

    A terminal gets a panel that is redrawn in place, below whatever else is printed. Anything
    else gets a plain line every few seconds, and one at the end.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self._stack = contextlib.ExitStack()
        self._show: Callable[[Health], None] = self._print_when_due
        self._due_s = time.monotonic() + _PLAIN_INTERVAL_S
        self._unprinted: Health | None = None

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
        if time.monotonic() >= self._due_s:
            self._print(health)

    def _print(self, health: Health) -> None:
        self._unprinted, self._due_s = None, time.monotonic() + _PLAIN_INTERVAL_S
        rows = signal_rows(health, self._config) | fix_rows(health)
        figures = (
            f"{label}: {' '.join(text.split())}"
            for label, text in rows.items()
            if text not in ("-", "none", "none yet")
        )
        # Losing the log is no reason to lose the fixes.
        with contextlib.suppress(OSError):
            print(f"[{progress(health)}] {headline(health)}", *figures, sep=" | ", file=sys.stderr)


def open_truth_table(truth: Truth) -> FixWriter:
    """A writer that prints each fix beside the truth on standard output, one line each."""
    return Writer({"-": _TruthTable(truth)})


class _TruthTable:
    """Errors are lengths of vectors; `std` is the position error that the fix itself expects."""

    head = (
        " time        fix, m               truth, m        position, m     speed, m/s\n"
        "    s      x      y      z       x      y      z  error   std    fix truth error\n"
    )
    tail = ""

    def __init__(self, truth: Truth) -> None:
        self._truth = truth
        self._rows = 0

    def encode(self, record: Fix) -> str:
        head = self.head if self._rows and self._rows % _ROWS_PER_HEAD == 0 else ""
        self._rows += 1
        return head + self._row(record)

    def _row(self, record: Fix) -> str:
        line = f"{record.time_s:5.2f} "
        if not record.good or record.position_m is None:
            return f"{line} {record.status}{': ' * bool(record.reason)}{record.reason}\n"
        state = self._truth(record.time_s)
        for position_m in record.position_m, state[POSITION]:
            line += "{:6.2f} {:6.2f} {:6.2f}  ".format(*position_m)
        std_m = record.position_std_m
        line += f"{math.dist(record.position_m, state[POSITION]):5.3f} "
        line += "    -" if std_m is None else f"{math.hypot(*std_m):5.3f}"
        if (velocity := record.velocity_mps) is not None:
            line += f"  {math.hypot(*velocity):5.2f} {math.hypot(*state[VELOCITY]):5.2f}"
            line += f" {math.dist(velocity, state[VELOCITY]):5.3f}"
        return line + "\n"
