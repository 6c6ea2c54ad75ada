"""The status box that rich redraws at the foot of a terminal."""

import contextlib
import io
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator

from rich.console import Console, Group
from rich.live import Live
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.segment import Segment, Segments
from rich.table import Table
from rich.text import Text

from sdr_jpve.model.config import Config
from sdr_jpve.model.health import Health
from sdr_jpve.output.advice import warning
from sdr_jpve.output.words import (
    fix_rows,
    headline,
    printable,
    progress,
    share_read,
    signal_rows,
    stages,
    tone,
)

_WIDTH = 80
_COLOURS = {"good": "green", "starting": "blue", "trouble": "yellow"}
_STYLES = {"Position": "bold", "Velocity": "bold", "Left out": "yellow", "Faults": "red"}


@contextlib.contextmanager
def status_panel(config: Config) -> Iterator[Callable[[Health], None]]:
    """Put the box on standard error, and give the function that redraws it."""
    console = Console(stderr=True)
    held = _HeldOutput()
    newest = Health()

    def draw(health: Health, running: bool = True) -> None:
        nonlocal newest
        newest = health
        # The cursor waits on a line of its own, where an echoed ^C cannot wrap and shift the box.
        live.update(Group(_panel(health, config, running), ""), refresh=True)
        if text := held.take():
            console.print(Segments([Segment(text)]), crop=False)

    live = Live(console=console, auto_refresh=False, redirect_stdout=False)
    stdout = held if _one_terminal() else sys.stdout
    with live, contextlib.redirect_stdout(stdout):
        draw(newest)
        try:
            yield draw
        finally:
            held.write("\n" if held.unfinished else "")
            draw(newest, running=False)


class _HeldOutput(io.StringIO):
    """Standard output, kept for the next redraw: rich would redraw after every single line."""

    def __init__(self) -> None:
        super().__init__()
        self._pieces: deque[str] = deque()
        self.unfinished = False

    def write(self, text: str) -> int:
        if len(text + ""):  # bytes raise TypeError, which is how callers detect a text stream
            self._pieces.append(text)
            self.unfinished = not text.endswith("\n")
        return len(text)

    def take(self) -> str:
        """The whole lines written since the last call."""
        text = "".join(self._pieces.popleft() for _ in range(len(self._pieces)))
        lines, end, rest = text.rpartition("\n")
        self._pieces.appendleft(rest)
        return lines + end


def _one_terminal() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


def _panel(health: Health, config: Config, running: bool) -> Panel:
    table = Table.grid(padding=(0, 2), expand=True)
    table.add_column(style="dim", width=9)
    table.add_column(ratio=1)
    steps = stages(health)
    colour = _COLOURS[tone(health)]
    state = Text()
    for step, holds in steps.items():
        state.append(f"{'●' if holds else '○'} {step}   ", "green" if holds else "dim")
    table.add_row("State", state.append(headline(health), f"bold {colour}"))
    for label, text in (signal_rows(health, config) | fix_rows(health)).items():
        if label == "Sweep":
            table.add_row(label, _bar(health.sweep_progress or 0.0, text))
        elif label in ("Position", "Velocity") and not steps["fix"]:
            table.add_row(label, Text(text, "dim"))
        else:
            table.add_row(label, Text(text, "" if text == "none" else _STYLES.get(label, "")))
    if (share := share_read(health)) is not None:
        table.add_row("Replay", _bar(share, progress(health)))
    else:
        table.add_row("Received", progress(health))
    if running and (check := warning(health)):
        table.add_row("Check", Text(check, "yellow"))
    title = Text(printable(config.name) or "sdr-jpve", "bold")
    return Panel(table, title=title, title_align="left", border_style=colour, width=_WIDTH)


def _bar(share: float, words: str) -> Table:
    bar = Table.grid(padding=(0, 2))
    bar.add_row(ProgressBar(1.0, share, width=24), words)
    return bar
