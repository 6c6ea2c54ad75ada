"""Running a receiver for a person: results to writers, and health to the terminal and the page."""

import sys
import time
from collections.abc import Generator
from contextlib import closing, suppress
from typing import TYPE_CHECKING

import typer

from sdr_jpve.cli.interrupts import interrupt_calls
from sdr_jpve.cli.options import NO_FIX
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import JpveError
from sdr_jpve.model.health import Health
from sdr_jpve.model.records import Fix, Measurement
from sdr_jpve.output.advice import explain_no_fix
from sdr_jpve.output.overlays import Truth
from sdr_jpve.output.terminal import StatusDisplay
from sdr_jpve.output.writers import FixWriter, MeasurementWriter
from sdr_jpve.pipeline import Receiver

if TYPE_CHECKING:
    from sdr_jpve.output.view.live import LiveView

Events = Generator[Fix | Health, None, None]

_WAKING_S = 0.2  # a signal that another thread took is handled only when this one wakes


def drain(
    receiver: Receiver,
    fixes: FixWriter,
    measurements: MeasurementWriter | None = None,
    max_fixes: int | None = None,
) -> Events:
    """Write a receiver's results as they come, passing on its fixes and its health.

    After an error, here or in the caller, the fixes that a smoother holds are still written.
    """
    good = 0
    try:
        for event in receiver:
            if isinstance(event, Measurement):
                if measurements:
                    measurements.write(event)
                continue
            if isinstance(event, Fix):
                fixes.write(event)
                good += event.good
            yield event
            if good == max_fixes:
                yield receiver.health()
                return
    except BaseException:
        with suppress(JpveError, OSError):  # the first error is the one to tell
            for fix in receiver.flush():
                fixes.write(fix)
        raise


def show(config: Config, receiver: Receiver, events: Events, view: "LiveView | None") -> bool:
    """Display `events` until they end, or until Ctrl-C ends them, and return whether it did."""
    with (
        interrupt_calls(receiver.stop) as interrupted,
        StatusDisplay(config) as display,
        closing(events),
    ):
        for event in events:
            if isinstance(event, Health):
                if view:
                    view.update(event, receiver.spectra())
                display.update(event)
            elif view:
                view.add_fix(event)
    return interrupted.is_set()


def open_view(config: Config, port: int, truth: Truth | None = None) -> "LiveView":
    """Start the live page, and say where it is."""
    from sdr_jpve.output.view.live import LiveView

    view = LiveView(config, port, truth)
    print(f"Live view: {view.url}", file=sys.stderr)
    return view


def conclude(health: Health, view: "LiveView | None", keep_view: bool) -> None:
    """End a run whose files are finished. With no good fix, say how far the signal got and exit."""
    if not health.good_fixes:
        print(explain_no_fix(health), file=sys.stderr)
    if view:
        view.end()
        if keep_view:
            with suppress(KeyboardInterrupt):
                print(f"The run has ended. {view.url} stays up until Ctrl-C.", file=sys.stderr)
                while True:
                    time.sleep(_WAKING_S)
        elif not view.was_watched:
            print("The live page closes unseen; --keep-view keeps it up.", file=sys.stderr)
    if not health.good_fixes:
        raise typer.Exit(NO_FIX)
